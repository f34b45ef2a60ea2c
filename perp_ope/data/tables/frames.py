"""Tables that are already in memory: frames, Arrow tables and lists of rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from perp_ope.core.arrays import Ints
from perp_ope.core.labels import label
from perp_ope.data.tables.numerals import STORED_POINT, TYPED_POINT
from perp_ope.data.tables.table import Block, Chunk, Origin, Reading, Table
from perp_ope.errors import InputError
from perp_ope.tuning import TUNING

_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


class Numeral(str):
    """A number that is stored as one, and kept as it is written."""

    __slots__ = ()


class Frame(Table):
    """Columns that `fetch` gives by number, as Arrow arrays or as Python values."""

    def __init__(
        self,
        origin: Origin,
        columns: Sequence[object],
        reading: Reading,
        fetch: Callable[[int], Any],
        lines: Ints,
    ) -> None:
        super().__init__(origin, columns, reading)
        self._fetch, self._lines = fetch, lines

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """Slices of the wanted columns. The others are never looked at."""
        cells = {
            column: as_array(self._fetch(column), self, column, self._lines) for column in wanted
        }
        for first in range(0, len(self._lines), TUNING.block_rows):
            yield Block(partial(self._slice, cells, slice(first, first + TUNING.block_rows)))

    def _slice(self, cells: Mapping[int, Any], rows: slice) -> Chunk:
        parts = {column: whole(values[rows]) for column, values in cells.items()}
        return Chunk(self, parts, self._lines[rows])


def from_records(rows: Sequence[Any], name: str, reading: Reading) -> Frame:
    """A list of dicts. A key that a row lacks is blank there."""
    if not all(issubclass(kind, Mapping) for kind in set(map(type, rows))):
        row = next(row for row, value in enumerate(rows) if not isinstance(value, Mapping))
        raise InputError(f"{name}, row {row + 1} has no column names. Give each row as a dict.")
    keys = list(dict.fromkeys(chain.from_iterable(rows)))

    def fetch(column: int) -> list[Any]:
        key = keys[column]
        return [row.get(key) for row in rows]

    return Frame(Origin(name), keys, reading, fetch, np.arange(len(rows)) + 1)


def from_pandas(frame: Any, name: str, reading: Reading) -> Frame:
    """A pandas frame. Named levels of its index are columns too."""
    levels = [level for level in frame.index.names if level and level not in frame.columns]
    width = frame.shape[1]

    def fetch(column: int) -> Any:
        if column < width:
            values = frame.iloc[:, column]
        else:
            values = frame.index.get_level_values(levels[column - width])
        if values.dtype != object:
            try:
                array = pa.array(values.array, from_pandas=True)
                kind = getattr(array.type, "value_type", array.type)
                if not isinstance(kind, pa.BaseExtensionType):
                    return array
            except (pa.ArrowException, TypeError, ValueError):
                pass
        return [None if gone else value for value, gone in zip(values, values.isna(), strict=True)]

    return Frame(Origin(name), [*frame.columns, *levels], reading, fetch, np.arange(len(frame)) + 1)


def from_polars(frame: Any, name: str, reading: Reading) -> Frame:
    """A Polars frame, some of whose types Arrow does not have."""

    def fetch(column: int) -> Any:
        values = frame.to_series(column)
        if not values.dtype.is_object():
            with suppress(pa.ArrowException):
                return pa.chunked_array(values)
        return values.to_list()

    return Frame(Origin(name), frame.columns, reading, fetch, np.arange(len(frame)) + 1)


def from_arrow(table: pa.Table, origin: Origin, reading: Reading, first: int = 1) -> Frame:
    """An Arrow table or record batch, whose rows count from `first`."""
    return Frame(origin, table.column_names, reading, table.column, np.arange(len(table)) + first)


def whole(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One contiguous array."""
    if not isinstance(values, pa.ChunkedArray):
        return values
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def as_array(values: Any, table: Table, column: int, lines: Ints) -> pa.Array:
    """Python values in Arrow. Those of mixed types become text, so none passes through a float."""
    if not isinstance(values, list):
        return values
    kinds = set(map(type, values)) - {type(None)}
    if kinds not in ({int}, {float}):  # Those stay numbers.
        _note_stored_numbers(values, kinds, table, column)
    kinds = {str if kind is Numeral else kind for kind in kinds}
    try:
        if kinds and all(issubclass(kind, timedelta) for kind in kinds):
            return pa.array(values)
        if len(kinds) == 1 and kinds <= _TYPES.keys():
            return pa.array(values, _TYPES[next(iter(kinds))])
    except (OverflowError, ValueError):
        pass
    texts = []
    for value, line in zip(values, lines, strict=True):
        try:
            if isinstance(value, dict | list | set):
                raise ValueError
            texts.append(label(value).encode())
        except ValueError:
            raise InputError(
                f"{table.origin.at(line)}, column {table.columns[column]!r}: this "
                f"{type(value).__name__} is not one valid text or number. Give a single value."
            ) from None
    return pa.array(texts, pa.string())


def _note_stored_numbers(values: list[Any], kinds: set[type], table: Table, column: int) -> None:
    """A decimal comma is about text, and must not turn a stored 1.234 into 1234."""
    known = table.conventions
    typed = {kind for kind in kinds if issubclass(kind, str) and kind is not Numeral}
    if kinds - typed and (STORED_POINT, column) not in known:
        stored = (v for v in values if isinstance(v, float | np.floating | Decimal | Numeral))
        texts = (value if type(value) is Numeral else label(value) for value in stored)
        if fraction := next((text for text in texts if "." in text), None):
            known[STORED_POINT, column] = str(fraction)
    unknown = typed and (TYPED_POINT, column) not in known
    if unknown and any("." in value for value in values if type(value) in typed):
        known[TYPED_POINT, column] = True
