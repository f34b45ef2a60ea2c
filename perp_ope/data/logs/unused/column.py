"""A column of unknown meaning, read in each of the ways that it allows."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.arrays import Flags, Floats, Ints
from perp_ope.data.tables.cells import TRUTH, UNSTATED
from perp_ope.data.tables.frames import from_arrow
from perp_ope.data.tables.numerals import numbers
from perp_ope.data.tables.table import Chunk, Table
from perp_ope.data.tables.times import Clock, order
from perp_ope.errors import InputError

_TRIED_FIRST = 5
_MISSING = pa.array(["", "NA", "N/A", "NaN", "nan", "NaT", "null", "NULL", "None"])
_DATED = re.compile(r"\d[-/. ]\w+[-/. ,]+\d|^[A-Za-z]{3}.*\d{4}|^\d{8,19}(\.\d+)?$|^\d{5}\.\d+$")


@dataclass(frozen=True, eq=False)
class LoggedColumn:
    """Some rows of one column: its distinct `texts`, and each row's place among them."""

    table: Table
    name: str
    texts: pa.Array
    codes: Ints

    @classmethod
    def of(cls, table: Table, name: str, cells: pa.Array) -> "LoggedColumn":
        """From each row's text."""
        encoded = pc.utf8_trim_whitespace(cells.fill_null("")).dictionary_encode()
        return cls(table, name, encoded.dictionary, encoded.indices.to_numpy().astype(np.intp))

    def named(self, pattern: re.Pattern[str]) -> bool:
        """Whether the name, as lower-case words, has the pattern."""
        return pattern.search(words(self.name)) is not None

    @property
    def subject(self) -> str:
        """How a warning begins."""
        return f"{self.table.origin.name} has a column {self.name!r}, which was not used"

    @property
    def in_sql(self) -> str:
        """The name within an expression."""
        return in_sql(self.name)

    @cached_property
    def filled(self) -> Flags:
        """The rows that are not blank."""
        return self._known[self.codes]

    @cached_property
    def numbers(self) -> Floats | None:
        """Each row's number, or NaN for a blank."""
        return self._read(lambda chunk: numbers(chunk, 0))

    @cached_property
    def whole(self) -> bool:
        """Whether it holds whole numbers."""
        return self.numbers is not None and not (self.numbers[self.filled] % 1).any()

    @cached_property
    def times(self) -> Floats | None:
        """Each row's date or time in nanoseconds, or NaN for a blank."""

        def moments(chunk: Chunk) -> Floats | None:
            if not _DATED.search(chunk.cells[0][0].as_py()):
                return None
            found = order(chunk, 0)
            return None if found.clock is Clock.NUMBER else found.values.astype(np.float64)

        return self._read(moments)

    @cached_property
    def flags(self) -> Ints | None:
        """1, 0 or `UNSTATED` for each row, if it holds both true and false."""
        if len(self.texts) > 8:
            return None
        meanings = np.array([TRUTH.get(text.lower(), UNSTATED) for text in self.texts.to_pylist()])
        return meanings[self.codes] if set(meanings[self._known]) == {0, 1} else None

    @cached_property
    def _known(self) -> Flags:
        blank: Flags = pc.is_in(self.texts, _MISSING).to_numpy(zero_copy_only=False)
        return ~blank

    def _read(self, parse: Callable[[Chunk], Floats | None]) -> Floats | None:
        """The texts are a table of their own, so that no convention is sought in the whole log."""
        texts = self.texts.filter(self._known)
        if not len(texts):
            return None
        values = np.full(len(self.texts), np.nan)
        with suppress(InputError):
            for part in (texts[:_TRIED_FIRST], texts):
                own = from_arrow(pa.table([part], ["cells"]), self.table.origin, self.table.reading)
                if (parsed := parse(Chunk(own, {0: part}, np.arange(len(part))))) is None:
                    return None
            values[self._known] = parsed
            return values[self.codes]
        return None


def in_sql(name: str) -> str:
    """A column's name within an expression, in quotes unless it can be nothing else."""
    plain = re.fullmatch(r"[a-z]\w*_\w+|done|cost", name, re.ASCII) and "current" not in name
    return name if plain else '"' + name.replace('"', '""') + '"'


def words(name: str) -> str:
    """A column's name as lower-case words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).strip().lower()
