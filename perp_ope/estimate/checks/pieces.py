"""Batches cut down to a size."""

from collections.abc import Iterable, Iterator

import numpy as np

from perp_ope.mdp.episodes import Episodes


def in_pieces(batches: Iterable[Episodes], rows: int) -> Iterator[Episodes]:
    """The same episodes, about so many rows at a time."""
    for batch in batches:
        marks = np.arange(0, batch.offsets[-1], max(rows, 1))
        edges = np.unique(np.append(np.searchsorted(batch.offsets, marks), len(batch))).tolist()
        yield from map(batch.part, edges[:-1], edges[1:])
