"""Logs that come already reduced to counts."""

import numpy as np
import pyarrow as pa

from perp_ope.core.arrays import Flags, Floats, Ints, group, ratio, total
from perp_ope.core.counts import CUT_OFF, ENDED, Counts, Shape
from perp_ope.core.labels import EXACT_FLOATS, Space
from perp_ope.data.logs.decode import BlockLabels, DecodedBlock, ReadPlan, common_columns, states
from perp_ope.data.logs.episodes import Extent, Setting, outside
from perp_ope.data.logs.grouping import column
from perp_ope.data.logs.layout import Layout
from perp_ope.data.tables import cells
from perp_ope.data.tables.numerals import numbers
from perp_ope.data.tables.table import Chunk
from perp_ope.errors import InputError, LimitError, mention

_ROUNDING = 1e-4
"""The relative error allowed in sums, which may have been saved with few digits."""
_CODES = ("step", "state", "action", "next_state")
_SUMS = ("count", "reward_sum", "reward_sq_sum", "reward_min", "reward_max")


def decode_counts(chunk: Chunk, layout: Layout, plan: ReadPlan) -> DecodedBlock:
    """A block of counts, with steps from 0."""
    seen, columns = common_columns(chunk, layout, plan)
    if not plan.state_columns and plan.options.state is None:
        _check_stateless(chunk, layout.states[0])
    seen.states, columns["state"] = states(chunk, layout.states, plan, seen)
    columns["next_state"] = _next_states(chunk, layout, plan, seen)
    columns["step"] = _steps(chunk, layout.roles["step"], plan)
    sums = _sums(chunk, layout, plan)
    rows = pa.record_batch(columns | dict(zip(_SUMS, sums, strict=True)))
    seen.rows = int(np.count_nonzero(sums[0]))
    seen.reference_rows = int(np.count_nonzero(sums[0][columns["reference"]]))
    return DecodedBlock(rows if sums[0].all() else rows.filter(sums[0] > 0), seen)


def extent_of(rows: pa.RecordBatch, horizon: int | None) -> Extent:
    """How far the counts reach."""
    step = column(rows, "step")
    left_out = int(column(rows, "count")[step >= horizon].sum()) if horizon else 0
    return Extent(int(step.max()) + 1, left_out, {})


def to_counts(rows: pa.RecordBatch, shape: Shape, space: Space, setting: Setting) -> Counts:
    """One log's counts up to the horizon, which must account for every episode."""
    _check_returns(rows, setting)
    if (within := column(rows, "step") < shape.horizon).sum() < len(rows):
        rows = rows.filter(within)
    step, state, action, next_state = (column(rows, name) for name in _CODES)
    last = step == shape.horizon - 1
    trimmed = setting.plan.options.horizon and not setting.plan.space
    next_state = np.where(last & (trimmed or next_state == CUT_OFF), ENDED, next_state)
    _check_flow(rows, next_state, space, setting)
    return Counts.of(shape, step, state, action, next_state, *(column(rows, n) for n in _SUMS))


def _check_returns(rows: pa.RecordBatch, setting: Setting) -> None:
    """Counts show the mean return of all episodes, and of each kind that has only one step."""
    if not (bounds := setting.plan.options.return_range):
        return
    step, after, count, earned = (
        column(rows, name) for name in ("step", "next_state", "count", "reward_sum")
    )
    if (horizon := setting.plan.options.horizon) and step.max() >= horizon:
        return
    single = np.flatnonzero((step == 0) & (after == ENDED))
    means = earned[single] / count[single]
    if not (after == CUT_OFF).any() and (episodes := count[step == 0].sum()):
        single, means = (
            np.append(single, earned.argmax()),
            np.append(means, earned.sum() / episodes),
        )
    slack = _ROUNDING * max(map(abs, bounds))
    if (wrong := outside(means, (bounds[0] - slack, bounds[1] + slack))).any():
        raise InputError(
            f"{setting.at(rows, single[wrong.argmax()], 'reward_sum')}: episodes such as these "
            f"earn {means[wrong.argmax()]:g} on average, outside the return range {bounds[0]:g} "
            f"to {bounds[1]:g}. Correct the counts, or widen {mention('return_range')}."
        )


def _check_flow(rows: pa.RecordBatch, next_state: Ints, space: Space, setting: Setting) -> None:
    """As many episodes must leave a state as the step before sent there."""
    step, count, size = (
        column(rows, "step").astype(np.int64),
        column(rows, "count"),
        len(space.states),
    )
    leaving, arriving = np.flatnonzero(step > 0), np.flatnonzero(next_state >= 0)
    named = np.concatenate([leaving, arriving])
    places = np.concatenate(
        [(step * size + column(rows, "state"))[leaving], ((step + 1) * size + next_state)[arriving]]
    )
    keys, index = group(places, (int(step.max(initial=0)) + 2) * size)
    left = total(index[: len(leaving)], count[leaving], len(keys))
    arrived = total(index[len(leaving) :], count[arriving], len(keys))
    if (wrong := np.abs(left - arrived) > 1e-13 * left).any():
        at = wrong.argmax()
        later, state = divmod(int(keys[at]), size)
        raise InputError(
            f"{setting.at(rows, named[np.argmax(index == at)], 'count')}: {arrived[at]:,.0f} "
            f"episodes go from step {later} to {space.describe(state)}, but step {later + 1} has "
            f"{left[at]:,.0f} rows there. Count whole episodes, with next_state empty on each "
            "one's last row."
        )


def _refuse(chunk: Chunk, column: int, wrong: Flags, problem: str) -> None:
    if wrong.any():
        row = wrong.argmax()
        raise chunk.fault(row, column, problem.format(chunk.cells[column][int(row)].as_py()))


def _check_stateless(chunk: Chunk, column: int) -> None:
    problem = "these counts have states, and the other log has no state column. Give it one."
    _refuse(chunk, column, cells.labels(chunk, column).codes > 0, problem)


def _steps(chunk: Chunk, column: int, plan: ReadPlan) -> Ints:
    step, horizon = numbers(chunk, column), plan.options.horizon
    problem = "{} is not a step of counts. Number them 1, 2, 3, ..., whatever the log does."
    _refuse(chunk, column, (step < 1) | (step % 1 != 0), problem)
    if plan.space and horizon:
        problem = f"step {{}} is beyond the horizon of {horizon}. End episodes there."
        _refuse(chunk, column, step > horizon, problem)
    if not horizon and step.max() > (limit := plan.options.limits.horizon):
        problem = (
            f"step {step.max():.0f} is beyond the limit of {limit:,} steps. Correct it, give a "
            f"{mention('horizon')}, or raise the limit `horizon`."
        )
        raise chunk.fault(step.argmax(), column, problem, LimitError)
    return (np.minimum(step, 2**30) - 1).astype(np.int32)


def _next_states(chunk: Chunk, layout: Layout, plan: ReadPlan, seen: BlockLabels) -> Ints:
    """Codes that go on from those of the states, and the marks of episodes that stop."""
    found = [cells.coded(chunk, column) for column in layout.next_states]
    blank = [np.array([not text for text in part.labels])[part.codes] for part in found]
    stops = np.logical_and.reduce(blank)
    codes = np.full(len(chunk), ENDED, dtype=np.int32)
    if len(going := np.flatnonzero(~stops)):
        following, own = states(chunk.select(going), layout.next_states, plan, seen)
        codes[going] = own + len(seen.states)
        seen.states += following
    if (column := layout.roles.get("done")) is not None:
        done = cells.flags(chunk, column)
        problem = "it is done, yet has a next state. Leave next_state empty where episodes end."
        _refuse(chunk, column, (done == 1) & ~stops, problem)
        codes[stops & (done == 0)] = CUT_OFF
    return codes


def _sums(chunk: Chunk, layout: Layout, plan: ReadPlan) -> list[Floats]:
    """The count, sum, sum of squares, least and most, which some rewards must be able to give."""
    roles = layout.roles
    count, earned, squares = (numbers(chunk, roles[name]) for name in _SUMS[:3])

    def refuse(role: str, wrong: Flags, problem: str) -> None:
        _refuse(chunk, roles[role], wrong, problem)

    whole = (count >= 0) & (count % 1 == 0) & (count <= EXACT_FLOATS)
    refuse("count", ~whole, "{} is not a number of rows. Give a whole number from 0 up.")
    refuse("count", (count == 0) & ((earned != 0) | (squares != 0)), "no rows earn no reward.")
    mean, power = ratio(earned, count), ratio(squares, count)
    slack = _ROUNDING * np.maximum(power, mean * mean)
    problem = "{} is below reward_sum² / count, which no rewards give. Sum each reward's square."
    refuse("reward_sq_sum", power < mean * mean - slack, problem)
    variance = np.maximum(power - mean * mean, 0)
    low, high = _least_range(count, mean, power)
    if bounds := plan.options.reward_range:
        room = (bounds[1] - mean) * (mean - bounds[0])
        beyond = f"the reward range {bounds[0]:g} to {bounds[1]:g}. Correct it, or widen "
        beyond += f"{mention('reward_range')}."
        wrong = (count > 0) & outside(mean, bounds)
        refuse("reward_sum", wrong, f"{{}} needs rewards outside {beyond}")
        wrong = (count > 0) & (variance > np.maximum(room, 0) + slack)
        refuse("reward_sq_sum", wrong, f"{{}} needs rewards outside {beyond}")
        low, high = np.clip(low, *bounds), np.clip(high, *bounds)
    ends = {"reward_min": (low, 1), "reward_max": (high, -1)}
    for role, (values, sign) in ends.items():
        if role in roles:
            stated = numbers(chunk, roles[role], np.nan)
            wrong = (count > 0) & (sign * (stated - mean) > _ROUNDING * np.sqrt(power))
            refuse(role, wrong, "{} is on the wrong side of the mean reward. Correct it.")
            if bounds:
                refuse(role, (count > 0) & outside(stated, bounds), f"{{}} is outside {beyond}")
            np.copyto(values, stated, where=~np.isnan(stated))
    return [count, earned, squares, low, high]


def _least_range(count: Floats, mean: Floats, power: Floats) -> tuple[Floats, Floats]:
    """The least and the most reward, as far as the sums show them.

    Where the sums are those of rewards that are 0 or one amount, it is those two. Otherwise it is
    the narrowest range with that variance, kept above 0 where every mean is.
    """
    variance = power - mean * mean
    spread = np.sqrt(np.where(variance > 1e-14 * mean * mean, variance, 0))
    amount = ratio(power, mean)
    paid = ratio(count * mean, amount)
    two_valued = (spread > 0) & (paid > 0.5) & (np.abs(paid - paid.round()) < 1e-9 * paid)
    two_valued &= paid.round() < count
    low = mean - spread
    if (mean >= 0).all():
        low = np.where(mean > 0, np.maximum(low, 0), low)
    return (
        np.where(two_valued, np.minimum(amount, 0), low),
        np.where(two_valued, np.maximum(amount, 0), low + 2 * spread),
    )
