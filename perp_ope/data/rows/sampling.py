"""Each log's episodes and counts, put together as one sample."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from perp_ope.data.rows.layout import Layout
from perp_ope.data.rows.tally import of_log, tally
from perp_ope.mdp.counts import Counts, Shape
from perp_ope.mdp.episodes import Episodes, EpisodeSource, Sample

T = TypeVar("T")


def sample_of(
    source: EpisodeSource | None,
    counted: Sequence[Sequence[Counts]],
    shape: Shape,
    layouts: Sequence[Layout],
) -> Sample:
    """Add the rows to what came `counted` for each log. A log that has both keeps only counts."""
    tallies = source.map(partial(tally, shape)) if source else []
    tallied = [[counts for part in tallies for counts in part[log]] for log in (0, 1)]
    logging, reference = ([*rows, *sums] for rows, sums in zip(tallied, counted, strict=True))
    as_rows = [bool(rows) and not sums for rows, sums in zip(tallied, counted, strict=True)]
    if source and as_rows != list(map(bool, tallied)):
        source = _OneLog(source, as_rows[1]) if any(as_rows) else None
    return Sample(
        _total(logging),
        _total(reference) if reference else None,
        source,
        logging_rows=as_rows[0],
        reference_rows=as_rows[1],
        propensities=as_rows[0] and any("propensity" in layout.roles for layout in layouts),
        clustered=any("cluster" in layout.roles for layout in layouts),
    )


def _total(parts: Sequence[Counts]) -> Counts:
    return parts[0] if len(parts) == 1 else Counts.merge(parts)


@dataclass(frozen=True)
class _OneLog:
    source: EpisodeSource
    reference: bool

    def map(self, summarise: Callable[[Iterator[Episodes]], T]) -> Sequence[T]:
        return self.source.map(partial(_only, summarise, self.reference))


def _only(
    summarise: Callable[[Iterator[Episodes]], T], reference: bool, batches: Iterator[Episodes]
) -> T:
    return summarise(own for batch in batches if len(own := of_log(batch, reference)))
