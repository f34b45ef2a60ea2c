"""UnifExp, online Frank-Wolfe and OptCov, against exact reach and known optimal designs."""

import numpy as np
import pytest

from perp_ope.adaptive.strategies.paper.frank_wolfe import frank_wolfe
from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds, outcomes_seen
from perp_ope.adaptive.strategies.paper.optcov import covered, optcov
from perp_ope.adaptive.strategies.paper.schedule import Epoch
from perp_ope.adaptive.strategies.paper.unifexp import unifexp
from perp_ope.core.counts import Counts, Shape
from tests.support.paper import (
    RISK,
    censored,
    figure1,
    lock,
    platform,
    play,
    problem_of,
    pruned,
    skewed,
    true_reach,
)


class Run:
    """One step's exploration, after Prune."""

    def __init__(self, simulator, step, negligible):
        self.simulator, self.step, self.rng = simulator, step, np.random.default_rng(0)
        reach, self.history, _ = pruned(simulator, negligible, self.rng)
        self.reach, self.fresh, self.batches = reach[step], Counts.empty(simulator.shape), 0

    @property
    def knowledge(self):
        return TransitionBounds.of(problem_of(self.simulator), self.history + self.fresh, RISK)

    @property
    def seen(self):
        return outcomes_seen(self.fresh)[self.step]

    def take(self, proposal):
        self.fresh += play(self.simulator, proposal, self.rng)
        self.batches += 1
        assert self.batches < 40

    def norm(self, directions):
        used = directions.any(axis=1)
        return (directions[used] ** 2 / self.seen.reshape(-1, 1)[used]).sum(axis=0).max()


def figure1_design():
    """The policies differ on two actions in each of two states, so the optimum is (Σ|φ|)²."""
    directions = np.zeros((4, 3, 1))
    directions[2:, :2, 0] = [[-0.02, 0.02], [-0.01, 0.01]]
    return figure1()[0], 1, directions.reshape(12, 1), 0.06**2


def crowd_design():
    """Eleven arms, each against a twelfth: the optimum is (1 + √11)²."""
    simulator = platform([1], np.zeros((1, 1, 12, 1)), np.full((1, 1, 12), 0.5))
    return simulator, 0, np.eye(12)[:, 1:] - np.eye(12)[:, :1], (1 + np.sqrt(11)) ** 2


def lock_design():
    """Two actions at the end of a lock: the optimum is 2²."""
    directions = np.zeros((8, 1))
    directions[:2, 0] = [1, -1]
    return lock(horizon=5, actions=4), 4, directions, 4.0


DESIGNS = [figure1_design, crowd_design, lock_design]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cut", [0, 0.5])
def test_unifexp_visits_each_kept_cell_by_its_reach_in_k_episodes(seed, cut):
    simulator, reruns = skewed(np.random.default_rng(seed)), 1e10
    run = Run(censored(simulator, cut), 2, 1e-5)
    while batch := unifexp(run.knowledge, 2, run.reach, reruns, run.seen):
        run.take(batch)
    reach = true_reach(simulator)[2]
    assert (run.seen >= reach[:, None] * reruns / (2 * 5 * 2))[reach > 1e-5].all()
    assert run.fresh.episodes <= reruns / (1 - cut) ** 2
    assert run.batches <= 3


@pytest.mark.parametrize("design", DESIGNS)
def test_online_frank_wolfe_approaches_the_optimal_design(design):
    simulator, step, directions, optimum = design()
    run = Run(simulator, step, 1e-3)
    run.take(unifexp(run.knowledge, step, run.reach, 1e4, run.seen))
    for doubling in range(10):
        run.take(frank_wolfe(run.knowledge, step, directions, run.seen, 10**4 << doubling))
    assert optimum <= run.norm(directions) * run.fresh.episodes <= 1.2 * optimum


@pytest.mark.parametrize("design", DESIGNS)
def test_optcov_meets_both_conditions_within_a_constant_of_the_least_cost(design):
    simulator, step, directions, optimum = design()
    epoch = Epoch(simulator.shape, 14, directions.shape[1], RISK)
    run, over = Run(simulator, step, epoch.negligible), 0
    kept = np.broadcast_to(run.reach[:, None] > 0, run.seen.shape)
    while not covered(epoch, directions, run.seen, kept):
        batch, over = optcov(run.knowledge, epoch, step, run.reach, directions, run.seen, over)
        run.take(batch)
    assert run.norm(directions) <= epoch.epsilon_exp
    assert run.seen[kept].min() >= epoch.epsilon_unif * epoch.k_unif / kept.size
    assert run.fresh.episodes <= 3 * optimum / epoch.epsilon_exp + epoch.k_unif


def test_each_condition_alone_leaves_a_step_uncovered():
    epoch = Epoch(Shape(1, 1, 3), 12, 2, RISK)
    directions, kept = np.array([[1.0], [-1.0], [0.0]]), np.ones((1, 3), dtype=bool)
    many, few = 2.001 / epoch.epsilon_exp, epoch.least_count
    assert covered(epoch, directions, np.array([[many, many, few]]), kept)
    assert not covered(epoch, directions, np.array([[many, many, few - 1]]), kept)
    assert not covered(epoch, directions, np.array([[many, 0.99 * many, few]]), kept)
