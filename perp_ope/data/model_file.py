"""A simulated platform, read from JSON and checked."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from perp_ope.core.arrays import Flags, Floats, Ints, total
from perp_ope.core.counts import ENDED, Counts, Shape
from perp_ope.core.episodes import Episodes
from perp_ope.core.labels import Space, label, nearest
from perp_ope.errors import InputError, placed
from perp_ope.limits import Limits, check_sizes
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.simulator import Simulator

ModelSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
State: TypeAlias = tuple[str, ...]

_EVERY_STEP = -1
_ROUNDED = 5e-4
_CELL_BYTES = 10
"""A cell of a model weighs about as much as this many figures in a table."""


@dataclass(frozen=True, eq=False)
class ModelFile:
    """A partially observed platform (POMDP): a Markov one, some of whose columns may be hidden.

    All that goes in or comes out of its methods is in the S observed states of `space`. A policy
    to play is a dense table [H, S, A].
    """

    space: Space
    """What logs and policies see."""
    latent: Simulator
    """Over the whole states, hidden columns included."""
    observed: Ints
    """For each whole state, its code in `space`."""
    hidden: tuple[str, ...]

    @property
    def shape(self) -> Shape:
        """Of what is observed."""
        return self.latent.shape._replace(states=len(self.space.states))

    @property
    def simulator(self) -> Simulator:
        """The platform as a Markov model of the observed states, which needs none to be hidden."""
        if self.hidden:
            raise InputError(
                f"The model hides {', '.join(map(repr, self.hidden))}, and this needs a model "
                "whose whole state is seen. Take 'hidden' out of it, or simulate a log."
            )
        return self.latent

    def values(self, policies: Policies, discount: float = 1.0) -> Floats:
        """Each policy's exact value: [P]."""
        whole = replace(policies, choice=policies.choice[:, self.observed])
        return self.latent.values(whole, discount)

    def episodes(
        self, policy: Floats, n: int, rng: np.random.Generator, *, reference: bool = False
    ) -> Episodes:
        """Play `n` episodes, and keep every row."""
        rows = self.latent.episodes(policy[:, self.observed], n, rng, reference=reference)
        return replace(rows, state=self._seen(rows.state), next_state=self._seen(rows.next_state))

    def counts(self, policy: Floats, n: int, rng: np.random.Generator) -> Counts:
        """The counts of `n` episodes, at the same cost for any n."""
        drawn = self.latent.counts(policy[:, self.observed], n, rng)
        seen: dict[str, Any] = {
            "state": self._seen(drawn.state),
            "next_state": self._seen(drawn.next_state),
        }
        return Counts.of(self.shape, *(drawn.columns() | seen).values())

    def reached(self, played: Flags) -> Flags:
        """The steps and states [H, S] that can occur when only the cells [H, S, A] are `played`."""
        step, state = np.nonzero(reached(self.latent, played[:, self.observed]))
        found = np.zeros(self.shape[:2], dtype=bool)
        found[step, self.observed[state]] = True
        return found

    def _seen(self, state: Ints) -> Ints:
        return np.where(state < 0, state, self.observed[np.maximum(state, 0)])


class _Outcome(NamedTuple):
    step: int
    state: State
    action: str
    next_state: State | None
    reward: float
    probability: float


def read_model(source: ModelSource, *, limits: Limits = Limits()) -> ModelFile:
    """Read a model from a JSON file, or from the dict that such a file holds."""
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "The model"
    document = _load(name) if isinstance(source, str | os.PathLike) else source
    try:
        return _model(document, limits)
    except InputError as error:
        raise placed(error, f"{name}: ") from None


def reached(simulator: Simulator, played: Flags) -> Flags:
    """The steps and states [H, S] that can occur when only the cells [H, S, A] are `played`."""
    step, after = simulator.step, simulator.next_state
    leads = played[step, simulator.state, simulator.action] & (after >= 0)
    moves = np.flatnonzero(leads & (simulator.probability > 0))
    moves = moves[np.argsort(step[moves], kind="stable")]
    found = np.zeros(simulator.shape[:2], dtype=bool)
    found[0] = simulator.start > 0
    by_step = np.split(moves, np.searchsorted(step[moves], np.arange(1, len(found))))
    for now, move in enumerate(by_step[:-1]):
        found[now + 1, after[move[found[now, simulator.state[move]]]]] = True
    return found


def _load(path: str) -> object:
    try:
        return json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a model file.") from None
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: this is not JSON ({error.msg}). Correct it.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: this is not a model. Give JSON, saved as UTF-8.") from None


def _model(document: object, limits: Limits) -> ModelFile:
    horizon, start, listed = _fields(document, "the model", ("horizon", "start", "outcomes"))
    horizon = _whole(horizon, "the horizon", math.inf)
    if not (isinstance(listed, list | tuple) and listed):
        raise InputError("'outcomes' must be a list with at least one outcome.")
    first = listed[0].get("state") if isinstance(listed[0], Mapping) else None
    keys = tuple(first) if isinstance(first, Mapping) else None
    outcomes = [
        _outcome(entry, f"outcome {n}", keys, horizon) for n, entry in enumerate(listed, start=1)
    ]
    space = Space.of(
        ("state",) if keys is None else tuple(map(label, keys)),
        {outcome.state for outcome in outcomes},
        {outcome.action for outcome in outcomes},
    )
    shape = Shape(horizon, len(space.states), len(space.actions))
    check_sizes(
        "it",
        ("steps", horizon, limits.horizon),
        ("states", shape.states, limits.states),
        ("actions", shape.actions, limits.actions),
        ("steps × outcomes", horizon * len(outcomes), limits.table // _CELL_BYTES),
        ("steps × states × actions", math.prod(shape), limits.table // _CELL_BYTES),
    )
    assert isinstance(document, Mapping)
    hidden = _hidden(document.get("hidden", []), space.state_columns)
    shown = [place for place, name in enumerate(space.state_columns) if name not in hidden]
    states = [tuple(state[place] for place in shown) for state in space.states]
    seen = Space.of((space.state_columns[place] for place in shown), states, space.actions)
    codes = {state: code for code, state in enumerate(seen.states)}
    latent = _simulator(outcomes, _start(start, keys), space, shape)
    return ModelFile(seen, latent, np.array([codes[state] for state in states]), hidden)


def _hidden(names: object, columns: tuple[str, ...]) -> tuple[str, ...]:
    if not isinstance(names, list | tuple):
        raise InputError(f"'hidden' is {names!r}. Give a list of state columns.")
    for name in map(label, names):
        if name not in columns:
            raise InputError(
                f"'hidden' lists {name!r}, which is not a state column. Those are {list(columns)}."
            )
    return tuple(dict.fromkeys(map(label, names)))


def _outcome(entry: object, place: str, keys: tuple[str, ...] | None, horizon: int) -> _Outcome:
    step, state, action, after, reward, probability = _fields(entry, place, _Outcome._fields)
    return _Outcome(
        _EVERY_STEP
        if step == "*"
        else _whole(step, f'the step of {place}, if not "*",', horizon) - 1,
        _state(state, f"the state of {place}", keys),
        _label(action, f"the action of {place}"),
        None if after is None else _state(after, f"the next_state of {place}", keys),
        _number(reward, f"the reward of {place}"),
        _chance(probability, f"the probability of {place}"),
    )


def _start(start: object, keys: tuple[str, ...] | None) -> list[tuple[State, float]]:
    if isinstance(start, Mapping):
        pairs: list[Sequence[object]] = list(start.items())
    elif isinstance(start, list | tuple):
        pairs = [_fields(entry, "each start", ("state", "probability")) for entry in start]
    else:
        raise InputError("'start' must give each first state's probability.")
    return [
        (_state(state, "a start state", keys), _chance(chance, f"the start at {state!r}"))
        for state, chance in pairs
    ]


def _simulator(
    outcomes: list[_Outcome], starts: list[tuple[State, float]], space: Space, shape: Shape
) -> Simulator:
    """Lay the outcomes out by step. A cell's numbered outcomes replace those for every step."""
    states = {state: code for code, state in enumerate(space.states)}
    actions = {action: code for code, action in enumerate(space.actions)}

    def code(state: State, place: str) -> int:
        if state not in states:
            close = nearest(", ".join(state), [", ".join(known) for known in space.states])
            raise InputError(
                f"{place} {', '.join(state)!r}, which has no outcomes. Give it some, or correct "
                f"it (the nearest are {close}). A next_state of null ends the episode."
            )
        return states[state]

    def after(n: int, outcome: _Outcome) -> int:
        if outcome.next_state is None or max(outcome.step, 0) == shape.horizon - 1:
            return ENDED
        return code(outcome.next_state, f"outcome {n + 1} leads to")

    start = np.zeros(shape.states)
    for first, chance in starts:
        start[code(first, "episodes start in")] += chance
    if abs(start.sum() - 1) > _ROUNDED:
        raise InputError(f"the probabilities in 'start' sum to {start.sum():.6g}. Make it 1.")

    step, state, action, following = np.array(
        [(o.step, states[o.state], actions[o.action], after(n, o)) for n, o in enumerate(outcomes)]
    ).T
    numbered, general = np.flatnonzero(step != _EVERY_STEP), np.flatnonzero(step == _EVERY_STEP)
    given = np.zeros(shape, dtype=bool)
    given[step[numbered], state[numbered], action[numbered]] = True
    steps, repeated = np.nonzero(~given[:, state[general], action[general]])
    entry = np.concatenate([numbered, general[repeated]])
    cells = np.concatenate([step[numbered], steps]), state[entry], action[entry]
    given[cells] = True
    reward, probability = np.array([(o.reward, o.probability) for o in outcomes])[entry].T
    probability = _normalised(probability, cells, entry, space, shape)

    # A cell that no episode can reach needs no outcomes in the file. It ends the episode.
    spare = np.nonzero(~given)
    padding = np.ones(len(spare[0]))
    simulator = Simulator(
        shape,
        start / start.sum(),
        np.concatenate([cells[0], spare[0]]),
        np.concatenate([cells[1], spare[1]]),
        np.concatenate([cells[2], spare[2]]),
        np.concatenate([following[entry], np.full(len(padding), ENDED)]),
        np.concatenate([reward, padding * np.clip(0, reward.min(), reward.max())]),
        np.concatenate([probability, padding]),
    )
    if len(missing := np.argwhere(reached(simulator, given)[:, :, None] & ~given)):
        raise InputError(
            f"{_describe(space, *missing[0])} has no outcomes. Every action needs some in every "
            "state that can occur."
        )
    return simulator


def _normalised(
    probability: Floats, cells: tuple[Ints, Ints, Ints], entry: Ints, space: Space, shape: Shape
) -> Floats:
    cell = np.ravel_multi_index(cells, shape)
    sums: Floats = total(cell, probability, math.prod(shape))[cell]
    if len(wrong := np.flatnonzero(np.abs(sums - 1) > _ROUNDED)):
        first = wrong[0]
        raise InputError(
            f"the probabilities of {_describe(space, *(part[first] for part in cells))} sum to "
            f"{sums[first]:.6g}, from outcome {entry[first] + 1} on. Make them sum to 1. Outcomes "
            'with a numbered step replace those with "*".'
        )
    return probability / sums


def _describe(space: Space, step: int, state: int, action: int) -> str:
    return f"the action {space.actions[action]!r} at step {step + 1} in {space.describe(state)}"


def _fields(entry: object, what: str, names: Sequence[str]) -> list[Any]:
    if not isinstance(entry, Mapping):
        raise InputError(f"{what} must be an object with {', '.join(names)}.")
    for name in names:
        if name not in entry:
            raise InputError(f"{what} has no {name!r}. Give it {', '.join(names)}.")
    return [entry[name] for name in names]


def _state(value: object, what: str, keys: tuple[str, ...] | None) -> State:
    if keys is None:
        return (_label(value, what),)
    if not isinstance(value, Mapping) or set(value) != set(keys):
        raise InputError(f"{what} is {value!r}. Give an object with the keys {list(keys)}.")
    return tuple(_label(value[key], what) for key in keys)


def _label(value: object, what: str) -> str:
    if not (text := label(value) if isinstance(value, str | Real) else ""):
        raise InputError(f"{what} is {value!r}. Give some text or a number.")
    return text


def _number(value: object, what: str) -> float:
    if not (isinstance(value, Real) and abs(value) < 1e150):  # type: ignore[operator]
        raise InputError(f"{what} is {value!r}. Give a finite number.")
    return float(value)


def _chance(value: object, what: str) -> float:
    if not 0 <= (chance := _number(value, what)) <= 1 + _ROUNDED:
        raise InputError(f"{what} is {value!r}. Give a number from 0 to 1.")
    return chance


def _whole(value: object, what: str, most: float) -> int:
    found = _number(value, what)
    if isinstance(value, bool) or not (found.is_integer() and 1 <= found <= most):
        limit = "up" if math.isinf(most) else f"to the horizon, {most}"
        raise InputError(f"{what} is {value!r}. Give a whole number from 1 {limit}.")
    return int(found)
