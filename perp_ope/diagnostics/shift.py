"""Distribution shift: do two logs, or the steps of one, agree on the cells that they share?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from perp_ope.core.arrays import Ints
from perp_ope.core.counts import Counts, Shape, cell_of
from perp_ope.core.episodes import Episodes
from perp_ope.core.moments import Moments
from perp_ope.diagnostics.homogeneity import UNSEEN, Located, compare
from perp_ope.diagnostics.multiplicity import Family

_PERIODS = 8


def period_length(horizon: int) -> int:
    """How many steps are taken together when steps are compared."""
    return -(-horizon // _PERIODS)


def between_logs(one: Counts, other: Counts, *, stationary: bool) -> Iterator[Family]:
    """Groups are the two logs. A stationary model shares cells across steps as well."""
    yield from _Across("log", one.shape, by_step=True).families([one, other])
    if stationary and one.shape.horizon > 1:
        yield from _Across("log", one.shape, by_step=False).families([one, other])


def between_steps(logs: Sequence[Counts]) -> Iterator[Family]:
    """Groups are runs of steps, within each of one or two logs."""
    return _Across("period", logs[0].shape, by_step=False).families(logs)


@dataclass(frozen=True)
class _Across:
    name: Literal["log", "period"]
    shape: Shape
    by_step: bool

    def families(self, logs: Sequence[Counts]) -> Iterator[Family]:
        places = (self._locate(log, np.full(len(log), i)) for i, log in enumerate(logs))
        at = Located(*map(np.concatenate, zip(*places, strict=True)))
        sums = ((c.count, c.reward_sum, c.reward_sq_sum, c.reward_min, c.reward_max) for c in logs)
        return compare(self, at, Moments(at.cell, *map(np.concatenate, zip(*sums, strict=True))))

    def locate(self, batch: Episodes) -> Located:
        at = self._locate(batch, np.repeat(batch.reference.astype(np.intp), batch.lengths))
        return at._replace(cell=np.where(batch.columns.get("recorded", True), at.cell, -1))

    def _locate(self, rows: Counts | Episodes, log: Ints) -> Located:
        horizon = self.shape.horizon
        if self.name == "log":
            layer, group = rows.step * self.by_step, log
        else:
            layer, group = log * horizon, rows.step // period_length(horizon)
        after = np.where(rows.step == horizon - 1, UNSEEN, rows.next_state)
        return Located(cell_of(self.shape, layer, rows.state, rows.action), group, after)
