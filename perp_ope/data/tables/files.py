"""Files, each read by what it holds and not by its name."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import pyarrow as pa

from perp_ope.data.tables.binary import BinaryFile
from perp_ope.data.tables.columnar import ArrowFile, ArrowStream, Parquet
from perp_ope.data.tables.delimited import Delimited
from perp_ope.data.tables.json_files import open_json
from perp_ope.data.tables.packed import DAMAGE, ZIP, is_packed, is_zip_of_one, unpacked
from perp_ope.data.tables.r_data import open_r
from perp_ope.data.tables.statistical import Statistical
from perp_ope.data.tables.table import Block, Chunk, Reading, Table, heading
from perp_ope.data.tables.text import Lines, TextFile
from perp_ope.data.tables.workbooks import open_workbook
from perp_ope.errors import InputError

_HEAD_BYTES = 1 << 16
MARK_BYTES = 64
"""How many of a file's first bytes show its form."""


def _first_feather(file: BinaryFile) -> Table:
    raise InputError(
        f"{file.name} is in the first version of Feather, which Arrow has retired. Save it again "
        "with a current Arrow."
    )


def _of(program: str, reader: str) -> Callable[[BinaryFile], Table]:
    return partial(Statistical, program=program, reader=reader)


_FORMS: dict[str, tuple[bytes, Callable[[BinaryFile], Table]]] = {
    "parquet": (b"PAR1", Parquet),
    "arrow": (b"ARROW1\0\0", ArrowFile),
    "arrow stream": (rb"\xff{4}", ArrowStream),
    "feather 1": (rb"FEA1(?=.*\0)", _first_feather),
    "workbook": (rb"\xd0\xcf\x11\xe0|" + ZIP, open_workbook),
    "stata": (rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01", _of("Stata", "read_dta")),
    "spss": (rb"\$FL[23]", _of("SPSS", "read_sav")),
    "spss portable": (rb".{40}ASCII SPSS PORT FILE", _of("SPSS", "read_por")),
    "sas": (rb"\0{12}\xc2\xea\x81\x60", _of("SAS", "read_sas7bdat")),
    "sas transport": (rb"HEADER RECORD\*{7}LIB", _of("SAS", "read_xport")),
    "r": (rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n", open_r),
}
"""The forms that are not text, each with how it begins and what opens it."""


def binary_form(start: bytes) -> str | None:
    """The form of a file, once unpacked, whose first `MARK_BYTES` are these. None for text."""
    return next((form for form, (mark, _) in _FORMS.items() if re.match(mark, start, re.S)), None)


def open_file(
    path: Path, name: str, reading: Reading, partition: Mapping[str, str] | None = None
) -> Table | None:
    """The table in a file, or None if it is empty. `partition` has its folders' `key=value`."""
    try:
        start, packed = _start(path)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
    path = path.absolute()  # Spark's executors work in other folders.
    table: Table | None
    if form := binary_form(start):
        table = _FORMS[form][1](BinaryFile(path, name, reading, packed))
    else:
        table = _text(TextFile(path, name, reading))
    if not table or not table.columns:
        return None
    table.size = path.stat().st_size
    return Partitioned(table, partition) if partition else table


def _start(path: Path) -> tuple[bytes, bool]:
    """The first bytes of a file's content, and whether they had to be unpacked."""
    with path.open("rb") as file:
        start = file.read(MARK_BYTES)
        if not is_packed(start) or (start.startswith(ZIP) and not is_zip_of_one(path)):
            return start, False
        file.seek(0)
        try:
            return unpacked(file, start).read(MARK_BYTES), True
        except DAMAGE:
            return b"", True  # Reading it as text says what is wrong.


def _text(file: TextFile) -> Table | None:
    if table := open_json(file, _head(file.pieces(_HEAD_BYTES, at_commas=True))):
        return table
    head = _head(file.pieces(_HEAD_BYTES))
    return Delimited(file, head) if head.strip() else None


def _head(pieces: Iterator[Lines]) -> str:
    head = ""
    for piece in pieces:
        head += piece.data.decode()
        if piece.first + piece.count > 50 or len(head) > 16 * _HEAD_BYTES:
            break
    return head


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
