"""Episodes reduced to each log's counts, and put together as one sample."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from perp_ope.core.counts import Counts, Shape
from perp_ope.core.episodes import Episodes, EpisodeSource, Sample, Transformed
from perp_ope.core.moments import MomentCollector
from perp_ope.data.logs.layout import Layout
from perp_ope.tuning import TUNING

_DENSE = 1_000_000
"""Up to so many possible transitions, each has a slot, and nothing is sorted or merged."""


def tally(shape: Shape, batches: Iterator[Episodes]) -> tuple[list[Counts], list[Counts]]:
    """Counts that add up to the logging log's, and to the reference log's."""
    logs = _Counter(shape), _Counter(shape)
    for batch in batches:
        for log, reference in zip(logs, (False, True), strict=True):
            if len(own := of_log(batch, reference)):
                log.add(own)
    return logs[0].counts(), logs[1].counts()


def of_log(batch: Episodes, reference: bool) -> Episodes:
    """The episodes of one log."""
    own = batch.reference == reference
    if own.all() or not own.any():
        return batch.part(0, int(own.sum()))
    return batch.take(np.append(0, batch.lengths[own].cumsum()), own.repeat(batch.lengths), own)


class _Counter:
    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._parts: list[Counts] = []
        self._slots: MomentCollector | None = None

    def add(self, batch: Episodes) -> None:
        shape, parts, reward = self._shape, self._parts, batch.reward
        if (
            shape.transitions > _DENSE
            or len(reward) < TUNING.dense_rows
            or batch.weight is not None
        ):
            parts.append(batch.counts(shape))
            if sum(map(len, parts)) > 2 * len(parts[0]) + _DENSE:
                parts[:] = [Counts.merge(parts)]
            return
        self._slots = self._slots or MomentCollector(shape.transitions)
        self._slots.add(shape.key(batch.step, batch.state, batch.action, batch.next_state), reward)

    def counts(self) -> list[Counts]:
        dense = [Counts.keyed(self._shape, self._slots.result())] if self._slots else []
        return self._parts + dense


def sample_of(
    source: EpisodeSource | None,
    counted: Sequence[Sequence[Counts]],
    shape: Shape,
    layouts: Sequence[Layout],
    labels: Mapping[str, tuple[str, ...]],
) -> Sample:
    """Add the rows to what came `counted` for each log. A log that has both keeps only counts."""
    tallied = _tallied(source, shape)
    logging, reference = ([*rows, *sums] for rows, sums in zip(tallied, counted, strict=True))
    as_rows = [bool(rows) and not sums for rows, sums in zip(tallied, counted, strict=True)]
    if source and as_rows != list(map(bool, tallied)):
        source = Transformed(source, partial(_only, as_rows[1])) if any(as_rows) else None
    return Sample(
        _total(logging),
        _total(reference) if reference else None,
        source,
        logging_rows=as_rows[0],
        reference_rows=as_rows[1],
        propensities=as_rows[0] and any("propensity" in layout.roles for layout in layouts),
        clustered=any("cluster" in layout.roles for layout in layouts),
        labels=labels,
    )


def with_source(sample: Sample, source: EpisodeSource, shape: Shape | None = None) -> Sample:
    """A sample of rows with other episodes in their place, counted anew."""
    logging, reference = _tallied(source, shape or sample.logging.shape)
    return replace(
        sample,
        logging=_total(logging),
        reference=_total(reference) if reference else None,
        source=source,
    )


def _tallied(source: EpisodeSource | None, shape: Shape) -> list[list[Counts]]:
    tallies = source.map(partial(tally, shape)) if source else []
    return [[counts for part in tallies for counts in part[log]] for log in (0, 1)]


def _total(parts: Sequence[Counts]) -> Counts:
    return parts[0] if len(parts) == 1 else Counts.merge(parts)


def _only(reference: bool, batches: Iterator[Episodes]) -> Iterator[Episodes]:
    return (own for batch in batches if len(own := of_log(batch, reference)))
