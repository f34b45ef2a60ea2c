"""What one cell of a rule can say: anything, a range of numbers, or one label."""

import re
from dataclasses import dataclass
from decimal import Decimal
from typing import TypeAlias

from perp_ope.errors import InputError

_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_RANGE = re.compile(rf"({_NUMBER})?\s*\.\.(?!\.)\s*(?:(<)?\s*({_NUMBER}))?")
_ESCAPE = "\\"
_INFINITY = Decimal("Infinity")
_LAST_STEP = Decimal(2**31 - 1)


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high`. `a..<b` is not `closed`: it leaves `b` out."""

    low: Decimal
    high: Decimal
    closed: bool = True

    def holds(self, value: Decimal) -> bool:
        """Whether the number is in the range."""
        return self.low <= value < self.high or (self.closed and self.low <= value == self.high)

    def covers(self, other: "Range") -> bool:
        """Whether all of the other range is in this one."""
        return self.low <= other.low and (other.high, other.closed) <= (self.high, self.closed)


Pattern: TypeAlias = Range | str | None
"""A range, one label, or None for anything."""


def parse(text: str) -> Pattern:
    """The pattern that a cell's text stands for."""
    if text in ("*", ""):
        return None
    if text.startswith(_ESCAPE) and _looks_special(text):
        return text[1:]
    return _range(text) or text


def escape(label: str) -> str:
    """The text that stands for this label and nothing else."""
    return _ESCAPE + label if _looks_special(label) else label


def number(label: str) -> Decimal | None:
    """The number that a label spells, exactly."""
    return Decimal(label) if re.fullmatch(_NUMBER, label) else None


def steps(text: str) -> tuple[int, int]:
    """The steps that a cell names, as the bounds of a slice that counts from 0."""
    pattern = parse(text)
    if pattern is None:
        return 0, int(_LAST_STEP)
    if isinstance(pattern, str) and (step := number(pattern)) is not None:
        pattern = Range(step, step)
    if isinstance(pattern, str) or any(
        end != end.to_integral_value() for end in (pattern.low, pattern.high)
    ):
        raise InputError(
            f"{text!r} is not a step. Write a whole number from 1, a range such as 2..5, or *."
        )
    if pattern.high < 1 or -_INFINITY < pattern.low < 1:
        raise InputError(
            f"there is no step {text}. Steps in rules count from 1, the episode's first decision, "
            "however the log numbers them: write 1 for the first step."
        )
    first = int(min(max(pattern.low, Decimal(1)), _LAST_STEP - 1)) - 1
    last = int(min(pattern.high, _LAST_STEP)) - (not pattern.closed)
    if first >= last:
        raise InputError(f"the range {text} holds no step. Write the lower end first.")
    return first, last


def _range(text: str) -> Range | None:
    found = _RANGE.fullmatch(text) if ".." in text else None
    if not found or not (found[1] or found[3]):
        return None
    return Range(Decimal(found[1] or -_INFINITY), Decimal(found[3] or _INFINITY), not found[2])


def _looks_special(text: str) -> bool:
    bare = text.lstrip(_ESCAPE)
    return bare == "*" or _range(bare) is not None
