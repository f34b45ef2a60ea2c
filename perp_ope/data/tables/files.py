"""Files, each read by what it holds and not by its name."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from perp_ope.data.labels import label, match
from perp_ope.data.tables.delimited import Delimited
from perp_ope.data.tables.frames import Frame, as_array, from_records
from perp_ope.data.tables.table import (
    BLOCK_ROWS,
    Block,
    Chunk,
    Origin,
    Reading,
    Table,
    find_header,
    guess_header,
    heading,
)
from perp_ope.data.tables.text import Lines, TextFile
from perp_ope.errors import InputError

_HEAD_BYTES = 1 << 16
# Numbers stay as they are written, so that an id never passes through a float.
_JSON = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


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
        table = Parquet(path, name, reading, partition or {})
    elif start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        table = _workbook(path, name, reading)
    else:
        table = _text(TextFile(path, name, reading))
    if table:
        table.size = path.stat().st_size
    return table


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
    """One object a line. The columns are the keys of the first few megabytes."""

    def __init__(self, file: TextFile) -> None:
        self._file, self._missed = file, set[str]()
        rows, _ = self._rows(next(file.pieces()))
        self._names = list(dict.fromkeys(chain.from_iterable(rows)))
        super().__init__(Origin(file.name, "line"), self._names, file.reading)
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
        keys = {column: self._names[column] for column in wanted}
        cells = {
            column: as_array([row.get(key) for row in rows], self, column, lines)
            for column, key in keys.items()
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


def _json(text: str, name: str, line: int) -> Any:
    try:
        return _JSON.decode(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{name}, line {line + getattr(error, 'lineno', 1) - 1} is not valid JSON: "
            f"{getattr(error, 'msg', 'it is nested too deeply')}. Give one whole object a line."
        ) from None


class Parquet(Table):
    """A Parquet file, with a column for each `key=value` folder that it lies in."""

    def __init__(
        self, path: Path, name: str, reading: Reading, partition: Mapping[str, str]
    ) -> None:
        self._path, self._name = path, name
        with self._open() as file:
            self._stored = file.schema_arrow.names
        self._constants = {key: text for key, text in partition.items() if key not in self._stored}
        self._names = [*self._stored, *self._constants]
        super().__init__(Origin(name), self._names, reading)

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """Batches of only the wanted columns."""
        names = {column: self._names[column] for column in wanted}
        stored = [name for name in names.values() if name not in self._constants]
        done = 0
        with self._open() as file:
            for batch in file.iter_batches(BLOCK_ROWS, columns=stored):
                cells = {
                    column: batch[name]
                    if name in stored
                    else pa.repeat(self._constants[name], len(batch))
                    for column, name in names.items()
                }
                lines = np.arange(len(batch)) + done + 1
                done += len(batch)
                reached = self.size * done // max(file.metadata.num_rows, 1)
                yield Block(partial(Chunk, self, cells, lines), reached)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from pyarrow.parquet import ParquetFile

        try:
            with ParquetFile(self._path, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError):
            raise InputError(
                f"{self._name} is a damaged or unfinished Parquet file. Copy or export it again."
            ) from None


def _workbook(path: Path, name: str, reading: Reading) -> Frame:
    sheets = _sheets(path, name, reading.spelling.sheet)
    heads = {
        title: [[label(cell) for cell in row] for _, row in rows[:50]]
        for title, rows in sheets.items()
    }
    headers = {title: find_header(head, reading.landmark) for title, head in heads.items()}
    titles = [title for title, header in headers.items() if header is not None] or list(sheets)
    if len(titles) != 1:
        raise InputError(
            f"{name} has the sheets {titles}. Name the one to read with --sheet."
            if titles
            else f"{name} is empty. Give a table with a header and rows."
        )
    (title,) = titles
    at = guess_header(heads[title]) if (found := headers[title]) is None else found
    body = sheets[title][at + 1 :]
    return Frame(
        Origin(f"{name}, sheet {title!r}"),
        heads[title][at],
        reading,
        lambda column: [None if row[column] == "" else row[column] for _, row in body],
        np.array([number for number, _ in body], dtype=np.int64),
    )


def _sheets(path: Path, name: str, wanted: str | None) -> dict[str, list[tuple[int, list[Any]]]]:
    """The numbered rows that are not empty, of the wanted sheet or of all that have any."""
    from python_calamine import CalamineError, CalamineWorkbook

    sheets = {}
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            titles = book.sheet_names
            # One option serves every file, so a book of one sheet needs no such name.
            if wanted is not None and len(titles) > 1:
                (index,) = match([label(wanted)], titles)
                if index is None:
                    raise InputError(f"{name} has no sheet {wanted!r}. Name one of {titles}.")
                titles = [titles[index]]
            for title in titles:
                rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
                sheets[title] = [row for row in enumerate(rows, 1) if any(map(label, row[1]))]
    except CalamineError:
        raise InputError(
            f"{name} is an archive, or a workbook that is damaged or has a password. Unpack it, "
            "or save it again as xlsx or CSV."
        ) from None
    return {title: rows for title, rows in sheets.items() if rows}
