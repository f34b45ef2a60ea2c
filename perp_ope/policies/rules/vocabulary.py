"""The labels of one column, and which of them a pattern matches."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

from perp_ope.core.labels import label, match
from perp_ope.errors import InputError, mention, placed
from perp_ope.policies.rules.conditions import Column, Conditions
from perp_ope.policies.rules.patterns import Pattern, Range, number, parse


@dataclass(frozen=True)
class Bin:
    """The numbers from `low` up to but not including `high`. `top` is the largest that occurs."""

    low: float
    high: float
    top: float

    @property
    def rule(self) -> str:
        """The range that takes this bin and no more."""
        low = label(self.low) if math.isfinite(self.low) else ""
        return f"{low}..<{label(self.high)}" if math.isfinite(self.high) else f"{low}.."

    def within(self, span: Range) -> bool | None:
        """Whether the range takes the whole bin or none of it. None where it cuts through.

        An end just short of the edge, as 7 is of 8 or 99.99 of 100, takes the whole bin if no
        logged value lies beyond it.
        """
        low, high = float(span.low), float(span.high)
        if low >= self.high or high < self.low or (high == self.low and not span.closed):
            return False
        reaches = high >= self.high
        if not reaches and span.closed and math.isfinite(high):
            unit = Decimal(1).scaleb(min(int(span.high.as_tuple().exponent), 0))
            reaches = float(span.high + unit) >= self.high and self.top <= high
        return True if reaches and low <= self.low else None


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """A column's distinct labels. `bins` has every label where the column is binned."""

    labels: Sequence[str]
    bins: Mapping[str, Bin]

    def resolve(self, column: Column, conditions: Conditions) -> list[list[int] | None]:
        """The labels that each of a column's texts matches. None is all of them."""
        parsed = [parse(text) for text in column.texts]
        literal = [pattern for pattern in parsed if isinstance(pattern, str)]
        partners = dict(zip(literal, match(literal, self.labels), strict=True))
        matched: list[list[int] | None] = []
        for code, (text, pattern) in enumerate(zip(column.texts, parsed, strict=True)):
            try:
                matched.append(self._match(text, pattern, partners))
            except InputError as error:
                place = f"{conditions.where(column.first_row(code))}, column {column.name!r}"
                raise placed(error, f"{place}: ") from None
        return matched

    def numbers_in(self, span: Range) -> list[int]:
        """The labels that are numbers in the range."""
        values, codes = self._numbers
        last = (bisect_right if span.closed else bisect_left)(values, span.high)
        return codes[bisect_left(values, span.low) : last]

    @property
    def words(self) -> list[str]:
        """The labels that no range can match."""
        return [] if self.bins else [label for label in self.labels if number(label) is None]

    def _match(
        self, text: str, pattern: Pattern, partners: Mapping[str, int | None]
    ) -> list[int] | None:
        own = [self._codes[text]] if text in self._codes else []
        if pattern is None:
            return own if own and not text else None
        if isinstance(pattern, str):
            if (partner := partners[pattern]) is not None:
                return [partner]
            if not self.bins or (value := number(pattern)) is None:
                return []
            pattern = Range(value, value)
        if self.bins:
            return own or self._bins_in(text, pattern)
        if not own and not pattern.holds(pattern.low):
            raise InputError(f"the range {text} holds no number. Write the lower end first.")
        return own + self.numbers_in(pattern)

    def _bins_in(self, text: str, span: Range) -> list[int]:
        taken = [self.bins[label].within(span) for label in self.labels]
        if None in taken:
            cut = self.labels[taken.index(None)]
            raise InputError(
                f"the rule {text} cuts through the bin {cut}. A bin holds its lower edge and "
                "not its upper one, and a rule takes whole bins. Start a range at an edge and end "
                f"it before one, as {self.bins[cut].rule} takes this bin, or move the "
                f"edges ({mention('bin')})."
            )
        return [code for code, inside in enumerate(taken) if inside]

    @cached_property
    def _codes(self) -> dict[str, int]:
        return {label: code for code, label in enumerate(self.labels)}

    @cached_property
    def _numbers(self) -> tuple[list[Decimal], list[int]]:
        values = enumerate(map(number, self.labels))
        found = sorted((value, code) for code, value in values if value is not None)
        return [value for value, _ in found], [code for _, code in found]
