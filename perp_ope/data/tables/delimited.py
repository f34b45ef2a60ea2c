"""CSV and its kin. The dialect comes from the header alone, and every cell is read as text."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from perp_ope.data.tables.cells import text_bytes
from perp_ope.data.tables.table import (
    Block,
    Chunk,
    Origin,
    Table,
    filled,
    find_header,
    guess_header,
    shown,
)
from perp_ope.data.tables.text import Lines, TextFile, count_lines
from perp_ope.errors import InputError, LimitError

_DELIMITERS = ",;\t|"
_HEAD_ROWS = 50
csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))  # `Limits.line_bytes` rules instead.


class Delimited(Table):
    """Arrow parses the blocks that are regular, and Python's `csv` the others, row by row."""

    delimiter: str

    def __init__(self, file: TextFile, head: str) -> None:
        self.delimiter, self._skipped, header, following = _dialect(head, file)
        super().__init__(Origin(file.name, "line"), header, file.reading)
        self._file, self.notices = file, file.notices
        self._named = max(index + 1 for index, name in enumerate(self.columns) if name)
        # Rows may all leave out, or all add, empty fields after the last named column.
        regular = len(following) >= self._named and not filled(following[self._named :])
        self._width = len(following) if regular else len(header)
        mark = re.escape(self.delimiter) if self.delimiter not in " \t" else self.delimiter
        pad = "" if self.delimiter == " " else " "
        spaces = pad and " *"
        quoted, bare = '"[^"]*(?:""[^"]*)*"', rf'{spaces}(?:[^"{pad}{mark}\r\n][^{mark}\r\n]*)?'
        self._tidy = rf"\A(?:(?:{quoted}|{bare})[{mark}\r\n])*\z"
        field = f"(?>{spaces}{quoted}{spaces}|{bare})"
        self._whole_rows = re.compile(rf"(?:{field}(?:{mark}{field})*+[\r\n])*+".encode())

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """Pieces of the file that end outside quotes."""
        rest, skip = b"", self._skipped
        first = skip + 1
        for piece in self._file.pieces():
            data, count = rest + piece.data, piece.first + piece.count - first
            if skip:
                data = _after(data, skip)
                skip = max(skip - piece.count, 0)
            tidy, rest = self._is_tidy(data), b""
            if not tidy:
                rows = self._whole_rows.match(data)
                end = rows.end() if rows else 0
                data, rest = data[:end], data[end:]
                tidy, count = self._is_tidy(data), count_lines(data)
            if data:
                lines = replace(piece, data=data, first=first, count=count)
                yield Block(partial(self._parse, lines, wanted, tidy), piece.reached)
                first += count
            if len(rest) > (most := self.reading.limits.line_bytes) and self._is_open(rest):
                raise LimitError(
                    f"{self.origin.at(first)}: a field in quotes runs on past the limit of "
                    f"{most:,} bytes. Shorten it, close it if its last quote is missing, or raise "
                    "the limit `line_bytes`."
                )
            if len(rest) > most:
                break
        if rest:
            raise InputError(
                f"{self.origin.at(first)}: a quote is not closed where its field ends, in "
                f"{shown(rest[:200].decode(errors='ignore'))}. Close it, and write a quote inside "
                'a field as "".'
            )

    def _is_open(self, rest: bytes) -> bool:
        """Whether nothing is wrong with a row but that its last field has not ended yet."""
        return self._whole_rows.fullmatch(rest + b'"\n') is not None

    def _is_tidy(self, data: bytes) -> bool:
        """Whether quotes hold whole fields. Arrow would let an open one swallow later rows."""
        if b'"' not in data:
            return True
        return bool(pc.match_substring_regex(pa.scalar(data, pa.binary()), self._tidy).as_py())

    def _parse(self, lines: Lines, wanted: Sequence[int], tidy: bool) -> Chunk:
        chunk = self._parse_regular(lines, wanted) if tidy else None
        return self._parse_rows(lines, wanted) if chunk is None else chunk

    def _parse_regular(self, lines: Lines, wanted: Sequence[int]) -> Chunk | None:
        """The rows, if each is one line of the usual width and none is empty."""
        names = [str(index) for index in range(self._width)]
        spare = names[self._named :]
        read = [names[index] for index in wanted if index < self._named]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(lines.data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(lines.data) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=b'"' in lines.data,
                    ignore_empty_lines=False,
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(read + spare, pa.string()),
                    include_columns=read + spare,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != lines.count or any(_longest(table[name]) for name in spare):
            return None
        cells = {int(name): table[name].chunk(0) for name in read}
        if table[0].num_chunks > 1 or _has_empty_row(list(cells.values())):
            return None
        return Chunk(self, cells, np.arange(lines.first, lines.first + lines.count))

    def _parse_rows(self, lines: Lines, wanted: Sequence[int]) -> Chunk:
        rows, numbers = [], []
        for start, _, row in _records(lines.data.decode(), self.delimiter):
            if not "".join(row).strip():
                continue
            fits = len(row) in (self._width, self._named, len(self.columns))
            if not fits or filled(row[self._named :]):
                raise InputError(
                    f"{self.origin.at(lines.first + start)}: the row has {len(row)} "
                    f"field{'s' * (len(row) != 1)}, and the header has {self._named}: "
                    f"{shown(self.delimiter.join(row))}. Complete or remove the row, and put "
                    f"quotes around any value that holds {self.delimiter!r}."
                )
            rows.append([row[index] for index in wanted])
            numbers.append(lines.first + start)
        cells = {
            column: pa.array([row[place] for row in rows], pa.string())
            for place, column in enumerate(wanted)
        }
        return Chunk(self, cells, np.array(numbers, dtype=np.int64))


def _dialect(head: str, file: TextFile) -> tuple[str, int, list[str], list[str]]:
    """The delimiter, how many lines there are to the header's end, the header, and the next row."""
    declared = re.match(r'"?sep=([^\w"\r\n])"?[,;\t ]*(?=[\r\n])', head, re.IGNORECASE | re.ASCII)
    given = file.reading.dialect.use("delimiter")
    stated = given or (declared and declared[1].isascii() and declared[1])
    head = head[declared.end() :] if declared else head
    options = []
    for mark in stated or [mark for mark in _DELIMITERS if mark in head] or ",":
        records = list(islice((r for r in _records(head, mark) if filled(r[2])), _HEAD_ROWS))
        if not (rows := [row for _, _, row in records]):
            raise InputError(f"{file.name} is empty. Give a table with a header and rows.")
        found = find_header(rows, file.reading.landmark)
        at = guess_header(rows) if found is None else found
        following = rows[at + 1] if at + 1 < len(rows) else []
        alike = sum(len(row) == len(rows[at]) for row in rows[at:])
        rank = found is not None, len(rows[at]) > 1, alike, len(rows[at])
        options.append((rank, (mark, records[at][1], rows[at], following)))
        if found == 0 and len(rows[0]) > 1:
            break
    return max(options, key=lambda option: option[0])[1]


def _records(text: str, delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """Each row, with the number of lines before it and the number up to its end."""
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != " "
    )
    start = 0
    for row in reader:
        yield start, reader.line_num, row
        start = reader.line_num


def _after(data: bytes, lines: int) -> bytes:
    ends = list(islice(re.finditer(rb"\r\n?|\n", data), lines))
    return data[ends[-1].end() :]


def _longest(cells: pa.ChunkedArray) -> int:
    return int(pc.max(pc.binary_length(cells)).as_py())


def _has_empty_row(columns: Sequence[pa.Array]) -> bool:
    octets, bounds = text_bytes(columns[0])
    if octets.min(initial=255) > ord(" ") and (bounds[1:] > bounds[:-1]).all():
        return False
    empty = True
    for cells in columns:
        blank = pc.or_(pc.equal(pc.binary_length(cells), 0), pc.ascii_is_space(cells))
        if not pc.any(empty := pc.and_(blank, empty)).as_py():
            return False
    return True
