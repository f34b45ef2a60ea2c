"""Running a strategy against a simulated platform, at a cost that grows slowly with episodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from perp_ope.adaptive.budget import Budget, earned
from perp_ope.adaptive.problem import Problem
from perp_ope.adaptive.strategies.base import Strategy
from perp_ope.core.arrays import Floats, Ints
from perp_ope.core.counts import ENDED, Counts
from perp_ope.core.episodes import Episodes
from perp_ope.data.model_file import ModelFile
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.simulator import Simulator, _split
from perp_ope.results.outcome import Status

_CEILING = 10**18
"""Where a simulated run ends at the latest, because simulators count in 64 bits."""

Platform: TypeAlias = Callable[[Floats, int], Counts | Sequence[Episodes]]
"""Plays a `Proposal.policy` for so many episodes. For shares it gives rows, and else counts."""


class RunTotals(NamedTuple):
    """How a simulated run ended, what it cost and what it earned."""

    status: Status
    episodes: int
    rounds: int
    earned: float


def play(
    strategy: Strategy, platform: Platform, budget: Budget, discount: float = 1.0
) -> RunTotals:
    """Run a strategy to its end."""
    budget = replace(budget, max_episodes=min(budget.max_episodes or _CEILING, _CEILING))
    spent, rounds, paid = 0, 0, 0.0
    while (status := budget.status(strategy.finished, spent)) == "running":
        proposal = budget.fit(strategy.propose(), spent)
        if isinstance(answer := platform(proposal.policy, proposal.episodes), Counts):
            strategy.update(proposal, counts := answer)
        else:
            counts = Counts.merge([batch.counts(strategy.problem.shape) for batch in answer])
            strategy.update(proposal, counts, answer)
        spent, rounds, paid = spent + counts.episodes, rounds + 1, paid + earned(counts, discount)
    return RunTotals(status, spent, rounds, paid)


def platform_for(
    strategy: Strategy, problem: Problem, known: Simulator | ModelFile, rng: np.random.Generator
) -> Platform:
    """The kind of platform that the strategy needs."""
    if not strategy.draws_arms:
        return partial(known.counts, rng=rng)
    latent, seen = (known.latent, known.observed) if isinstance(known, ModelFile) else (known, None)
    return lambda shares, n: [draw_paths(latent, problem.policies, shares, n, rng, seen)]


def draw_paths(
    simulator: Simulator,
    policies: Policies,
    shares: Floats,
    episodes: int,
    rng: np.random.Generator,
    seen: Ints | None = None,
) -> Episodes:
    """Episodes that each follow one policy, as the distinct paths with their `copies`.

    The mixture is played as one policy with a memory, by each arm's chance given the actions so
    far, so that arms that agree share their paths. `seen` has the code that policies and rows give
    each of the simulator's states.
    """
    seen = np.append(np.arange(len(simulator.start)) if seen is None else seen, ENDED)
    arms = np.flatnonzero(shares)
    copies = rng.multinomial(episodes, simulator.start)
    state = np.flatnonzero(copies)
    copies, belief = copies[state], np.tile(shares[arms], (len(state), 1))
    past, done, times = np.zeros((len(state), 0), dtype=np.intp), [], []
    for step, (table, chance) in enumerate(simulator._outcomes):
        joint = policies.mixtures[policies.choice[step][:, arms]][seen[state]] * belief[:, :, None]
        mixed = joint.sum(axis=1)
        node, action = np.nonzero(played := _split(copies, mixed, rng))
        cell = state[node] * simulator.shape.actions + action
        move, column = np.nonzero(drawn := _split(played[node, action], chance[cell], rng))
        outcome, copies = table[cell[move], column], drawn[move, column]
        past, state = np.column_stack([past[node[move]], outcome]), simulator._after[outcome]
        going = state >= 0
        done.append(past[~going])
        times.append(copies[~going])
        if not going.any():
            break
        node, action = node[move[going]], action[move[going]]
        belief = joint[node, :, action] / mixed[node, action, None]
        past, state, copies = past[going], state[going], copies[going]
    row = np.concatenate([paths.ravel() for paths in done])
    lengths = np.concatenate([np.full(*paths.shape) for paths in done])
    weight = np.concatenate(times).astype(np.float64)
    return Episodes(
        offsets=np.append(0, np.cumsum(lengths)),
        step=simulator.step[row],
        state=seen[simulator.state[row]],
        action=simulator.action[row],
        next_state=seen[simulator._after[row]],
        reward=simulator.reward[row],
        reference=np.zeros(len(weight), dtype=bool),
        weight=weight,
        copies=weight,
    )
