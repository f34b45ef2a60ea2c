"""How a live experiment's traffic and data stand, and when it is likely to end."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from sqlalchemy import Connection, func, select

from perp_service import clock, responses
from perp_service.live import store
from perp_service.storage.experiments import ExperimentRecord
from perp_service.storage.schema import live_drops

_FARTHEST = 100 * 365 * 86_400
_WINDOW = (
    "An episode is worth what it earned in its window: the {} after it began, or until it ended, "
    "and {} more for its rewards to arrive. Every decision and reward in that time was reported."
)


def members(
    connection: Connection,
    terms: store.LiveTerms,
    progress: ExperimentRecord,
    outcome: dict[str, Any],
    goal: int | None,
) -> dict[str, Any]:
    """Those of an experiment's description that live traffic adds or changes."""
    live = store.get(connection, progress.id)
    versions = terms.versions(connection, live)
    window = _WINDOW.format(duration(terms.episode_seconds), duration(terms.reward_seconds))
    return {
        "live": _health(connection, terms, progress, live),
        "shares": versions[-1].shares,
        "assumes": [*outcome["assumes"], window],
        "expected_end": goal and _likely_end(terms, versions, live, goal),
    }


def within_reach(seconds: float) -> float | None:
    """The time so far from now, unless that is too far to be a forecast."""
    return clock.now() + seconds if seconds < _FARTHEST else None


def _health(
    connection: Connection,
    terms: store.LiveTerms,
    progress: ExperimentRecord,
    live: store.LiveRecord,
) -> responses.LiveStanding:
    total = select(func.sum(live_drops.c.events)).filter_by(experiment_id=progress.id)
    tallies = live.tallies
    return responses.LiveStanding(
        episode_seconds=terms.episode_seconds,
        reward_seconds=terms.reward_seconds,
        traffic=live.traffic,
        paused=live.paused,
        enrolled=live.enrolled,
        pending=live.enrolled - progress.episodes - tallies.get("unscored", 0),
        set_aside=tallies.get("set_aside", {}),
        events=responses.EventCounts(**tallies, dropped=connection.scalar(total) or 0),
        last_refusal=tallies.get("last_refusal"),
        last_event_at=tallies.get("last_event_at"),
    )


def _likely_end(
    terms: store.LiveTerms,
    versions: Sequence[store.StoredVersion],
    live: store.LiveRecord,
    goal: int,
) -> float | None:
    """When `goal` episodes will have been scored, if users keep coming as they have so far."""
    now = clock.now()
    spans = zip(versions, pairwise(store.edges(versions, now)), strict=True)
    exposure = sum(version.traffic * (end - start) for version, (start, end) in spans)
    lacking = goal - live.enrolled + live.tallies.get("unscored", 0)
    if not (exposure and live.enrolled) or live.paused or (lacking > 0 and not live.traffic):
        return None
    delay = min(now - live.sealed, terms.window)
    rate = live.enrolled / exposure * (live.traffic or 1.0)
    return within_reach(max(lacking / rate + delay, 0.0))


def duration(seconds: float) -> str:
    """In the largest unit that it fills."""
    units = (("day", 86_400), ("hour", 3600), ("minute", 60))
    name, size = next((unit for unit in units if seconds >= unit[1]), ("second", 1))
    number = f"{round(seconds / size, 2):g}"
    return f"{number} {name}{'s' * (number != '1')}"
