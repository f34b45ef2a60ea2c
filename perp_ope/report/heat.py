"""The coverage map, and the grouping of steps that keeps a long horizon on the page."""

from bisect import bisect
from typing import NamedTuple

from perp_ope.estimators.tabular.attribution import THIN
from perp_ope.results.evaluation import Coverage

_RICH = 10 * THIN
_MOST_COLUMNS = 16
KEY = {
    "none": "no rows",
    "thin": f"under {THIN}",
    "fair": f"under {_RICH}",
    "rich": f"{_RICH} or more",
    "idle": "no policy goes there",
}
"""Each shade, by the fewest rows behind an action that some policy plays."""


class Tile(NamedTuple):
    """One state over some steps."""

    rows: int
    fewest: str
    shade: str


def step_groups(horizon: int, most: int = _MOST_COLUMNS) -> dict[str, slice]:
    """Runs of steps of one length, by name."""
    size = -(-horizon // most)
    runs = ((first, min(first + size, horizon)) for first in range(0, horizon, size))
    return {f"{a + 1}–{b}" if b > a + 1 else str(b): slice(a, b) for a, b in runs}


def tiles(coverage: Coverage, groups: dict[str, slice]) -> list[list[Tile]]:
    """For each state, a tile for each group of steps."""
    return [
        [_tile(sum(rows[run]), fewest[run]) for run in groups.values()]
        for rows, fewest in zip(coverage.rows, coverage.thinnest, strict=True)
    ]


def _tile(rows: int, thinnest: tuple[int | None, ...]) -> Tile:
    fewest = min((count for count in thinnest if count is not None), default=None)
    if fewest is None:
        return Tile(rows, "", "idle")
    return Tile(rows, _short(fewest), list(KEY)[bisect((1, THIN, _RICH), fewest)])


def _short(rows: int) -> str:
    for size, suffix in ((10**12, "T"), (10**9, "G"), (10**6, "M"), (10**3, "k")):
        if rows >= size:
            return f"{rows / size:.{int(rows < 10 * size)}f}{suffix}"
    return str(rows)
