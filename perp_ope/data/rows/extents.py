"""What can be judged only of whole logs: their first step, their shape, and what was left out."""

from collections import Counter
from collections.abc import Iterator, Sequence

from perp_ope.data.labels import Space
from perp_ope.data.rows.pairing import Extent
from perp_ope.data.rows.pieces import Plan
from perp_ope.errors import InputError, LimitError, Notice
from perp_ope.mdp.counts import Shape


def first_step(extents: Sequence[Extent], plan: Plan) -> int | None:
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
            + (" --arm must mark whole episodes." if plan.options.arm else "")
        )
    if plan.space and usual not in (0, 1):
        raise InputError(
            f"{example[usual]} begins at step {usual}. Send whole episodes, with steps from 1."
        )
    return usual


def shape_of(extents: Sequence[Extent], space: Space, plan: Plan) -> Shape:
    """The shape that both logs share."""
    options, longest = plan.options, max((extent.longest for extent in extents), default=1)
    horizon = options.horizon or longest + plan.open_ended
    shape = Shape(horizon, len(space.states), len(space.actions))
    if horizon * shape.states > options.limits.table or shape.transitions >= 2**63:
        raise LimitError(
            f"{horizon:,} steps × {shape.states:,} states is beyond the limit of "
            f"{options.limits.table:,}. Give a shorter --horizon or fewer states, or raise the "
            "limit `table`."
        )
    return shape


def notices(extents: Sequence[Extent], horizon: int) -> Iterator[Notice]:
    """The rows that the horizon leaves out, and the first of each doubt that a batch raised."""
    if left_out := sum(extent.left_out for extent in extents):
        yield Notice(
            "horizon_shortened",
            f"The horizon of {horizon} leaves out {left_out:,} rows at later steps, and what they "
            "earned. Leave out --horizon to count them.",
        )
    yield from {n.code: n for extent in reversed(extents) for n in extent.notices}.values()
