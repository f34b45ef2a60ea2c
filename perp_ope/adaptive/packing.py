"""A checked answer as bytes that read back bit for bit, in a tenth of the time that JSON takes.

They are a JSON header, a NUL, and the arrays that the header lists. Under schema version 0001 an
answer was stored as `Answer.state()` alone, and those are still read. Robust mode's answers hold
their paths in place of counts.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perp_ope.adaptive.answer import Answer, metrics_in, path_columns, paths_of
from perp_ope.adaptive.serialize import dump_notices, dump_space, load_notices, load_space
from perp_ope.core.arrays import Floats, Ints
from perp_ope.core.counts import Counts, Shape
from perp_ope.core.moments import Moments
from perp_ope.diagnostics.dose_response import DoseSums
from perp_ope.diagnostics.markov import LagStatistics


def pack(answer: Answer) -> bytes:
    """Everything but its rows."""
    counts, memory = answer.counts, answer.memory
    arrays = [*map(_narrow, (counts.step, counts.state, counts.action, counts.next_state))]
    arrays += _thin(
        counts.count, counts.reward_sum, counts.reward_sq_sum, counts.reward_min, counts.reward_max
    )
    metrics = [] if answer.paths is None else metrics_in(answer.paths)
    if answer.paths is not None:
        lengths, cut, *codes, reward = path_columns(answer.paths)
        arrays = [_narrow(lengths), cut, *map(_narrow, codes), reward]
        arrays += [answer.paths.columns[key] for key in metrics]
    if memory is not None:
        tally = memory.tally
        arrays += [_narrow(tally.key)]
        arrays += _thin(tally.count, tally.sum, tally.squares, tally.low, tally.high)
        memory = replace(memory, tally=tally.select(np.zeros(len(tally.key), dtype=bool)))
    if answer.doses is not None:
        arrays += [_narrow(answer.doses.keys), answer.doses.sums.ravel()]
    header = {
        "shape": list(counts.shape),
        "memory": None if memory is None else memory.state(),
        "from_rows": answer.from_rows,
        "notices": dump_notices(answer.notices),
        "paths": answer.paths is not None,
        "space": answer.space and dump_space(answer.space),
        "doses": answer.doses and answer.doses.sums.shape,
        "arrays": [[array.dtype.str, len(array)] for array in arrays],
    } | ({"metrics": metrics} if metrics else {})
    return b"".join([json.dumps(header).encode(), b"\0", *(array.tobytes() for array in arrays)])


def unpack(packed: bytes) -> Answer:
    """The inverse of `pack`."""
    text, separator, content = packed.partition(b"\0")
    header = json.loads(text)
    if not separator:
        return Answer.from_state(header)
    arrays = _arrays(content, header["arrays"])
    if header.get("paths"):
        paths, space = paths_of(*islice(arrays, 6)), header["space"] and load_space(header["space"])
        metrics = dict(zip(header.get("metrics", ()), arrays, strict=True))
        paths = replace(paths, columns={**paths.columns, **metrics})
        counts, notices = paths.counts(Shape(*header["shape"])), load_notices(header["notices"])
        return Answer(counts, None, True, notices, paths=paths, space=space)
    step, state, action, after = (next(arrays).astype(np.int32) for _ in range(4))
    counts = Counts(Shape(*header["shape"]), step, state, action, after, *_fill(arrays))
    memory = None
    if header["memory"] is not None:
        tally = Moments(next(arrays).astype(np.int64), *_fill(arrays))
        memory = replace(LagStatistics.from_state(header["memory"]), tally=tally)
    doses = None
    if header.get("doses"):
        doses = DoseSums(next(arrays).astype(np.int64), next(arrays).reshape(header["doses"]))
    return Answer(counts, memory, header["from_rows"], load_notices(header["notices"]), doses=doses)


def _arrays(content: bytes, listed: list[tuple[str, int]]) -> Iterator[NDArray[Any]]:
    offset = 0
    for kind, length in listed:
        array = np.frombuffer(content, kind, length, offset)
        offset += array.nbytes
        yield array


def _narrow(codes: Ints) -> NDArray[Any]:
    """In the smallest signed type that holds them."""
    return codes.astype(np.min_scalar_type(-1 - int(np.abs(codes).max(initial=0))))


def _of_one_row(total: Floats) -> Floats:
    """The count, sum, sum of squares, least and most of entries that each hold one reward."""
    return np.array([np.ones(len(total)), total, total * total, total, total])


def _thin(
    count: Floats, total: Floats, squares: Floats, low: Floats, high: Floats
) -> list[NDArray[Any]]:
    """Most entries hold one reward, which says it all. Only the others are given in full."""
    figures = np.array([count, total, squares, low, high], dtype=np.float64)
    others = (figures.view(np.int64) != _of_one_row(figures[1]).view(np.int64)).any(axis=0)
    return [others, figures[1, ~others], figures[:, others].ravel()]


def _fill(arrays: Iterator[NDArray[Any]]) -> Floats:
    """The inverse of `_thin`."""
    others = next(arrays)
    figures = np.empty((5, len(others)))
    figures[:, ~others] = _of_one_row(next(arrays))
    figures[:, others] = next(arrays).reshape(5, -1)
    return figures
