"""The join of decisions and events. Each episode is one row, which holds all that is known of it.

So an event touches one row however many there are, and is recognised there if it comes again. The
row's `position` is when the episode began, or the first place after the seal if it came later than
that. It is null until the episode is known to be enrolled. Its `record` is JSON:

    began, version, arm    From the first decision to arrive. `arm` is null if it is not enrolled.
    decisions              By step: state, action, time, and the policy if that was not the arm.
    rewards                By event id: step, value, metrics.
    ended, late, doubted   An `end` came. It was first seen after its window. Two actions were
                           reported for this step.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic_core import from_json, to_json
from sqlalchemy import Connection

from perp_ope import InputError
from perp_ope.hosting import RESERVED
from perp_service import clock
from perp_service.live import store
from perp_service.live.assignment import LONGEST_ID, Labels, Version, label, version_at
from perp_service.live.messages import AnyEvent, DecisionRequest, Dropped
from perp_service.storage.database import Database
from perp_service.storage.schema import live_drops

OWN_COLUMNS = ("arm", "propensity", "time", "started_at", "period", "status")
"""Those of the export, besides a log's own."""
_AT_A_TIME = 1000
"""The events of one transaction, for which decisions wait."""
_MOST_REWARDS = 1000
_MOST_METRICS = 50
_AHEAD_SECONDS = 300.0
"""How far a sender's clock may be ahead."""
_LATE = "The episode's window had closed. If this is common, use a longer reward_seconds."
_validate = TypeAdapter[Any](AnyEvent).validator.validate_python


@dataclass(slots=True)
class _Joined:
    position: float | None
    closes_at: float
    record: dict[str, Any]
    stored: tuple[float | None, float] | None = None
    changed: bool = False


def take_events(
    database: Database, experiment_id: str, events: Sequence[Any], dropped: Dropped | None = None
) -> list[dict[str, Any]]:
    """Store events, and give each one's fate."""
    terms, now, fates = store.terms_of(database, experiment_id), clock.now(), []
    for first in range(0, max(len(events), 1), _AT_A_TIME):
        sent = events[first : first + _AT_A_TIME]
        checked = [_checked(terms, event, now) for event in sent]
        with database.write() as connection:
            keys = (event["episode"] for event in checked if not isinstance(event, str))
            join = _Join(connection, terms, experiment_id, keys, now)
            found = [join.take(event) for event in checked]
            join.save(found)
            if dropped is not None:
                _note(connection, experiment_id, dropped)
        for event, (fate, cause) in zip(sent, found, strict=True):
            name = event.get("id") if isinstance(event, dict) else None
            entry = {"id": name if type(name) in (str, int) else None, "fate": fate}
            fates.append(entry if cause is None else entry | {"cause": cause})
    return fates


def decide(
    database: Database, experiment_id: str, asks: Sequence[DecisionRequest]
) -> list[dict[str, Any] | InputError]:
    """Make and store decisions, all in one transaction."""
    terms, answers = store.terms_of(database, experiment_id), list[dict[str, Any] | InputError]()
    with database.write() as connection:
        join = _Join(connection, terms, experiment_id, (ask.episode for ask in asks), clock.now())
        for ask in asks:
            try:
                answers.append(join.decide(ask))
            except ValueError as error:
                answers.append(InputError(str(error)))
        join.save([])
    return answers


class _Join:
    """Some episodes of one experiment, within a transaction."""

    def __init__(
        self,
        connection: Connection,
        terms: store.LiveTerms,
        experiment_id: str,
        keys: Iterable[str],
        now: float,
    ) -> None:
        self._connection, self._terms, self._now = connection, terms, now
        self._live = live = store.get(connection, experiment_id, lock=True)
        self._versions = terms.versions(connection, live)
        self._enrolled, self._metrics = 0, list(live.tallies.get("metrics", ()))
        self._episodes: dict[str, _Joined] = {}
        if wanted := sorted(set(keys)):
            rows = self._run(
                "SELECT episode, position, closes_at, record FROM live_episodes "
                f"WHERE experiment = ? AND episode IN ({','.join('?' * len(wanted))})",
                (live.number, *wanted),
            )
            for key, position, closes_at, record in rows.all():
                stored = position, closes_at
                self._episodes[key] = _Joined(position, closes_at, from_json(record), stored)

    def take(self, event: Any) -> tuple[str, str | None]:
        """An event's fate, and its cause. In place of one that is wrong comes the cause."""
        if isinstance(event, str):
            return "refused", event
        episode = self._episode(event["episode"])
        if event["type"] == "decision":
            return self._take_decision(episode, event)
        if event["type"] == "reward":
            return self._take_reward(episode, event)
        if "ended" in episode.record:
            return "repeated", None
        if self._closed(episode):
            return "late", _LATE
        episode.record["ended"] = episode.changed = True
        self._over(episode)
        return "accepted", None

    def decide(self, ask: DecisionRequest) -> dict[str, Any]:
        """The stored decision, or a new one."""
        terms, now, key, step = self._terms, self._now, ask.episode, ask.step
        state, episode = terms.state(step, ask.state), self._episode(key)
        _check_start(ask.started_at, now)
        record = episode.record
        if made := record["decisions"].get(str(step)):
            policy = made[3] or record["arm"]
            chance = terms.chances(policy, step, tuple(made[0])).get(made[1], 0.0)
            return {
                "action": made[1],
                "probability": chance,
                "arm": policy,
                "enrolled": not made[3],
            }
        if "began" not in record:
            began = moment = now if ask.started_at is None else ask.started_at
            if ask.started_at is None:
                moment = max(now, next(v.starts_at for v in reversed(self._versions) if v.prompt))
            version = version_at(self._versions, moment)
            # One that is first met part of the way through began before the experiment did.
            whole = step == 1 or ask.started_at is not None
            in_time = now <= began + terms.episode_seconds and "ended" not in record
            self._begin(episode, key, began, version, whole and in_time)
        over = "ended" in record or now > record["began"] + terms.episode_seconds
        other: str | None = None
        if self._live.paused:
            other = terms.reference
        elif over or self._closed(episode):
            other = self._versions[-1].otherwise
        elif record["arm"] is None:
            number = record["version"]
            other = self._versions[number - 1].otherwise if number else terms.reference
        policy = other or record["arm"]
        action, chance = terms.act(policy, key, step, state)
        if record["arm"] is None or not (over or self._closed(episode)):
            self._note_decision(episode, step, state, action, now, other)
        return {"action": action, "probability": chance, "arm": policy, "enrolled": other is None}

    def save(self, fates: Sequence[tuple[str, str | None]]) -> None:
        """Write what has changed, and count the events."""
        live, (new, moved, grown) = self._live, (list[tuple[Any, ...]]() for _ in range(3))
        for key, episode in self._episodes.items():
            if episode.changed:
                place = episode.position, episode.closes_at
                row = (to_json(episode.record), live.number, key)
                if place == episode.stored:
                    grown.append(row)  # This leaves the index alone.
                else:
                    (moved if episode.stored else new).append((*place, *row))
        its = "record = ? WHERE experiment = ? AND episode = ?"
        for rows, statement in (
            (grown, f"UPDATE live_episodes SET {its}"),
            (moved, f"UPDATE live_episodes SET position = ?, closes_at = ?, {its}"),
            (
                new,
                "INSERT INTO live_episodes (position, closes_at, record, experiment, episode) "
                "VALUES (?, ?, ?, ?, ?)",
            ),
        ):
            if rows:
                self._run(statement, rows)
        if not (fates or new or moved or grown):
            return
        tallies = dict(live.tallies)
        tallies |= {"last_event_at": self._now, "metrics": self._metrics}
        for (fate, cause), events in Counter(fates).items():
            tallies[fate] = tallies.get(fate, 0) + events
            if fate == "refused":
                tallies["last_refusal"] = cause
        store.change(
            self._connection, live, enrolled=live.enrolled + self._enrolled, tallies=tallies
        )

    def _take_decision(self, episode: _Joined, event: Any) -> tuple[str, str | None]:
        record, step, action = episode.record, event["step"], event["action"]
        if made := record["decisions"].get(str(step)):
            if made[1] == action:
                return "repeated", None
            if not self._closed(episode):
                record["doubted"], episode.changed = min(step, record.get("doubted", step)), True
            return "refused", f"Step {step} of this episode has had another action, {made[1]!r}."
        if (number := event.get("version")) and number > len(self._versions):
            return "refused", f"There is no version {number}. The last is {len(self._versions)}."
        if "began" not in record:
            began = event["started_at"]
            version = self._versions[number - 1] if number else version_at(self._versions, began)
            self._begin(episode, event["episode"], began, version, True)
            if self._closed(episode):
                record["late"] = True
        if self._closed(episode):
            return "late", _LATE
        other = None
        if record["arm"] is None:
            number = record["version"]
            other = self._versions[number - 1].otherwise if number else self._terms.reference
        at = min(event.get("at", self._now), self._now)
        self._note_decision(episode, step, event["state"], action, at, other)
        return "accepted", None

    def _take_reward(self, episode: _Joined, event: Any) -> tuple[str, str | None]:
        rewards, metrics = episode.record["rewards"], event.get("metrics") or None
        entry = [event["step"], event["value"], metrics]
        if earlier := rewards.get(event["id"]):
            if earlier == entry:
                return "repeated", None
            return "refused", "This id has been used for another reward, which stands."
        if self._closed(episode):
            return "late", _LATE
        if len(rewards) >= _MOST_REWARDS + self._terms.horizon:
            return "refused", f"The episode has {len(rewards):,} rewards, which is the limit."
        if metrics and (unmet := [name for name in metrics if name not in self._metrics]):
            columns = (*RESERVED, *OWN_COLUMNS, *self._terms.columns, *self._metrics, *unmet)
            names = Counter(name.strip().casefold() for name in columns)
            for name in unmet:
                usable = name.strip() and name.isprintable() and len(name) <= LONGEST_ID
                if not usable or names[name.strip().casefold()] > 1:
                    return "refused", f"A metric cannot be called {name[:40]!r}. Rename it."
            if len(self._metrics) + len(unmet) > _MOST_METRICS:
                return "refused", f"An experiment may have at most {_MOST_METRICS} metrics."
            self._metrics += unmet
        rewards[event["id"]], episode.changed = entry, True
        return "accepted", None

    def _episode(self, key: str) -> _Joined:
        if (episode := self._episodes.get(key)) is None:
            record: dict[str, Any] = {"decisions": {}, "rewards": {}}
            episode = self._episodes[key] = _Joined(None, self._now + self._terms.window, record)
        return episode

    def _begin(
        self, episode: _Joined, key: str, began: float, version: Version | None, eligible: bool
    ) -> None:
        arm = version.arm(self._terms.salt, key) if version and eligible else None
        episode.record |= {"began": began, "version": version and version.version, "arm": arm}
        closes_at, episode.changed = began + self._terms.window, True
        ended = "ended" in episode.record
        episode.closes_at = min(episode.closes_at, closes_at) if ended else closes_at
        if arm is not None:
            episode.position = max(began, math.nextafter(self._live.sealed, math.inf))
            self._enrolled += 1

    def _note_decision(
        self, episode: _Joined, step: int, state: Labels, action: str, at: float, other: str | None
    ) -> None:
        episode.record["decisions"][str(step)], episode.changed = [state, action, at, other], True
        if step == self._terms.horizon:
            self._over(episode)

    def _over(self, episode: _Joined) -> None:
        episode.closes_at = min(episode.closes_at, self._now + self._terms.reward_seconds)

    def _closed(self, episode: _Joined) -> bool:
        """The seal settles it where hosts' clocks differ."""
        position = episode.position
        return self._now > episode.closes_at or (
            position is not None and position <= self._live.sealed
        )

    def _run(self, statement: str, parameters: Any) -> Any:
        """Straight to the driver, as binding each row by name would cost more than storing it."""
        if self._connection.dialect.name != "sqlite":
            statement = statement.replace("?", "%s")
        return self._connection.exec_driver_sql(statement, parameters)


def _checked(terms: store.LiveTerms, sent: Any, now: float) -> Any:
    """An event in the experiment's own labels, or else what is wrong with it."""
    if isinstance(sent, dict) and len(sent) > len(OWN_COLUMNS) + len(RESERVED):
        return "The event has too many members."
    try:
        event = _validate(sent)
        if event["type"] == "decision":
            event["state"] = terms.state(event["step"], event.get("state"))
            if event["action"] not in terms.actions.known:
                event["action"] = action = terms.actions[label(event["action"])]
                if action not in terms.actions.known:
                    return f"The action {action[:40]!r} is not one of the experiment's."
            _check_start(event["started_at"], now)
        elif event["type"] == "reward":
            terms.check_step(event["step"])
            low, high = terms.reward_range
            if abs(event["value"]) > high - low:  # A smaller one may be undone by another.
                return f"The value {event['value']:g} is outside reward_range, {low:g} to {high:g}."
    except ValidationError as error:
        fault = error.errors(include_url=False, include_input=False)[-1]
        member = f"{str(fault['loc'][1])[:40]}: " if fault["loc"][1:] else ""
        return f"{member}{fault['msg'].removeprefix('Value error, ')[:300].removesuffix('.')}."
    except ValueError as error:
        return str(error)
    return event


def _check_start(started_at: float | None, now: float) -> None:
    if started_at is not None and started_at > now + _AHEAD_SECONDS:
        raise ValueError(
            f"started_at is {started_at - now:,.0f} seconds in the future. Give seconds since "
            "1970, and not milliseconds."
        )


def _note(connection: Connection, experiment_id: str, dropped: Dropped) -> None:
    """A sender reports its total, so that a report can be repeated."""
    its = {"experiment_id": experiment_id, "client": dropped.client}
    before = connection.execute(live_drops.select().filter_by(**its)).first()
    if before is None:
        connection.execute(live_drops.insert(), its | {"events": dropped.events})
    elif before.events < dropped.events:
        connection.execute(live_drops.update().filter_by(**its), {"events": dropped.events})
