"""What a platform sends back, checked and reduced to sums that merge."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial, reduce
from operator import add
from typing import Any

from perp_ope.adaptive.serialize import (
    dump_counts,
    dump_notices,
    dump_space,
    load_counts,
    load_notices,
    load_space,
)
from perp_ope.core.counts import CUT_OFF, Counts, Shape
from perp_ope.core.episodes import Episodes
from perp_ope.core.labels import Space
from perp_ope.data.reader import read_logs
from perp_ope.data.sources import Source
from perp_ope.diagnostics.markov import LagStatistics
from perp_ope.errors import InputError, placed
from perp_ope.limits import Limits
from perp_ope.notices import Notice
from perp_ope.options.reading import ReadOptions


@dataclass(frozen=True, eq=False)
class Answer:
    """Some episodes. `memory` has the sums for `not_markov`, where any came as rows."""

    counts: Counts
    memory: LagStatistics | None
    from_rows: bool
    notices: tuple[Notice, ...] = ()
    """What the reader had to assume: the first of each code."""
    rows: Sequence[Episodes] = ()
    """The coded rows, where they were asked for. They are neither merged nor stored."""

    @property
    def episodes(self) -> int:
        """How many episodes there are."""
        return self.counts.episodes

    @property
    def cut_off(self) -> bool:
        """Whether any episode was cut off."""
        return bool((self.counts.next_state == CUT_OFF).any())

    @classmethod
    def merge(cls, parts: Sequence["Answer"]) -> "Answer":
        """Several answers as one."""
        memories = [part.memory for part in parts if part.memory is not None]
        return cls(
            Counts.merge([part.counts for part in parts]),
            LagStatistics.sum_of(memories) if memories else None,
            all(part.from_rows for part in parts),
            tuple({n.code: n for part in reversed(parts) for n in part.notices}.values()),
        )

    def state(self) -> dict[str, Any]:
        """As strict JSON."""
        return {
            "shape": list(self.counts.shape),
            "counts": dump_counts(self.counts),
            "memory": None if self.memory is None else self.memory.state(),
            "from_rows": self.from_rows,
            "notices": dump_notices(self.notices),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Answer":
        """The inverse of `state`."""
        memory = None if state["memory"] is None else LagStatistics.from_state(state["memory"])
        counts = load_counts(Shape(*state["shape"]), state["counts"])
        return cls(counts, memory, state["from_rows"], load_notices(state["notices"]))


@dataclass(frozen=True)
class AnswerReader:
    """All that is needed to check an answer, without the experiment itself."""

    space: Space
    horizon: int
    reward_range: tuple[float, float]
    return_range: tuple[float, float] | None
    limits: Limits

    def read(self, source: Source, *, keep_rows: bool = False) -> Answer:
        """Check log rows or counts, or raise `InputError`."""
        try:
            return self._read(source, keep_rows)
        except InputError as error:
            # The reader's advice is for a log, whose options can still be changed.
            if error.option is None:
                raise
            columns = ", ".join(["episode", "step", *self.space.state_columns, "action", "reward"])
            raise placed(
                error,
                after=f" An experiment's options are fixed, so here the rows must change: a log "
                f"has the columns {columns}.",
            ) from None

    def _read(self, source: Source, keep_rows: bool) -> Answer:
        options = ReadOptions(
            state=self.space.state_columns,
            propensity="",
            horizon=self.horizon,
            reward_range=self.reward_range,
            return_range=self.return_range,
            limits=self.limits,
        )
        with read_logs(source, options=options, space=self.space) as logs:
            counts, episodes = logs.sample.logging, logs.sample.source
            notices = tuple(notice for notice in logs.notices if notice.code != "one_step")
            if self.horizon > 1 and notices != logs.notices:
                raise InputError(
                    f"The rows have no episode column, though an episode has up to {self.horizon} "
                    "steps. Add the columns episode and step."
                )
            if episodes is None:
                return Answer(counts, None, False, notices)
            parts = episodes.map(partial(_summarise, counts.shape, keep_rows))
        memory = reduce(add, (memory for memories, _ in parts for memory in memories))
        return Answer(counts, memory, True, notices, [batch for _, kept in parts for batch in kept])

    def state(self) -> dict[str, Any]:
        """As strict JSON."""
        return vars(self) | {"space": dump_space(self.space), "limits": asdict(self.limits)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "AnswerReader":
        """The inverse of `state`."""
        return cls(
            load_space(state["space"]),
            state["horizon"],
            tuple(state["reward_range"]),
            state["return_range"] and tuple(state["return_range"]),
            Limits(**state["limits"]),
        )


def _summarise(
    shape: Shape, keep: bool, batches: Iterator[Episodes]
) -> tuple[list[LagStatistics], list[Episodes]]:
    memories: list[LagStatistics] = []
    kept = []
    for batch in batches:
        memories = [reduce(add, memories, LagStatistics.of(batch, shape))]
        if keep:
            kept.append(batch)
    return memories, kept
