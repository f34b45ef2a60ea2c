"""Bringing each episode's rows together, and each cluster's episodes."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.arrays import Flags, Ints
from perp_ope.data.tables.cells import text_bytes

UNIT_SQL = "min(cluster) OVER (PARTITION BY episode, reference)"
"""An episode's cluster. Rows that disagree stay together under it, so that they are noticed."""


def column(rows: pa.RecordBatch, name: str) -> np.typing.NDArray[Any]:
    """A column of numbers or flags."""
    values: np.typing.NDArray[Any] = rows[name].to_numpy(zero_copy_only=False)
    return values


def changes(values: pa.Array) -> Flags:
    """For each row but the first, whether it differs from the row before."""
    differs: Flags = pc.not_equal(values[1:], values[:-1]).to_numpy(zero_copy_only=False)
    return differs


def starts(rows: pa.RecordBatch) -> Ints:
    """Where each run of one episode's rows begins."""
    if "episode" not in rows.column_names:
        return np.arange(len(rows))
    return np.flatnonzero(np.append(True, changes(rows["episode"]) | changes(rows["reference"])))


def fingerprints(texts: pa.Array) -> Ints:
    """A 64-bit hash of each string, none of which is empty."""
    octets, bounds = text_bytes(texts)
    lengths = np.diff(bounds)
    weights = np.random.PCG64(0).random_raw(int(lengths.max())) | np.uint64(1)
    place = np.arange(len(octets), dtype=np.int32) - np.repeat(bounds[:-1], lengths)
    hashes: Ints = np.add.reduceat(weights.take(place) * octets, bounds[:-1]).view(np.int64)
    return hashes


def run_prints(rows: pa.RecordBatch) -> Ints:
    """A hash of the episode in each run. If none recurs, the rows are grouped already."""
    first = starts(rows)
    own: Ints = fingerprints(rows["episode"].take(first)) + column(rows, "reference")[first]
    return own


def recurs(prints: Ints) -> bool:
    """Whether any hash comes twice. The array is sorted in place."""
    prints.sort()
    return bool((prints[1:] == prints[:-1]).any())


def sort_key(names: Sequence[str]) -> list[str]:
    """The columns by which to sort rows that have these. `unit` stands for `UNIT_SQL`."""
    unit = ["unit" if "episode" in names else "cluster"] if "cluster" in names else []
    return unit + (["episode", "reference", "order"] if "episode" in names else [])


def sort_small(rows: pa.RecordBatch) -> pa.RecordBatch:
    """Group rows that fit in memory, keeping the order in which ids first occur."""
    keys = {
        name: rows[name].dictionary_encode().indices.to_numpy()
        for name in ("episode", "cluster")
        if name in rows.column_names
    }
    if "episode" in keys:
        keys["episode"] = episode = 2 * keys["episode"] + column(rows, "reference")
        if "cluster" in keys:
            unit = np.zeros(episode.max() + 1, dtype=np.int32)
            unit[episode] = keys["cluster"]
            keys["cluster"] = unit[episode]
    return rows.take(np.lexsort(list(keys.values())))


def whole_episodes(
    batches: Iterable[pa.RecordBatch], size: int, longest: float
) -> Iterator[pa.RecordBatch]:
    """Cut grouped rows anew, between episodes, into batches of about `size` rows.

    A run of more than `longest` rows is passed on unfinished, for it will be refused.
    """
    held: list[pa.RecordBatch] = []
    count = 0
    for batch in batches:
        if count >= size and (len(first := starts(batch)) > 1 or len(batch) > longest):
            cut = int(first[1]) if len(first) > 1 else len(batch)
            yield pa.concat_batches([*held, batch[:cut]])
            held, count, batch = [], 0, batch[cut:]
        held.append(batch)
        count += len(batch)
    if count:
        yield held[0] if len(held) == 1 else pa.concat_batches(held)
