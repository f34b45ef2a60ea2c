"""Stored episodes as log rows, in the order in which they began."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from pydantic_core import from_json
from sqlalchemy import Connection, select

from perp_service.live import store
from perp_service.live.assignment import Labels
from perp_service.storage.schema import live_episodes

Cause = Literal["paused", "late", "missing_step", "wrong_action", "out_of_range"]
_ROUNDING = 1e-9


class Move(NamedTuple):
    """One step, with its rewards summed."""

    state: Labels
    action: str
    at: float
    reward: float
    metrics: dict[str, float]


@dataclass(frozen=True)
class LiveEpisode:
    """An enrolled episode. If there is a `cause` to set it aside, it is sound for `sound` steps."""

    key: str
    began: float
    version: store.StoredVersion
    arm: str
    moves: dict[int, Move]
    cause: Cause | None
    sound: int


def closed_prefix(
    connection: Connection, live: store.LiveRecord, now: float, most: int | None = None
) -> float:
    """The position up to which every episode has closed, at most `most` episodes past the seal.

    Whether an episode is within it depends on no later one, so that quick finishers have no edge.
    """
    position = live_episodes.c.position
    its = select(position).where(live_episodes.c.experiment == live.number, position > live.sealed)
    bound = None if most is None else connection.scalar(_nth(its, most))
    its = its if bound is None else its.where(position <= bound)
    first_open = connection.scalar(_nth(its.where(live_episodes.c.closes_at >= now), 1))
    its = its if first_open is None else its.where(position < first_open)
    last: float | None = connection.scalar(its.order_by(position.desc()).limit(1))
    return live.sealed if last is None else last


def nth_after(connection: Connection, live: store.LiveRecord, after: float, n: int) -> float | None:
    """The position of the nth episode after a position, if there are so many."""
    position = live_episodes.c.position
    its = select(position).where(live_episodes.c.experiment == live.number, position > after)
    found: float | None = connection.scalar(_nth(its, n))
    return found


def between(
    connection: Connection,
    terms: store.LiveTerms,
    live: store.LiveRecord,
    after: float,
    last: float,
) -> Iterator[LiveEpisode]:
    """Those whose position is above `after`, and at most `last`."""
    versions, table = terms.versions(connection, live), live_episodes.c
    pauses = [(v.version, v.interrupts) for v in versions if v.interrupts is not None]
    query = select(table.episode, table.position, table.record).where(
        table.experiment == live.number, table.position > after, table.position <= last
    )
    for key, position, stored in connection.execute(query.order_by(table.position, table.episode)):
        record = from_json(stored)
        moves, strays = _moves(terms, record)
        cause, sound = _judged(terms, record, moves, strays)
        # A pause takes all that were under way or began later, however they would have gone.
        if any(record["version"] < number and position >= first for number, first in pauses):
            cause, sound = "paused", 0
        version = versions[record["version"] - 1]
        yield LiveEpisode(key, record["began"], version, record["arm"], moves, cause, sound)


def _nth(positions: Any, n: int) -> Any:
    return positions.order_by(live_episodes.c.position).offset(n - 1).limit(1)


def _moves(terms: store.LiveTerms, record: dict[str, Any]) -> tuple[dict[int, Move], set[int]]:
    """By step, and the steps that earned something without a decision."""
    rewards: dict[int, list[float]] = {}
    amounts: dict[int, dict[str, list[float]]] = {}
    for step, value, metrics in record["rewards"].values():
        rewards.setdefault(step, []).append(value)
        for name in metrics or ():
            amounts.setdefault(step, {}).setdefault(name, []).append(metrics[name])
    moves = {}
    for text, (state, action, at, _) in record["decisions"].items():
        step = int(text)
        reward, metrics = 0.0, {}
        if step in rewards:
            reward = _snapped(_total(rewards.pop(step)), terms.reward_range)
            metrics = {name: _total(parts) for name, parts in amounts.pop(step, {}).items()}
        for name in metrics.keys() & terms.metric_ranges.keys():
            metrics[name] = _snapped(metrics[name], terms.metric_ranges[name])
        moves[step] = Move(tuple(state), action, at, reward, metrics)
    return moves, {step for step, values in rewards.items() if any(values)} | set(amounts)


def _judged(
    terms: store.LiveTerms, record: dict[str, Any], moves: dict[int, Move], strays: set[int]
) -> tuple[Cause | None, int]:
    if record.get("late"):
        return "late", 0
    (low, high), arm, doubted = terms.reward_range, record["arm"], record.get("doubted")
    for step in range(1, max((*moves, *strays, 1)) + 1):
        if (move := moves.get(step)) is None:
            return "missing_step", step - 1
        if step == doubted or move.action not in terms.chances(arm, step, move.state):
            return "wrong_action", step - 1
        if not low <= move.reward <= high or not all(
            least <= move.metrics.get(name, 0.0) <= most
            for name, (least, most) in terms.metric_ranges.items()
        ):
            return "out_of_range", step - 1
    if ends := terms.return_range:
        total = _snapped(_total([move.reward for move in moves.values()]), ends)
        if not ends[0] <= total <= ends[1]:
            return "out_of_range", 0
    return None, len(moves)


def _total(values: Sequence[float]) -> float:
    """The same in whatever order they came."""
    try:
        return math.fsum(values)
    except OverflowError:
        return math.inf


def _snapped(total: float, ends: Sequence[float]) -> float:
    """A sum that only rounding has taken out of a range is at its end."""
    if ends[0] <= total <= ends[1]:
        return total
    within = min(max(total, ends[0]), ends[1])
    return within if abs(total - within) <= _ROUNDING * (ends[1] - ends[0]) else total
