"""An expression's syntax tree, and the kinds of value that its terms have."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import pyarrow as pa


class ValueKind(Enum):
    """A type. A log's cell, a quoted literal and NULL have none until they are used."""

    NUMBER = "a number"
    FLAG = "true or false"
    TEXT = "text"
    TIME = "a time"


NUMBER, FLAG, TEXT, TIME = ValueKind.NUMBER, ValueKind.FLAG, ValueKind.TEXT, ValueKind.TIME
STORED = {NUMBER: pa.float64(), FLAG: pa.bool_(), TEXT: pa.string(), TIME: pa.timestamp("ns")}


@dataclass(frozen=True, eq=False)
class Term:
    """An operation and its operands. `value` is a literal's, or a column's name or number."""

    operation: str
    operands: tuple["Term", ...] = ()
    value: Any = None
    kind: ValueKind | None = None

    def walk(self) -> Iterator["Term"]:
        """This term and all those within it."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def columns(self) -> list[Any]:
        """The columns that it reads."""
        return [term.value for term in self.walk() if term.operation == "column"]

    @property
    def quoted(self) -> str | None:
        """The text of a literal in single quotes."""
        return self.value if self.operation == "literal" and isinstance(self.value, str) else None


class ExpressionError(Exception):
    """What is wrong with an expression, and at which of the rows in hand, if at one."""

    def __init__(self, problem: str, row: int | None = None) -> None:
        super().__init__(problem)
        self.row = row


def refuse_any(wrong: pa.Array, problem: str, values: pa.Array | None = None) -> None:
    """Raises at the first row that is wrong, with its value in place of `{}`."""
    if wrong.true_count:
        row = int(np.argmax(wrong.fill_null(False).to_numpy(zero_copy_only=False)))
        value = "" if values is None else repr(values[row].as_py())[:60]
        raise ExpressionError(problem.replace("{}", value), row)
