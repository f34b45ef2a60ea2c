"""Episodes reduced to each log's counts."""

from collections.abc import Iterator

import numpy as np

from perp_ope.mdp.arrays import Floats
from perp_ope.mdp.counts import CUT_OFF, Counts, Shape
from perp_ope.mdp.episodes import Episodes

_DENSE = 1_000_000
"""Up to so many possible transitions, each has a slot, and nothing is sorted or merged."""
_FEW_ROWS = 20_000


def tally(shape: Shape, batches: Iterator[Episodes]) -> tuple[list[Counts], list[Counts]]:
    """Counts that add up to the logging log's, and to the reference log's."""
    logs = _Tally(shape), _Tally(shape)
    for batch in batches:
        for log, reference in zip(logs, (False, True), strict=True):
            if len(own := of_log(batch, reference)):
                log.add(own)
    return logs[0].counts(), logs[1].counts()


def of_log(batch: Episodes, reference: bool) -> Episodes:
    """The episodes of one log, without their clusters if that is not all of them."""
    own = batch.reference == reference
    if own.all() or not own.any():
        return batch.part(0, int(own.sum()))
    rows = own.repeat(batch.lengths)
    return Episodes(
        np.append(0, batch.lengths[own].cumsum()),
        batch.step[rows],
        batch.state[rows],
        batch.action[rows],
        batch.next_state[rows],
        batch.reward[rows],
        batch.reference[own],
        None if batch.propensity is None else batch.propensity[rows],
    )


class _Tally:
    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._parts: list[Counts] = []
        self._slots: Floats | None = None

    def add(self, batch: Episodes) -> None:
        shape, parts, reward = self._shape, self._parts, batch.reward
        if shape.transitions > _DENSE or len(reward) < _FEW_ROWS:
            parts.append(batch.counts(shape))
            if sum(map(len, parts)) > 2 * len(parts[0]) + _DENSE:
                parts[:] = [Counts.merge(parts)]
            return
        if self._slots is None:
            self._slots = np.repeat([[0], [0], [0], [np.inf], [-np.inf]], shape.transitions, 1)
        count, total, squares, low, high = self._slots
        key = shape.key(batch.step, batch.state, batch.action, batch.next_state)
        np.add.at(count, key, 1.0)
        np.add.at(total, key, reward)
        np.add.at(squares, key, reward * reward)
        np.minimum.at(low, key, reward)
        np.maximum.at(high, key, reward)

    def counts(self) -> list[Counts]:
        if self._slots is None:
            return self._parts
        shape, keys = self._shape, np.flatnonzero(self._slots[0])
        step, state, action, after = np.unravel_index(keys, (*shape, shape.states + 2))
        sums = self._slots[:, keys]
        return [*self._parts, Counts.of(shape, step, state, action, after + CUT_OFF, *sums)]
