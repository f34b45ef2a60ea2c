"""One sheet of a workbook as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from perp_ope.core.labels import label, match
from perp_ope.data.tables.binary import BinaryFile
from perp_ope.data.tables.cells import NO_VALUE
from perp_ope.data.tables.frames import Frame
from perp_ope.data.tables.packed import DAMAGE
from perp_ope.data.tables.sheet_survey import SheetFaults, WorkbookSurvey
from perp_ope.data.tables.table import POLICY, Origin, Reading, find_header, guess_header
from perp_ope.errors import InputError, mention

_HEAD_ROWS = 50
_Corner = tuple[int, int]


@dataclass(frozen=True)
class _Sheet:
    rows: list[list[Any]]
    merged: Sequence[tuple[_Corner, _Corner]]
    hidden: bool
    blank: str | None
    """What a blank cell is read as. It has no value where it could be an error cell."""

    @cached_property
    def used(self) -> list[int]:
        """The rows that are not empty."""
        filled = ((index, row) for index, row in enumerate(self.rows) if row.count("") < len(row))
        return [index for index, row in filled if any(map(label, row))]

    @cached_property
    def head(self) -> list[list[str]]:
        return [list(map(label, self.rows[index])) for index in self.used[:_HEAD_ROWS]]

    def spans(self, body: Sequence[int]) -> list[tuple[int, slice]]:
        """The column and the rows of each cell among `body` that is merged down several."""
        return [
            (left, slice(top, bottom + 1))
            for (top, left), (bottom, _) in self.merged
            if body and body[0] <= top < min(bottom, body[-1])
        ]

    def column(self, column: int, body: Sequence[int]) -> list[Any]:
        """A column's cells. One that is merged down several rows belongs to each."""
        cells = [row[column] for row in self.rows]
        for left, span in self.spans(body):
            if left == column:
                cells[span] = [cells[span.start]] * len(cells[span])
        return [self.blank if cells[index] == "" else cells[index] for index in body]


def open_workbook(file: BinaryFile) -> Frame:
    """The visible sheet that has the landmark column, or the one that is named."""
    name, reading = file.name, file.reading
    wanted, is_rules = reading.dialect.sheet, reading.landmark == POLICY
    # One option serves every file, so rules that stand on one sheet need no such name.
    sheets = _sheets(file, None if is_rules else wanted)
    if not sheets:
        raise InputError(f"{name} is empty. Give a table with a header and rows.")
    headers = {title: find_header(sheet.head, reading.landmark) for title, sheet in sheets.items()}
    marked = [title for title, header in headers.items() if header is not None]
    visible = [t for t in sheets if not sheets[t].hidden or match([label(wanted)], [t]) == [0]]
    if marked and visible and set(marked).isdisjoint(visible):
        raise InputError(
            f"{name}: only the hidden sheet {marked[0]!r} has a column {reading.landmark!r}, and "
            f"it may be out of date. Name the column as {visible[0]!r} does, or read the hidden "
            f"sheet with {mention('sheet', marked[0])}."
        )
    titles = [title for title in marked if title in visible] or visible or list(sheets)
    title = choose(titles, reading, name, "sheet")
    sheet = sheets[title]
    at = guess_header(sheet.head) if (found := headers[title]) is None else found
    body = sheet.used[at + 1 :]
    if sheet.blank:  # A row of nothing but errors looks empty.
        body = list(range(sheet.used[at] + 1, len(sheet.rows)))
    table = Frame(
        Origin(f"{name}, sheet {title!r}"),
        sheet.head[at],
        reading,
        lambda column: sheet.column(column, body),
        np.array(body, dtype=np.int64) + 1,
    )
    table.merged = {column: span.start + 1 for column, span in reversed(sheet.spans(body))}
    return table


def choose(titles: list[str], reading: Reading, name: str, what: str) -> str:
    """The only one of a file's sheets or data frames, or the one that is named."""
    if len(titles := _named(titles, reading.dialect.use("sheet"), name, what)) > 1:
        raise InputError(
            f"{name} has the {what}s {titles}. Name the one to read with {mention('sheet')}."
        )
    return titles[0]


def _named(titles: list[str], wanted: str | None, name: str, what: str) -> list[str]:
    """The wanted one, where there is a choice."""
    if wanted is None or len(titles) < 2:
        return titles
    (index,) = match([label(wanted)], titles)
    if index is None:
        raise InputError(f"{name} has no {what} {wanted!r} to read. Name one of {titles}.")
    return [titles[index]]


def _sheets(file: BinaryFile, wanted: str | None) -> dict[str, _Sheet]:
    """The wanted sheet, or all of them, apart from those that are empty."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    sheets = {}
    try:
        with file.open() as stream:
            survey = WorkbookSurvey(stream, file.name, file.reading)
            stream.seek(0)
            with CalamineWorkbook.from_filelike(stream) as book:
                states = {about.name: about.visible for about in book.sheets_metadata}
                for title in _named(book.sheet_names, wanted, file.name, "sheet"):
                    faults, sheet = survey.faults(title), book.get_sheet_by_name(title)
                    sheets[title] = _Sheet(
                        _with_faults(sheet.to_python(skip_empty_area=False), faults),
                        sheet.merged_cell_ranges or (),
                        hidden=states[title] != SheetVisibleEnum.Visible,
                        blank=f"?{NO_VALUE}" if faults.unplaced else None,
                    )
    except (CalamineError, ParseError, KeyError, RuntimeError, *DAMAGE):
        raise InputError(
            f"{file.name} is an archive of several files, or a workbook that is damaged or has a "
            "password. Unpack it, or save it again as xlsx or CSV."
        ) from None
    return {title: sheet for title, sheet in sheets.items() if sheet.used}


def _with_faults(rows: list[list[Any]], faults: SheetFaults) -> list[list[Any]]:
    """The rows, with a text that no reader of cells accepts wherever a cell has no value."""
    if faults.cells:
        height, width = (max(side) + 1 for side in zip(*faults.cells, strict=True))
        rows += [[] for _ in range(height - len(rows))]
        width = max(width, len(rows[0]))
        for row in rows:
            row += [""] * (width - len(row))
    for (index, column), text in faults.cells.items():
        rows[index][column] = text + NO_VALUE
    return rows
