"""One sheet of a workbook as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from perp_ope.core.labels import label, match
from perp_ope.data.tables.frames import Frame
from perp_ope.data.tables.table import POLICY, Origin, Reading, find_header, guess_header
from perp_ope.errors import InputError, mention

_HEAD_ROWS = 50
_Corner = tuple[int, int]


@dataclass(frozen=True)
class _Sheet:
    rows: list[list[Any]]
    merged: Sequence[tuple[_Corner, _Corner]]

    @cached_property
    def used(self) -> list[int]:
        """The rows that are not empty."""
        return [index for index, row in enumerate(self.rows) if any(map(label, row))]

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
        return [None if cells[index] == "" else cells[index] for index in body]


def open_workbook(path: Path, name: str, reading: Reading) -> Frame:
    """The sheet that has the landmark column, or the one that is named."""
    wanted, is_rules = reading.dialect.sheet, reading.landmark == POLICY
    # One option serves every file, so rules that stand on one sheet need no such name.
    sheets = _sheets(path, name, None if is_rules else wanted)
    headers = {title: find_header(sheet.head, reading.landmark) for title, sheet in sheets.items()}
    titles = [title for title, header in headers.items() if header is not None] or list(sheets)
    if len(titles := _named(titles, wanted, name)) != 1:
        raise InputError(
            f"{name} has the sheets {titles}. Name the one to read with {mention('sheet')}."
            if titles
            else f"{name} is empty. Give a table with a header and rows."
        )
    (title,) = titles
    sheet = sheets[title]
    at = guess_header(sheet.head) if (found := headers[title]) is None else found
    body = sheet.used[at + 1 :]
    table = Frame(
        Origin(f"{name}, sheet {title!r}"),
        sheet.head[at],
        reading,
        lambda column: sheet.column(column, body),
        np.array(body, dtype=np.int64) + 1,
    )
    table.merged = {column: span.start + 1 for column, span in reversed(sheet.spans(body))}
    return table


def _named(titles: list[str], wanted: str | None, name: str) -> list[str]:
    """The wanted sheet, where there is a choice."""
    if wanted is None or len(titles) < 2:
        return titles
    (index,) = match([label(wanted)], titles)
    if index is None:
        raise InputError(f"{name} has no sheet {wanted!r} to read. Name one of {titles}.")
    return [titles[index]]


def _sheets(path: Path, name: str, wanted: str | None) -> dict[str, _Sheet]:
    """The wanted sheet, or all of them, apart from those that are empty."""
    from python_calamine import CalamineError, CalamineWorkbook

    sheets = {}
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            for title in _named(book.sheet_names, wanted, name):
                sheet = book.get_sheet_by_name(title)
                rows = sheet.to_python(skip_empty_area=False)
                sheets[title] = _Sheet(rows, sheet.merged_cell_ranges or ())
    except CalamineError:
        raise InputError(
            f"{name} is an archive of several files, or a workbook that is damaged or has a "
            "password. Unpack it, or save it again as xlsx or CSV."
        ) from None
    return {title: sheet for title, sheet in sheets.items() if sheet.used}
