"""A bounded sample of a log's rows, with the columns that were given no role."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.arrays import Flags, Floats, Ints
from perp_ope.core.moments import distinct
from perp_ope.data.engines.spark_tables import SparkTable, as_frame, refusing
from perp_ope.data.logs.decode import ReadPlan
from perp_ope.data.logs.filtering import stored
from perp_ope.data.logs.grouping import fingerprints
from perp_ope.data.logs.layout import Layout
from perp_ope.data.logs.unused.column import LoggedColumn
from perp_ope.data.scratch import in_threads
from perp_ope.data.tables.cells import plain
from perp_ope.data.tables.table import Block, Chunk, Table, heading
from perp_ope.errors import InputError
from perp_ope.tuning import TUNING

LEVEL = 0.001
"""The chance, at most, that one kind of test takes any harmless column for a suspect."""

_SKIMMED_BLOCKS = 8
_WIDE = 25
"""Past so many unused columns, fewer rows are kept."""
_PROSE_BYTES = 500
_DRAWS = 1 << 24
_MIXER = 0x2545F4914F6CDD1D
"""An odd multiplier, so that ids which run in sequence are drawn as if at random."""
_Key = tuple[str, str]
"""`role`, `state` or `unused`, and which one."""


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Rows in the order of the files. Unless it is `skimmed`, it is a fair draw of episodes."""

    plan: ReadPlan
    roles: Mapping[str, LoggedColumn]
    states: Sequence[LoggedColumn]
    unused: Sequence[LoggedColumn]
    given_as_reference: Flags
    share: float
    """The part of the log's rows that it holds."""
    skimmed: bool
    """Whether blocks were passed over, so that the order of the files can mislead."""

    def __len__(self) -> int:
        return len(self.given_as_reference)

    def clustered_by(self, column: LoggedColumn) -> "Excerpt":
        """As if that column had been named as the cluster."""
        return replace(self, roles={**self.roles, "cluster": column})

    @property
    def action(self) -> Ints:
        """Each row's action."""
        return self.roles["action"].codes

    @cached_property
    def reward(self) -> Floats:
        """Each row's reward, or NaN."""
        found = self.roles["reward"].numbers
        return np.full(len(self), np.nan) if found is None else found

    @cached_property
    def stratum(self) -> Ints:
        """Each row's log and state: all that its action may rightly depend on."""
        codes = self.given_as_reference.astype(np.intp)
        for name, column in zip(self.plan.state_columns, self.states, strict=False):
            edges, values = self.plan.edges(name), column.codes
            if edges and column.numbers is not None:
                values = np.searchsorted(edges, column.numbers, side="right")
            codes = crossed(codes, values)
        return codes

    @cached_property
    def episode(self) -> Ints:
        """Each row's episode."""
        if "episode" not in self.roles:
            return np.arange(len(self))
        codes = crossed(self.given_as_reference.astype(np.intp), self.roles["episode"].codes)
        return crossed(codes, self.roles["arm"].codes) if "arm" in self.roles else codes

    @cached_property
    def ends(self) -> tuple[Ints, Ints]:
        """Each episode's first row, and its last."""
        clock: Floats | None = None
        if step := self.roles.get("step"):
            clock = step.times if step.numbers is None else step.numbers
        rows = np.lexsort([np.arange(len(self)) if clock is None else clock, self.episode])
        lengths = np.bincount(self.episode)
        return rows[np.cumsum(lengths) - lengths], rows[np.cumsum(lengths) - 1]

    @cached_property
    def starts(self) -> Ints:
        """The first row of each episode of the logging log, in an order that means nothing."""
        first = self.ends[0]
        return np.random.default_rng(0).permutation(first[~self.given_as_reference[first]])

    @cached_property
    def draws(self) -> Ints:
        """Of the `starts`, one from each cluster: rows whose actions should be independent."""
        if "cluster" not in self.roles:
            return self.starts
        clusters = self.roles["cluster"].codes[self.starts]
        return self.starts[np.sort(np.unique(clusters, return_index=True)[1])]

    @cached_property
    def assignments(self) -> list[tuple[str, LoggedColumn, Ints]]:
        """What was drawn at random, its column, and the strata within which its chances hold."""
        if (assigned := self.roles.get("assigned")) is not None:
            return [("arm", assigned, self.stratum)]
        if (arm := self.roles.get("arm")) is None:
            return [("action", self.roles["action"], self.stratum)]
        within = crossed(self.stratum, arm.codes)
        return [("arm", arm, self.stratum), ("action", self.roles["action"], within)]


def crossed(one: Ints, other: Ints) -> Ints:
    """A code from 0 for each pair of codes that occurs."""
    return distinct(one * (int(other.max(initial=0)) + 1) + other)[1]


def read_excerpt(
    jobs: Sequence[tuple[Table, Layout, int]],
    plan: ReadPlan,
    names: Sequence[str],
    *,
    by_episode: bool,
    skim: bool,
) -> Excerpt | None:
    """About `TUNING.excerpt_rows` rows of tables with so many each, and their columns `names`.

    With `skim`, only a few blocks spread over the log are parsed. An unreadable column is left out.
    """
    try:
        return _Reader(jobs, plan, names, by_episode, skim).excerpt()
    except InputError:
        readable = [name for name in names if all(_is_readable(job, name) for job in jobs)]
    with suppress(InputError):
        return _Reader(jobs, plan, readable, by_episode, skim).excerpt()
    return None


def _is_readable(job: tuple[Table, Layout, int], name: str) -> bool:
    table = job[0]
    wanted = [index for index, own in enumerate(table.columns) if heading(own) == heading(name)]
    try:
        for block in table.blocks(wanted) if wanted and not _on_spark(table) else ():
            block.parse()
            break
    except InputError:
        return False
    return True


class _Reader:
    def __init__(
        self,
        jobs: Sequence[tuple[Table, Layout, int]],
        plan: ReadPlan,
        names: Sequence[str],
        by_episode: bool,
        skim: bool,
    ) -> None:
        self.jobs, self.plan, self.by_episode, self.skim = jobs, plan, by_episode, skim
        self.names = set(map(heading, names))
        self.rows = sum(rows for _, _, rows in jobs)
        self.block_rows, self.credit, self.skimmed = 0, 0.0, False
        self.headers: dict[_Key, tuple[Table, str]] = {}

    def excerpt(self) -> Excerpt | None:
        parts = [
            (layout.reference, cells)
            for table, layout, rows in self.jobs
            for cells in self._parts(table, layout, rows)
            if len(cells["role", "action"])
        ]
        if not parts:
            return None
        sizes = [len(cells["role", "action"]) for _, cells in parts]
        columns = {}
        for key, (table, name) in self.headers.items():
            texts = [
                cells.get(key, pa.nulls(size, pa.string()))
                for (_, cells), size in zip(parts, sizes, strict=True)
            ]
            columns[key] = LoggedColumn.of(table, name, pa.concat_arrays(texts))
        return Excerpt(
            self.plan,
            {name: column for (kind, name), column in columns.items() if kind == "role"},
            [column for (kind, _), column in columns.items() if kind == "state"],
            [column for (kind, _), column in columns.items() if kind == "unused"],
            np.repeat([reference for reference, _ in parts], sizes),
            sum(sizes) / self.rows,
            self.skimmed,
        )

    def _parts(self, table: Table, layout: Layout, rows: int) -> Iterable[dict[_Key, pa.Array]]:
        places = {("role", role): index for role, index in layout.roles.items()}
        places |= {("state", str(place)): index for place, index in enumerate(layout.states)}
        for index, name in enumerate(table.columns):
            if heading(name) in self.names:
                places["unused", heading(name)] = index
        for key, index in places.items():
            self.headers.setdefault(key, (table, table.columns[index]))
        wanted = sorted(set(places.values()))
        unit = layout.roles.get("episode") if self.by_episode else None
        share = TUNING.excerpt_rows / self.rows / max(len(self.names) / _WIDE, 1)
        if _on_spark(table):
            blocks, share = _spark_blocks(table, wanted, unit, share), 1.0
        elif self.skim:
            chunks = self._skim(table.blocks(wanted), rows)
            return [_thinned(places, unit, share / self._parsed_share, chunk) for chunk in chunks]
        else:
            blocks = table.blocks(wanted)
        thin = partial(_thinned, places, unit, share)
        return in_threads(lambda block: thin(block.parse()), blocks)

    @property
    def _parsed_share(self) -> float:
        return min(max(4 * TUNING.excerpt_rows, _SKIMMED_BLOCKS * self.block_rows) / self.rows, 1.0)

    def _skim(self, blocks: Iterator[Block], rows: int) -> Iterator[Chunk]:
        """Each block that is passed over earns credit, and each that is parsed spends it."""
        for block in blocks:
            if self.credit < 0:
                self.credit += min(self.block_rows, rows) * self._parsed_share
                self.skimmed = True
                continue
            chunk = block.parse()
            self.block_rows = max(self.block_rows, len(chunk))
            self.credit -= len(chunk) * (1 - self._parsed_share)
            yield chunk


def _thinned(
    places: Mapping[_Key, int], unit: int | None, share: float, chunk: Chunk
) -> dict[_Key, pa.Array]:
    """A share of the rows as text, drawn by a hash of the column `unit` if there is one."""
    if share < 1 and len(chunk):
        if unit is None:
            draws = np.random.default_rng(int(chunk.lines[0])).integers(_DRAWS, size=len(chunk))
        else:
            draws = fingerprints(pc.utf8_lpad(_text(chunk, unit).fill_null(""), 1))
            draws = (draws ^ (draws >> 29)) * _MIXER >> 40 & (_DRAWS - 1)
        chunk = chunk.select(np.flatnonzero(draws < share * _DRAWS))
    texts = {key: _text(chunk, index) for key, index in places.items()}
    return {
        key: pa.nulls(len(chunk), pa.string())
        if key[0] == "unused" and cells.nbytes > _PROSE_BYTES * len(chunk)
        else cells
        for key, cells in texts.items()
    }


def _text(chunk: Chunk, column: int) -> pa.Array:
    cells = chunk.cells[column]
    with suppress(InputError, pa.ArrowException):
        if pa.types.is_list(cells.type) or pa.types.is_large_list(cells.type):
            return pc.binary_join(cells.cast(pa.list_(pa.string())), "|")
        return plain(chunk, column).cast(pa.string())
    return pa.nulls(len(chunk), pa.string())


def _on_spark(table: Table) -> bool:
    return isinstance(stored(table), SparkTable)


def _spark_blocks(
    table: Any, wanted: Sequence[int], unit: int | None, share: float
) -> Iterator[Block]:
    """The draw is made on the cluster, so that only a bounded number of rows reach the driver."""
    from pyspark.sql import functions as sql

    inner: Any = stored(table)
    sources = wanted if inner is table else table.sources(wanted)
    keys = [] if unit is None else [unit] if inner is table else table.sources([unit])
    draw = sql.pmod(sql.xxhash64(*map(str, keys or ["line"])), sql.lit(_DRAWS))
    with refusing(f"Spark could not read {table.origin.name}", "Correct the data or the query."):
        drawn = inner.select(sources).where(draw < share * _DRAWS)
        rows = drawn.limit(4 * TUNING.excerpt_rows).toArrow()
    fetched = as_frame(table.origin, inner.columns, table.reading, rows, np.arange(len(rows)))
    if inner is not table:
        view = copy(table)
        view.inner, fetched = fetched, view
    return fetched.blocks(wanted)
