"""The row of totals that a spreadsheet or a report puts under its data."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.arrays import Floats
from perp_ope.core.labels import label
from perp_ope.data.tables.table import POLICY, Chunk, shown
from perp_ope.errors import InputError

_TOTAL = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|totalt|sum|summe|summa|suma|somme|gesamt"
    r"(?:ergebnis|summe)?|ergebnis|razem|yhteensä|итого?|всего|合計|合计|总计|総計|합계)"
    r"(?: (?:général|general|geral))? ?:?",
    re.IGNORECASE,
)


def check_last_row(chunk: Chunk, values: Floats) -> None:
    """Refuse a last row that holds the sum of the others, or more, and calls itself a total."""
    table = chunk.table
    if len(values) < 3 or table.reading.landmark == POLICY or table.origin.unit == "partition":
        return
    line, last, others = chunk.lines[-1], values[-1], values[:-1]
    if np.isnan(total := others.sum()):
        total = np.nansum(others)
    if not last or not abs(last) >= 0.99 * abs(total):
        return
    # The total of a long file also holds the blocks before this one.
    if abs(total - last) > 0.01 * abs(last) and (abs(last) <= np.abs(others)).any():
        return
    stored = table.columns[: table.conventions.width]
    for block in table.blocks([index for index, name in enumerate(stored) if name]):
        if len(rows := block.parse()) and rows.lines[-1] >= line:
            for cells in rows.cells.values() if rows.lines[-1] == line else ():
                if _names_a_total(cells):
                    raise InputError(
                        f"{table.origin.at(line)}: this row, marked {shown(cells[-1])}, is a total "
                        "of the others and no decision. Remove it."
                    )
            return


def _names_a_total(cells: pa.Array) -> bool:
    """Whether the last cell, and no other, has such a word."""
    if cells.type not in (pa.string(), pa.large_string()):
        return False
    named = _TOTAL.fullmatch(label(cells[-1].as_py()))
    return bool(named) and pc.sum(pc.equal(cells, cells[-1])).as_py() == 1
