"""What an experiment would cost on a known platform, and what an A/B/n test would.

A forecast runs the real strategy on a platform without noise, whose every batch holds exactly its
expected counts. So it pays for the boundary, the guard and the batches as a real run does.
Robust mode needs whole episodes, so there the spread is that of a sample, and the gaps are exact.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from perp_ope.adaptive.budget import Budget
from perp_ope.adaptive.design import Objective, occupancy_of, solve
from perp_ope.adaptive.problem import Problem
from perp_ope.adaptive.simulation import Platform, play
from perp_ope.adaptive.strategies.base import Strategy
from perp_ope.adaptive.strategies.practical import allocation
from perp_ope.adaptive.strategies.practical.influence import Outcomes
from perp_ope.adaptive.strategies.practical.loop import PracticalStrategy
from perp_ope.adaptive.strategies.robust.loop import RobustStrategy
from perp_ope.core.arrays import Floats, ratio
from perp_ope.core.counts import ENDED, Counts, Shape
from perp_ope.core.episodes import Episodes
from perp_ope.data.model_file import ModelFile
from perp_ope.errors import InputError
from perp_ope.mdp.passes import action_values, forward, state_values
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.simulator import Simulator

_SAMPLED_ROWS = 30_000
"""About how many rows stand for each round of robust mode."""


class EvenSplit(PracticalStrategy):
    """Equal traffic for every surviving policy. On `arms`, that is a sequential A/B/n test."""

    assumes = (
        "Episodes do not affect each other.",
        "Each episode follows one candidate to its end, drawn at random, and every one is told.",
    )

    def allocate(self, objective: Objective) -> Floats:
        """The survivors' own traffic."""
        return occupancy_of(self.knowledge.model, self.default)


class _ExactGaps(RobustStrategy):
    """Robust mode, whose every mean score is the policy's true value."""

    def __init__(self, problem: Problem, values: Floats) -> None:
        super().__init__(problem)
        self._exact = values[self.original, None]

    def _judge(self) -> None:
        self._sums.level[:] = self._sums.weight * self._exact
        super()._judge()


def forecast(strategy: PracticalStrategy, platform: Simulator | ModelFile) -> int:
    """The episodes that a new `strategy` takes. It is left as it finished."""
    return _played(strategy, expectation(platform))


def robust_forecast(problem: Problem, known: ModelFile) -> int:
    """The episodes that robust mode takes."""
    rng = np.random.default_rng(0)

    def sampled(shares: Floats, episodes: int) -> list[Episodes]:
        drawn = _SAMPLED_ROWS // problem.shape.horizon + 1
        rows = known.latent.paths(problem.policies, shares, drawn, rng, known.observed)
        assert rows.copies is not None
        copies = rows.copies * (episodes / drawn)
        return [replace(rows, weight=copies, copies=copies)]

    return _played(_ExactGaps(problem, known.values(problem.policies, problem.discount)), sampled)


def expectation(platform: Simulator | ModelFile) -> Callable[[Floats, int], Counts]:
    """A platform whose every batch holds exactly its expected counts."""
    known = platform if isinstance(platform, ModelFile) else None
    latent = platform.latent if isinstance(platform, ModelFile) else platform
    law, model = latent.law(), latent.model()

    def expected(policy: Floats, episodes: int) -> Counts:
        whole = policy if known is None else policy[:, known.observed]
        rows = episodes * occupancy_of(model, whole)[law.step, law.state, law.action]
        sums = {
            name: rows * getattr(law, name) for name in ("count", "reward_sum", "reward_sq_sum")
        }
        counts = replace(law, **sums).select(rows > 0)
        if known is None or not known.hidden:
            return counts
        seen = np.append(known.observed, ENDED)
        codes = {"state": seen[counts.state], "next_state": seen[counts.next_state]}
        return Counts.of(known.shape, *(counts.columns() | codes).values())

    return expected


def _played(strategy: Strategy, expected: Platform) -> int:
    tally = play(strategy, expected, Budget())
    if tally.status != "finished":
        raise InputError(
            f"With epsilon = {strategy.problem.epsilon:g} the experiment would need more than "
            f"{tally.episodes:.0e} episodes. Raise epsilon."
        )
    return tally.episodes


def logging_policy(finished: PracticalStrategy) -> Floats:
    """The one policy [H, S, A] whose log tells the best from all its rivals soonest."""
    problem, knowledge = finished.problem, finished.knowledge
    leader = finished.look.verdict.leader if knowledge.episodes else 0
    rivals = np.delete(np.arange(len(knowledge.values)), leader)
    if not len(rivals) or not knowledge.episodes:
        return allocation.rounded(finished.default)
    gaps, risk = knowledge.gaps(rivals, leader), problem.delta / len(rivals)
    look = replace(
        finished.look,
        rivals=rivals,
        gaps=gaps,
        radius=gaps.radius(risk, problem.epsilon),
        risk=risk,
    )
    goal = allocation.objective(problem, knowledge, look, knowledge.episodes)
    # The log is a new one. A row in each term keeps the search away from the corners.
    goal = replace(goal, seen=np.ones_like(goal.seen))
    start = PracticalStrategy(problem).default
    return allocation.rounded(solve(knowledge.model, goal, problem.allowed, start=start).policy)


def arms(problem: Problem) -> Problem:
    """The problem as an A/B/n test sees it: an arm for each distinct policy, paying its return."""
    count, bounds = len(problem.distinct()[0]), problem.return_bounds()
    shape = Shape(1, 1, count)
    return Problem(
        shape=shape,
        policies=Policies.of(np.eye(count)[:, None, None]),
        reference=0,
        epsilon=problem.epsilon,
        delta=problem.delta,
        reward_range=(float(bounds.low[0]), float(bounds.high[0])),
        allowed=np.ones(shape, dtype=bool),
    )


def arm_platform(problem: Problem, known: ModelFile) -> Simulator:
    """A platform for `arms` on which each arm has its policy's mean return and variance."""
    policies = replace(problem.policies, choice=problem.policies.choice[:, known.observed])
    whole = replace(problem, shape=known.latent.shape, policies=policies, everywhere=problem.kinds)
    mean, variance = return_moments(whole, known.latent)
    action = np.tile(np.arange(len(mean)), 2)
    # The two returns lie either side of the mean, unevenly where an end of the range is near.
    bounds, spread = problem.return_bounds(), np.sqrt(variance)
    fall = np.maximum(spread, ratio(variance, (bounds.high[0] - mean).clip(0.0)))
    fall = np.where(mean > bounds.low[0], np.minimum(fall, mean - bounds.low[0]), fall)
    rise = ratio(variance, fall)
    high = ratio(fall, fall + rise)
    reward, chance = np.append(mean - fall, mean + rise), np.append(1 - high, high)
    first, shape = np.zeros_like(action), Shape(1, 1, len(mean))
    return Simulator(shape, np.ones(1), first, first, action, first + ENDED, reward, chance)


def return_moments(problem: Problem, platform: Simulator) -> tuple[Floats, Floats]:
    """The mean and variance of each distinct policy's return, by the law of total variance."""
    policies = problem.policies.select(problem.distinct()[0])
    model, (horizon, states, actions) = platform.model(problem.discount), problem.shape
    value = state_values(model, policies)
    weight = np.repeat(problem.discount ** np.arange(horizon), states * actions)[:, None]
    within = Outcomes.of(platform.law()).variance(weight, np.concatenate(value[1:]))
    mean = model.start @ value[0]
    variance = model.start @ (value[0] - mean) ** 2
    for (step, _, flow), noise in zip(
        forward(model, policies), np.split(within, horizon), strict=True
    ):
        choice = action_values(model, step, value[step + 1]) - value[step][model.layers[step].state]
        variance += (flow * (noise + choice**2)).sum(axis=0)
    return mean, variance
