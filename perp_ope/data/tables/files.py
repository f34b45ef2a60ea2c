"""Files, each read by what it holds and not by its name."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from perp_ope.data.tables.delimited import Delimited
from perp_ope.data.tables.frames import Numeral, as_array, from_records
from perp_ope.data.tables.packed import ZIP, is_zip_of_one
from perp_ope.data.tables.table import (
    Block,
    Chunk,
    Origin,
    Reading,
    Table,
    heading,
)
from perp_ope.data.tables.text import Lines, TextFile
from perp_ope.data.tables.workbooks import open_workbook
from perp_ope.errors import InputError
from perp_ope.tuning import TUNING

_HEAD_BYTES = 1 << 16
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_PARQUET = {
    "pre_buffer": False,
    "page_checksum_verification": True,
    "coerce_int96_timestamp_unit": "us",  # In nanoseconds, the year 9999 wraps round to 1816.
}
_DEEPEST = 5
"""How many levels of inner objects are looked into."""
# Numbers stay as they are written, so that an id never passes through a float.
_JSON = json.JSONDecoder(parse_int=Numeral, parse_float=Numeral, parse_constant=str)


def open_file(
    path: Path, name: str, reading: Reading, partition: Mapping[str, str] | None = None
) -> Table | None:
    """The table in a file, or None if it is empty. `partition` has its folders' `key=value`."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
    table: Table | None
    path = path.absolute()  # Spark's executors work in other folders.
    if start == b"PAR1":
        table = Parquet(path, name, reading)
    elif start == _OLD_WORKBOOK or (start == ZIP and not is_zip_of_one(path)):
        table = open_workbook(path, name, reading)
    else:
        table = _text(TextFile(path, name, reading))
    if table:
        table.size = path.stat().st_size
    return Partitioned(table, partition) if table and partition else table


def _text(file: TextFile) -> Table | None:
    head = ""
    for piece in file.pieces(_HEAD_BYTES):
        head += piece.data.decode()
        if piece.first + piece.count > 50 or len(head) > 16 * _HEAD_BYTES:
            break
    start = head.lstrip()
    if start.startswith("{"):
        return JsonLines(file)
    if start.startswith("[") and start[1:].lstrip().startswith(("{", "]")):
        text = b"".join(piece.data for piece in file.pieces()).decode()
        return from_records(_json(text, file.name, 1), file.name, file.reading)
    return Delimited(file, head) if start else None


class JsonLines(Table):
    """One object a line. The columns are the keys of the first few megabytes.

    A key of an inner object is a column too, named by its path, as in `properties.plan`.
    """

    def __init__(self, file: TextFile) -> None:
        self._file, self._missed = file, set[str]()
        rows, _ = self._rows(next(file.pieces()))
        self._names = list(dict.fromkeys(chain.from_iterable(rows)))
        inner = dict.fromkeys(path for row in rows for path in _inner_paths(row))
        room = max(file.reading.limits.columns - len(self._names), 0)
        paths: dict[str, tuple[str, ...]] = {name: (name,) for name in self._names}
        for path in islice(inner, room):
            paths.setdefault(".".join(path), path)
        self._paths = list(paths.values())
        super().__init__(Origin(file.name, "line"), list(paths), file.reading)
        self.notices = file.notices

    def find(self, name: str) -> int | None:
        """As for any table, but remember a column taken to be absent, in case it comes later."""
        if (index := super().find(name)) is None:
            self._missed.add(heading(name))
        return index

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """The file, piece by piece."""
        for piece in self._file.pieces():
            yield Block(partial(self._parse, piece, wanted), piece.reached)

    def _parse(self, piece: Lines, wanted: Sequence[int]) -> Chunk:
        rows, numbers = self._rows(piece)
        for key in set(chain.from_iterable(rows)).difference(self._names):
            if heading(key) in self._missed:
                line = next(line for row, line in zip(rows, numbers, strict=True) if key in row)
                raise InputError(
                    f"{self.origin.at(line)}: the key {key!r} first appears here. Give it on "
                    "every line."
                )
        lines = np.array(numbers, dtype=np.int64)
        cells = {
            column: as_array(_values(rows, self._paths[column]), self, column, lines)
            for column in wanted
        }
        return Chunk(self, cells, lines)

    def _rows(self, piece: Lines) -> tuple[list[dict[str, Any]], list[int]]:
        rows, numbers = [], []
        for line, text in enumerate(piece.data.splitlines(), piece.first):
            if text.strip():
                rows.append(_json(text.decode(), self._file.name, line))
                numbers.append(line)
                if not isinstance(rows[-1], dict):
                    raise InputError(
                        f"{self._file.name}, line {line} is not a JSON object. Give one a line."
                    )
        return rows, numbers


def _inner_paths(record: dict[str, Any], *above: str) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if isinstance(value, dict) and len(above) < _DEEPEST:
            yield from _inner_paths(value, *above, key)
        elif above:
            yield (*above, key)


def _values(rows: list[Any], path: Sequence[str]) -> list[Any]:
    for key in path:
        rows = [row.get(key) if isinstance(row, dict) else None for row in rows]
    return rows


def _json(text: str, name: str, line: int) -> Any:
    try:
        return _JSON.decode(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{name}, line {line + getattr(error, 'lineno', 1) - 1} is not valid JSON: "
            f"{getattr(error, 'msg', 'it is nested too deeply')}. Give one whole object a line."
        ) from None


class Parquet(Table):
    """A Parquet file."""

    def __init__(self, path: Path, name: str, reading: Reading) -> None:
        self._path, self._name = path, name
        with self._open() as file:
            self._names = file.schema_arrow.names
        super().__init__(Origin(name), self._names, reading)

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """Batches of only the wanted columns."""
        names = {column: self._names[column] for column in wanted}
        done = 0
        with self._open() as file:
            for batch in file.iter_batches(TUNING.block_rows, columns=list(names.values())):
                cells = {column: batch[name] for column, name in names.items()}
                lines = np.arange(len(batch)) + done + 1
                done += len(batch)
                reached = self.size * done // max(file.metadata.num_rows, 1)
                yield Block(partial(Chunk, self, cells, lines), reached)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from pyarrow.parquet import ParquetFile

        try:
            with ParquetFile(self._path, **_PARQUET) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError):
            raise InputError(
                f"{self._name} is a damaged or unfinished Parquet file. Copy or export it again."
            ) from None


class Partitioned(Table):
    """A file's table, with a column for each `key=value` folder that the file lies in."""

    def __init__(self, table: Table, partition: Mapping[str, str]) -> None:
        own = set(map(heading, table.columns))
        added = {key: text for key, text in partition.items() if heading(key) not in own}
        super().__init__(table.origin, [*table.columns, *added], table.reading)
        self._table, self._constants = table, dict(enumerate(added.values(), len(table.columns)))
        self.delimiter, self.size, self.notices = table.delimiter, table.size, table.notices
        self.merged, self.conventions = table.merged, table.conventions

    def find(self, name: str) -> int | None:
        """The file's own column, or else a folder's."""
        index = super().find(name)
        return index if index in self._constants else self._table.find(name)

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """The file's blocks."""
        stored = [column for column in wanted if column not in self._constants]
        named = next(index for index, name in enumerate(self.columns) if name)
        for block in self._table.blocks(stored or [named]):
            yield Block(partial(self._parse, block, wanted), block.reached)

    def _parse(self, block: Block, wanted: Sequence[int]) -> Chunk:
        chunk = block.parse()
        cells = {
            column: pa.repeat(self._constants[column], len(chunk))
            if column in self._constants
            else chunk.cells[column]
            for column in wanted
        }
        return Chunk(self, cells, chunk.lines)
