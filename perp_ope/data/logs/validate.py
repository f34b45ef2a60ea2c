"""Checks of whole logs: their first step, their shape, and data that is given twice."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from perp_ope.core.counts import Shape
from perp_ope.core.labels import Space
from perp_ope.data.logs.decode import ReadPlan
from perp_ope.data.logs.episodes import Extent
from perp_ope.data.sources import NamedFile
from perp_ope.errors import InputError, LimitError, mention
from perp_ope.notices import Notice


def first_step(extents: Sequence[Extent], plan: ReadPlan) -> int | None:
    """The one number that every episode's steps count from."""
    times: Counter[int] = Counter()
    example: dict[int, str] = {}
    for extent in extents:
        for step, (count, named) in extent.first_steps.items():
            times[step] += count
            example.setdefault(step, named)
    if not times:
        return None
    usual, *others = sorted(times, key=lambda step: (-times[step], step))
    if others:
        raise InputError(
            f"{example[others[0]]} begins at step {others[0]}, but others begin at step {usual} "
            f"({example[usual]}). Add the missing rows, or number the steps of every episode, in "
            "both logs, from the same first number."
            + (f" {mention('arm')} must mark whole episodes." if plan.options.arm else "")
        )
    if plan.space and usual not in (0, 1):
        raise InputError(
            f"{example[usual]} begins at step {usual}. Send whole episodes, with steps from 1."
        )
    return usual


def shape_of(extents: Sequence[Extent], space: Space, plan: ReadPlan) -> Shape:
    """The shape that both logs share."""
    options, longest = plan.options, max((extent.longest for extent in extents), default=1)
    horizon = options.horizon or longest + plan.open_ended
    shape = Shape(horizon, len(space.states), len(space.actions))
    if horizon * shape.states > options.limits.table or shape.transitions >= 2**63:
        raise LimitError(
            f"{horizon:,} steps × {shape.states:,} states is beyond the limit of "
            f"{options.limits.table:,}. Give a shorter {mention('horizon')} or fewer states, or "
            "raise the limit `table`."
        )
    return shape


def extent_notices(extents: Sequence[Extent], horizon: int) -> Iterator[Notice]:
    """The rows that the horizon leaves out, and the first of each doubt that a batch raised."""
    if left_out := sum(extent.left_out for extent in extents):
        yield Notice(
            "horizon_shortened",
            f"The horizon of {horizon} leaves out {left_out:,} rows at later steps, and what they "
            f"earned. Leave out {mention('horizon')} to count them.",
        )
    yield from {n.code: n for extent in reversed(extents) for n in extent.notices}.values()


def same_parts(one: Sequence[tuple[str, Any]], other: Sequence[tuple[str, Any]]) -> bool:
    """Whether two logs are the very same files or objects."""
    return [_identity(part) for _, part in one] == [_identity(part) for _, part in other]


def check_given_once(parts: Sequence[tuple[str, Any]]) -> None:
    """Refuse the same file, or the same object, under any two names."""
    _refuse((name, _identity(part)) for name, part in parts)


def check_no_copies(parts: Sequence[tuple[str, Any]]) -> None:
    """Refuse two files with the same bytes, in folders that add the same columns."""
    by_size = defaultdict(list)
    for name, part in parts:
        if isinstance(part, NamedFile):
            by_size[part.path.stat().st_size, str(part.partition or {})].append((name, part))
    for files in by_size.values():
        if len(files) > 1:
            _refuse((name, _digest(file)) for name, file in files)


def _refuse(keyed: Iterable[tuple[str, Hashable]]) -> None:
    seen: dict[Hashable, str] = {}
    for name, key in keyed:
        if key in seen:
            raise InputError(
                f"The same data is given twice, as {seen[key]} and as {name}, so its rows would "
                "count twice. Give it once."
            )
        seen[key] = name


def _identity(part: Any) -> Hashable:
    if isinstance(part, NamedFile):
        return part.path.resolve()
    return part if isinstance(part, str) else id(part)


def _digest(file: NamedFile) -> bytes:
    with file.path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").digest()
