"""Warnings that follow from how the answers were given. The tests on their data are in `watch`."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from perp_ope.adaptive.history import Entry
from perp_ope.data.labels import Space
from perp_ope.errors import Notice
from perp_ope.mdp.counts import CUT_OFF, Counts

_TELLING = 30
"""So many cut-offs in a cell, with no episode followed, are a habit and no longer chance."""
_EVIDENCE = 3
"""The answers whose sizes show that a log is cumulative."""


class Cell(NamedTuple):
    """A state and action, at one step or at all of them."""

    step: int | None
    state: int
    action: int


def blind_spot(counts: Counts, *, pooled: bool) -> Cell | None:
    """The busiest cell after which episodes are always cut off. The steps may be `pooled`."""
    counts = counts.select(counts.step < counts.shape.horizon - 1)
    cell = (np.zeros_like(counts.step) if pooled else counts.step, counts.state, counts.action)
    cut, followed = np.zeros((2, *counts.shape))
    np.add.at(cut, cell, counts.count * (counts.next_state == CUT_OFF))
    np.add.at(followed, cell, counts.count * (counts.next_state >= 0))
    cut[followed > 0] = 0
    if cut.max() < _TELLING:
        return None
    step, state, action = map(int, np.unravel_index(cut.argmax(), cut.shape))
    return Cell(None if pooled else step, state, action)


def cut_offs(counts: Counts, blind: Cell | None, space: Space) -> Iterator[Notice]:
    """What is assumed of episodes that were cut off, or that they leave a `blind` spot."""
    early = (counts.next_state == CUT_OFF) & (counts.step < counts.shape.horizon - 1)
    if not (cut := round(counts.count[early].sum())):
        return
    sequel = "The risk delta holds only if that had nothing to do with how they would have gone on."
    if blind:
        when = "" if blind.step is None else f" at step {blind.step + 1}"
        sequel = (
            f"None was ever followed past action {space.actions[blind.action]} in "
            f"{space.describe(blind.state)}{when}, so the experiment may never finish. Let "
            "episodes run to the horizon, or if they do end there, mark them done."
        )
    yield Notice("cut_off", f"{cut:,} of {counts.episodes:,} episodes were cut off. {sequel}")


def repeats(entries: Sequence[Entry]) -> Iterator[Notice]:
    """Whether each of the first answers was as long as its request plus the answer before.

    Ids may recur and counts have none, so only the sizes can give away a log told over again.
    """
    rounds = list(pairwise(entries[: _EVIDENCE + 1]))
    if len(rounds) > 1 and all(now.episodes == now.requested + was.episodes for was, now in rounds):
        yield Notice(
            "repeated_episodes",
            "Each answer seems to be the whole log so far: it is as long as its request and the "
            "answer before it together. Episodes that are told again count again, which makes the "
            "experiment far too sure. If so, start anew, and tell each request only its own.",
        )
