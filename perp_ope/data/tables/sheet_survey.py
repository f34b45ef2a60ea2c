"""What the workbook reader does not tell: a sheet's size beforehand, and its cells with no value.

It gives an error cell as a blank and a formula as its last result, and allocates the whole
rectangle that a sheet's cells span.
"""

import html
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO
from xml.etree import ElementTree

from perp_ope.data.tables.packed import ZIP
from perp_ope.data.tables.table import Reading
from perp_ope.errors import LimitError

_PIECE = 1 << 22
_CELL_BYTES = 64
"""What each cell of that rectangle takes, in the reader and then in Python."""
_TAG = rb"<(?:\w+:)?"
_PLACE = rb"""r=(?<=\sr=)["']([A-Za-z]{1,7})([0-9]{1,10})["']"""
_FILLED = re.compile(_PLACE + rb"[^<>]*+(?<!/)>")
_UNPLACED = re.compile(_TAG + rb"c(?:>|\s(?![^<>]*\br=))")
_CELL = re.compile(_TAG + rb"c(\s[^<>]*|)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_ERROR = re.compile(rb"""t=(?<=\st=)["']e["']""")
_FORMULA = re.compile(_TAG + rb"f(?:\s[^<>]*|/)?>([^<]*)")
_VALUE = re.compile(_TAG + rb"(?:v|t)(?:\s[^<>]*)?>([^<]*)")
_SHARED = re.compile(rb"""\st=["']s["'][^<>]*>\s*<(?:\w+:)?v>([0-9]{1,10})""")
_XLS_CODE = rb"[\x00\x07\x0f\x17\x1d\x24\x2a]"
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00.{6}%b\x01|\x06\x00.{8}\x02\x00%b.{3}\xff\xff" % (_XLS_CODE, _XLS_CODE),
    re.DOTALL,
)
"""The records BoolErr and Formula, holding an error."""
_ODS_ERROR = re.compile(rb'value-type="error"|table:formula=[^<>]*><text:p>(?:#|Err:)')
_XLSB_ERRORS = (3, 11)
"""The records BrtCellError and BrtFmlaError."""


@dataclass
class SheetFaults:
    """The cells of one sheet that have no value."""

    cells: dict[tuple[int, int], str] = field(default_factory=dict)
    """By row and column from 0, the error value, or the formula with its `=`."""
    unplaced: bool = False
    """Whether it may have others, which cannot be told from blanks."""


class WorkbookSurvey:
    """A look at a workbook's parts, which refuses one that is too large to open."""

    def __init__(self, file: IO[bytes], name: str, reading: Reading) -> None:
        self._name, self._reading, self._needed = name, reading, 0
        self._sheets: dict[str, str] = {}
        self._parts: dict[str, str] = {}
        self._uncalculated = self._has_errors = False
        if file.read(len(ZIP)) != ZIP:
            self._need(10 * file.seek(0, 2))
            file.seek(0)
            self._has_errors = bool(_XLS_ERROR.search(file.read()))
            return
        self._archive = zipfile.ZipFile(file)
        self._parts = {part.lower().replace("\\", "/"): part for part in self._archive.namelist()}
        self._need(sum(part.file_size for part in self._archive.infolist()))
        if "xl/workbook.xml" in self._parts:
            self._list_sheets()
        elif "content.xml" in self._parts:
            self._has_errors = any(map(_ODS_ERROR.search, self._pieces("content.xml", b"</table:")))
        else:
            sheets = (part for part in self._parts if re.match(r"xl/worksheets/[^/]*\.bin", part))
            self._has_errors = any(_has_error_record(self._read(part)) for part in sheets)

    def faults(self, title: str) -> SheetFaults:
        """Those of a sheet that is about to be opened."""
        found = SheetFaults(unplaced=self._has_errors)
        if (part := self._sheets.get(title)) not in self._parts or part is None:
            return found
        rows = columns = 0
        zeros: dict[tuple[int, int], str] | None = {} if self._uncalculated else None
        for piece in self._pieces(part, b"row>"):
            if places := _FILLED.findall(piece):
                letters, digits = zip(*places, strict=True)
                rows = max(rows, int(max(set(digits), key=int)))
                columns = max(columns, *map(_column_number, set(letters)))
            if _has_unplaced(piece):  # Cells and rows may just follow one another.
                lines = re.split(_TAG + rb"row\b", piece)
                numbered = map(int, re.findall(rb"""row[^<>]*\sr=["']([0-9]{1,10})""", piece))
                rows = max(rows + len(lines) - 1, *numbered, 0)
                columns = max(columns, *(len(_UNPLACED.findall(line)) for line in lines))
            self._check_span(title, rows, columns)
            if self._lengths:
                self._need(
                    2 * sum(self._lengths.get(int(use), 0) for use in _SHARED.findall(piece))
                )
            if _ERROR.search(piece) or re.search(rb"f(?<=[<:]f)[\s/>]", piece):
                zeros = _note_faults(piece, found, zeros)
        self._needed += rows * columns * _CELL_BYTES
        found.cells.update(zeros or {})
        return found

    def _check_span(self, title: str, rows: int, columns: int) -> None:
        sheet = f"{self._name}, sheet {title!r}"
        cure = "Delete any stray cell far from the table, save the sheet as CSV"
        if columns > (most := self._reading.limits.columns):
            raise LimitError(
                f"{sheet} has a cell in column {columns:,}, and the limit is {most:,}. Delete any "
                "stray cell far from the table, or raise the limit `columns`."
            )
        spanning = f"{sheet}, which spans {rows:,} rows and {columns:,} columns,"
        self._reading.check_memory(self._needed + rows * columns * _CELL_BYTES, spanning, cure)

    def _need(self, size: int) -> None:
        self._needed += size
        self._reading.check_memory(self._needed, self._name)

    def _list_sheets(self) -> None:
        links = ElementTree.fromstring(self._read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        for element in ElementTree.fromstring(self._read("xl/workbook.xml")).iter():
            said = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
            if element.tag.rpartition("}")[2] == "sheet":
                target = targets[said["id"]].lower().removeprefix("/").removeprefix("xl/")
                self._sheets[said["name"]] = posixpath.normpath(f"xl/{target}")
            self._uncalculated |= said.get("fullCalcOnLoad") in ("1", "true")
        shared = (
            self._read("xl/sharedstrings.xml") if "xl/sharedstrings.xml" in self._parts else b""
        )
        sizes = map(len, re.split(rb"</(?:\w+:)?si>|<(?:\w+:)?si/>", shared))
        self._lengths = {index: size for index, size in enumerate(sizes) if size > 300}
        """Of the long texts that are stored once, and copied into every cell that has them."""

    def _read(self, part: str) -> bytes:
        return self._archive.read(self._parts[part])

    def _pieces(self, part: str, end: bytes) -> Iterator[bytes]:
        rest = bytearray()
        with self._archive.open(self._parts[part]) as stream:
            while fresh := stream.read(_PIECE):
                before, mark, after = fresh.rpartition(end)
                if mark:
                    yield bytes(rest) + before + mark
                    rest.clear()
                rest += after
        yield bytes(rest)


def _has_unplaced(piece: bytes) -> bool:
    usual = piece.count(b"<c ") == piece.count(b"<c r=") and b"<c>" not in piece
    return not (usual and b":c" not in piece) and bool(_UNPLACED.search(piece))


def _note_faults(
    piece: bytes, found: SheetFaults, zeros: dict[tuple[int, int], str] | None
) -> dict[tuple[int, int], str] | None:
    """Some libraries store 0 as every formula's result, and have all calculated on opening.

    `zeros` gathers those formulas, until one with another result shows that results were given.
    """
    for attributes, content in _CELL.findall(piece):
        if b"f" not in content and b"e" not in attributes:
            continue
        formula = _FORMULA.search(content)
        if not (is_error := _ERROR.search(attributes)) and not formula:
            continue
        result = value[1] if (value := _VALUE.search(content)) else None
        is_empty_text = b'"str"' in attributes and re.search(_TAG + rb"v\b", content)
        if is_error:
            into, text = found.cells, result if result and result[:1] == b"#" else b"#VALUE!"
        elif formula and not result and not is_empty_text:
            into, text = found.cells, b"=" + formula[1]
        elif formula and result == b"0" and zeros is not None:
            into, text = zeros, b"=" + formula[1]
        else:
            zeros = None
            continue
        if place := re.search(_PLACE, attributes):
            cell = int(place[2]) - 1, _column_number(place[1]) - 1
            into[cell] = html.unescape(text.decode(errors="replace"))
        else:
            found.unplaced = True
    return zeros


def _has_error_record(data: bytes) -> bool:
    """In xlsb, each record begins with its kind and its size, in seven bits a byte."""
    at = 0
    while at < len(data):
        numbers = [0, 0]
        for index in range(2):
            for shift, byte in enumerate(data[at : at + 4]):
                numbers[index] |= (byte & 127) << (7 * shift)
                at += 1
                if byte < 128:
                    break
        if numbers[0] in _XLSB_ERRORS:
            return True
        at += numbers[1]
    return False


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + letter - ord("A") + 1
    return number
