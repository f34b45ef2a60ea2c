"""From an experiment's arguments to its integer-coded problem and the names that go with it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from perp_ope.adaptive.problem import Problem
from perp_ope.adaptive.serialize import dump_notices, dump_space, load_notices, load_space
from perp_ope.core.arrays import Flags
from perp_ope.core.counts import Counts, Shape
from perp_ope.core.labels import RESERVED, Space, label, nearest
from perp_ope.data.sources import Source
from perp_ope.errors import InputError, mention
from perp_ope.limits import Limits, check_sizes
from perp_ope.mdp.policies import NO_RULE, Policies
from perp_ope.notices import Notice
from perp_ope.options.experiment import WIDEST, ExperimentOptions
from perp_ope.policies.rules import Rules, compile_patterns, compile_rules
from perp_ope.validation import refusal, whole

_STORED = "reference epsilon delta reward_range return_range discount stationary".split()  # noqa: SIM905
_WORKING_TABLES = 20
"""About how many tables of steps × states × actions × policies a round holds at once."""


@dataclass(frozen=True, eq=False)
class Setup:
    """A problem, and what its states, actions and policies are called."""

    space: Space
    names: tuple[str, ...]
    problem: Problem
    notices: tuple[Notice, ...]

    @classmethod
    def of(
        cls,
        rules: Rules,
        space: Space,
        options: ExperimentOptions,
        forbidden: Source | None,
        *,
        first_step: int | None = 1,
        occurs: Flags | None = None,
        piloted: bool = False,
    ) -> "Setup":
        """Check the arguments and compile the rules. The reference defaults to the first policy.

        It needs a rule wherever a state `occurs` [H, S], which is everywhere unless that is known.
        A `piloted` space holds only what a pilot met, so a ban may name something beyond it.
        """
        shape = Shape(whole("horizon", options.horizon), len(space.states), len(space.actions))
        reward_range, limits = _reward_range(options, shape.horizon), options.limits
        _check_size(shape, len(rules.names), limits)
        reference = rules.names[0] if options.reference is None else options.reference
        compiled = compile_rules(
            rules,
            space,
            shape.horizon,
            reference=reference,
            first_step=first_step,
            occurs=occurs,
            limits=limits,
        )
        if unknown := compiled.space.actions[shape.actions :]:
            raise InputError(
                f"The policies play the action {unknown[0]!r}, which the platform does not have. "
                f"Correct it (the nearest are {nearest(unknown[0], space.actions)}), or add it to "
                "the actions."
            )
        allowed, idle = np.ones(shape, dtype=bool), list[str]()
        if forbidden is not None and not (isinstance(forbidden, list | tuple) and not forbidden):
            told = idle.append if piloted else None
            allowed = ~compile_patterns(forbidden, space, shape.horizon, idle=told)
        problem = Problem(
            shape=shape,
            policies=_completed(compiled.policies, allowed),
            reference=compiled.reference or 0,
            epsilon=options.epsilon,
            delta=options.delta,
            reward_range=reward_range,
            return_range=options.return_range,
            discount=options.discount,
            stationary=options.stationary,
            allowed=allowed,
        )
        notices = (*_reckless(options.delta), *compiled.notices, *_beyond_the_pilot(idle))
        setup = cls(space, tuple(compiled.names), problem, notices)
        setup._check_allowed()
        return setup

    def state(self) -> dict[str, Any]:
        """As strict JSON. The rules are kept compiled, so that their meaning cannot change."""
        problem = self.problem
        return {
            "space": dump_space(self.space),
            "names": list(self.names),
            "notices": dump_notices(self.notices),
            "choice": problem.policies.choice.tolist(),
            "mixtures": problem.policies.mixtures.tolist(),
            "forbidden": np.flatnonzero(~problem.allowed).tolist(),
            **{name: getattr(problem, name) for name in _STORED},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Setup":
        """The inverse of `state`."""
        space, choice = load_space(state["space"]), np.array(state["choice"], dtype=np.int32)
        shape = Shape(len(choice), len(space.states), len(space.actions))
        allowed = np.ones(shape, dtype=bool)
        allowed.flat[state["forbidden"]] = False
        stored: dict[str, Any] = {
            n: tuple(v) if isinstance(v := state[n], list) else v for n in _STORED
        }
        problem = Problem(
            shape=shape,
            policies=Policies(choice, np.array(state["mixtures"], dtype=np.float64)),
            allowed=allowed,
            **stored,
        )
        notices = load_notices(state["notices"])
        return cls(space, tuple(state["names"]), problem, notices)

    def _check_allowed(self) -> None:
        for policy, name in enumerate(self.names):
            barred = np.argwhere((self.problem.policies.dense(policy) > 0) & ~self.problem.allowed)
            if len(barred):
                step, state, action = barred[0]
                raise InputError(
                    f"The policy {name!r} plays {self.space.actions[action]!r} at step {step + 1} "
                    f"in {self.space.describe(state)}, which is forbidden. A policy cannot be "
                    "measured without being played: change its rule, or allow that action there."
                )


def space_of(states: Iterable[object], actions: Iterable[object]) -> Space:
    """The space of declared labels. A state is a label, or a mapping from column to label."""
    listed = _listed("states", states)
    columns: tuple[str, ...] = ("state",)
    if isinstance(listed[0], Mapping):
        columns = tuple(map(label, listed[0]))
    for column in columns:
        if column.casefold() in ("", *RESERVED):
            raise InputError(f"A state column is called {column!r}, as a log's own is. Rename it.")
    rows = [_state(entry, columns, listed[0]) for entry in listed]
    named = [_label("An action", action) for action in _listed("actions", actions)]
    for kind, labels in (("states", [", ".join(row) for row in rows]), ("actions", named)):
        twice, times = Counter(labels).most_common(1)[0]
        if times > 1:
            raise InputError(f"{twice!r} is among the {kind} {times} times. List each one once.")
    return Space.of(columns, rows, named)


def reward_range_of(counts: Counts, given: tuple[float, float] | None) -> tuple[float, float]:
    """The range that was `given`, which must hold the rewards of `counts`, or else theirs."""
    low, high = float(counts.reward_min.min()), float(counts.reward_max.max())
    if given is None:
        return (low, high) if low < high else (min(low, 0.0), max(high, 1.0))
    if low < given[0] or high > given[1]:
        raise InputError(
            f"{mention('reward_range')} is {given}, but the rewards run from {low:g} to {high:g}. "
            "Widen it."
        )
    return given


def _reward_range(options: ExperimentOptions, horizon: int) -> tuple[float, float]:
    """An experiment's ranges must have some width, and its rewards must reach its returns."""
    rewards, returns = options.reward_range or (0, 0), options.return_range
    for name, ends in (("reward_range", rewards), ("return_range", returns)):
        if ends and not -WIDEST < ends[0] < ends[1] <= WIDEST:
            wanted = "two finite numbers, the lowest and then a higher one, such as (0, 1)"
            raise refusal(name, getattr(options, name), wanted)
    least, most = rewards
    if returns and (
        returns[0] > max(most, most * horizon) or returns[1] < min(least, least * horizon)
    ):
        raise InputError(
            f"{mention('return_range')} is {returns}, which no {horizon} rewards from {least:g} to "
            f"{most:g} can add up to. Give the least and the most that a whole episode can pay."
        )
    return rewards


def _reckless(delta: float) -> Iterator[Notice]:
    if delta > 0.5:
        yield Notice(
            "high_risk",
            f"delta is {delta:g}, which accepts a wrong pick more often than not. It is a risk "
            f"and not a confidence: for {100 * delta:g}% confidence, give {1 - delta:.6g}.",
        )


def _beyond_the_pilot(bans: list[str]) -> Iterator[Notice]:
    if bans:
        others = f" In all, {len(bans):,} rows are like this." if len(bans) > 1 else ""
        yield Notice(
            "unmatched_rule",
            f"{bans[0]}{others} A plan knows only the steps, states and actions of the pilot and "
            "the candidates, and plays no others, so that does no harm unless a label is misspelt.",
        )


def _completed(policies: Policies, allowed: Flags) -> Policies:
    """Where a state cannot occur and so has no rule, play its first allowed action."""
    lacking = policies.choice == NO_RULE
    if not lacking.any():
        return policies
    first = np.eye(allowed.shape[2])[allowed.argmax(axis=2)]
    tables = [np.where(lacking[:, :, [p]], first, policies.dense(p)) for p in range(len(policies))]
    return Policies.of(np.array(tables))


def _listed(name: str, entries: Iterable[object]) -> list[Any]:
    usable = isinstance(entries, Iterable) and not isinstance(entries, str | bytes | Mapping)
    if not (listed := list(entries) if usable else []):
        raise refusal(name, entries, f"a list of all the platform's {name}")
    return listed


def _state(entry: object, columns: tuple[str, ...], first: object) -> tuple[str, ...]:
    if not isinstance(first, Mapping):
        return (_label("A state", entry),)
    if not isinstance(entry, Mapping) or entry.keys() != first.keys():
        raise InputError(f"The state {entry!r} must have the first state's columns, {columns}.")
    return tuple(_label("A state", entry[column]) for column in first)


def _label(what: str, value: object) -> str:
    text = label(value) if np.isscalar(value) else ""
    if not text:
        raise InputError(
            f"{what} is {value!r}. Give a number or some text, or for several state columns give "
            "every state as a dict from column to label."
        )
    return text


def _check_size(shape: Shape, policies: int, limits: Limits) -> None:
    cells = shape.horizon * shape.states * shape.actions * policies
    check_sizes(
        "The experiment",
        ("states", shape.states, limits.states),
        ("actions", shape.actions, limits.actions),
        ("steps × states × actions × policies", cells, limits.table // _WORKING_TABLES),
    )
