"""Columns that were given no role, though their names say that they would change the result."""

import re
from collections.abc import Iterator, Sequence

from perp_ope.data.logs.layout import Layout
from perp_ope.data.tables.table import Table
from perp_ope.errors import mention
from perp_ope.notices import Notice
from perp_ope.options.reading import ReadOptions

_ORDER = re.compile(
    r"\b(time|timestamp|datetime|date|ts|step|timestep|seq|sequence)$|\w at$"
    r"|^(t|day|week|month|period|round|turn)$|^(step|day|week|seq|sequence) (no|num|number|index)$"
)
_TALLY = re.compile(r"(n|count|cnt|freq|frequency|(row|n|num) (count|rows)|(sample )?weight)$")


def unused_column_notices(
    jobs: Sequence[tuple[Table, Layout]], options: ReadOptions, *, linked: bool
) -> Iterator[Notice]:
    """Each kind once. `linked` is whether any episode has several rows."""
    rows = [(table, layout) for table, layout in jobs if not layout.is_counts]
    unordered = [(table, layout) for table, layout in rows if "step" not in layout.roles]
    timed = next((found for found in _unused(unordered) if _ORDER.search(found[2])), None)
    if timed and linked and options.step is None:
        yield Notice(
            "file_order",
            f"{timed[0]} has no column 'step', so each episode's rows were taken in the order of "
            f"the file. If {timed[1]!r} gives their order, name it with {mention('step')}. If the "
            f"file's order is right, {mention('step', '')} says so.",
        )
    if tally := next((found for found in _unused(rows) if _TALLY.match(found[2])), None):
        yield Notice(
            "rows_unweighted",
            f"{tally[0]} has a column {tally[1]!r}, which was not used: each row counted as one "
            "decision. If a row stands for several, give counts, with count, reward_sum and "
            "reward_sq_sum in place of reward.",
        )


def _unused(jobs: Sequence[tuple[Table, Layout]]) -> Iterator[tuple[str, str, str]]:
    """The table's name, the column's, and the column's as lower-case words."""
    for table, layout in jobs:
        used = set(layout.wanted)
        for index, column in enumerate(table.columns):
            if index not in used:
                words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", column).strip().lower()
                yield table.origin.name, column, words
