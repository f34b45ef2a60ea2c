"""The left-hand side of a table of rules: the steps and states to which each row applies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from perp_ope.core.arrays import Ints
from perp_ope.core.labels import RULE_COLUMNS
from perp_ope.data.sources import TextTable
from perp_ope.errors import InputError, placed
from perp_ope.policies.rules import patterns

REMARKS = ("comment", "description", "note", "notes")
"""Columns that are for people, and say nothing of the state."""


class Column(NamedTuple):
    """A column's distinct texts in order of appearance, and each row's place among them."""

    name: str
    texts: list[str]
    codes: Ints

    @classmethod
    def of(cls, name: str, cells: Sequence[str]) -> "Column":
        """Code a column's cells."""
        places = {text: place for place, text in enumerate(dict.fromkeys(cells))}
        codes = np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))
        return cls(name, list(places), codes)

    def first_row(self, code: int) -> int:
        """The first row that holds one of the texts."""
        return int(np.argmax(self.codes == code))


@dataclass(frozen=True, eq=False)
class Conditions:
    """For each row, a span of steps and a pattern for each state column that the table has."""

    step: Column
    spans: Ints
    """For each of `step.texts`, the bounds of a slice of steps: [texts, 2]."""
    states: tuple[Column, ...]
    remarks: tuple[str, ...]
    where: Callable[[int], str]

    @classmethod
    def of(cls, table: TextTable) -> "Conditions":
        """Every column that has no other meaning is a state column."""
        if name := table.find("step"):
            step = Column.of(name, table.text(name))
        else:
            step = Column.of("step", ["*"] * len(table.text(table.columns[0])))
        spans = []
        for code, text in enumerate(step.texts):
            try:
                spans.append(patterns.steps(text))
            except InputError as error:
                place = f"{table.where(step.first_row(code))}, column {step.name!r}"
                raise placed(error, f"{place}: ") from None
        taken = {table.find(name) for name in (*RULE_COLUMNS, *REMARKS)}
        states = (Column.of(name, table.text(name)) for name in table.columns if name not in taken)
        remarks = tuple(filter(None, map(table.find, REMARKS)))
        return cls(step, np.array(spans), tuple(states), remarks, table.where)

    def kinds(self) -> list[Ints]:
        """Columns of codes that are all equal where two rows have the same pattern."""
        span = np.unique(self.spans, axis=0, return_inverse=True)[1].ravel()
        kinds = [span[self.step.codes]]
        for column in self.states:
            seen: dict[patterns.Pattern, int] = {}
            kind = [seen.setdefault(patterns.parse(text), len(seen)) for text in column.texts]
            kinds.append(np.array(kind)[column.codes])
        return kinds

    def describe(self, row: int) -> str:
        """A row's pattern, as in `step=6..8, demand=slow`."""
        cells = ((c.name, c.texts[c.codes[row]]) for c in (self.step, *self.states))
        named = [f"{name}={text}" for name, text in cells if patterns.parse(text) is not None]
        return ", ".join(named) or "every state"


def required(table: TextTable, name: str, cure: str) -> Column:
    """A column that must be there, and filled in on every row."""
    found = table.find(name)
    if found is None:
        raise InputError(
            f"{table.where(0)}: there is no column {name!r} among {list(table.columns)[:20]}. "
            + f"{cure.removesuffix('.')}, in a column of that name."
        )
    column = Column.of(found, table.text(found))
    if "" in column.texts:
        row = column.first_row(column.texts.index(""))
        raise InputError(f"{table.where(row)}, column {found!r}: it is blank. {cure}")
    return column


def heading(state_column: str) -> str:
    """What a table of rules calls a state column: its own name, unless that is taken."""
    taken = state_column.strip().casefold() in (*RULE_COLUMNS, *REMARKS)
    return f"state_{state_column}" if taken else state_column


def combine(columns: Sequence[Ints], rows: int) -> tuple[Ints, Ints]:
    """Number the distinct rows of coded columns as they appear. Also gives the first of each."""
    kind: Ints = np.zeros(rows, dtype=np.int64)
    for codes in columns:
        kind = pd.factorize(kind * (int(codes.max()) + 1) + codes)[0]
    return kind, np.flatnonzero(np.diff(np.maximum.accumulate(kind), prepend=-1))
