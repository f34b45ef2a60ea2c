from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.stats import moment, poisson

from perp_ope.adaptive.strategies.practical.loop import PracticalStrategy
from perp_ope.core.counts import ENDED, Counts
from tests.support.cases import bandit, case
from tests.support.episodes import cut_off, random_platform, uniform

RIVALS = np.array([1, 2])


def knowledge_of(problem, counts):
    strategy = PracticalStrategy(problem)
    strategy.warm_start(counts)
    return strategy.knowledge


def similar_policies(seed, **options):
    rng = np.random.default_rng(seed)
    stationary = options.get("stationary", False)
    platform = random_platform(rng, 3, 3, 2, ending=0.2, stationary=stationary)
    actions = np.repeat(rng.integers(2, size=(1, 3, 3)), 3, axis=0)
    actions[1:, 1:, 0] ^= 1
    actions[2, 0, 1] ^= 1
    return case(platform, actions, 0.01, **options), rng


def with_row(counts, cell, after, reward, weight):
    codes = (np.array([code]) for code in (*cell, after))
    return counts + Counts.of_rewards(counts.shape, *codes, np.array([reward]), np.array([weight]))


@pytest.mark.parametrize("options", [{}, {"discount": 0.7}, {"stationary": True, "discount": 0.8}])
def test_the_variance_is_the_sum_of_each_rows_squared_influence(options):
    made, rng = similar_policies(0, **options)
    counts = made.platform.counts(uniform(made.problem.shape), 3000, rng)
    gaps = knowledge_of(made.problem, counts).gaps(RIVALS, 0)
    squares = np.zeros(2)
    for i in range(len(counts)):
        cell = counts.step[i], counts.state[i], counts.action[i]
        for reward, rows in enumerate(
            [counts.count[i] - counts.reward_sum[i], counts.reward_sum[i]]
        ):
            nudged = with_row(counts, cell, counts.next_state[i], float(reward), 1e-3)
            moved = knowledge_of(made.problem, nudged).gaps(RIVALS, 0).estimate - gaps.estimate
            squares += rows * (moved / 1e-3) ** 2
    assert (gaps.variance / np.maximum(gaps.rows, 1)).sum(axis=0) == pytest.approx(
        squares, rel=0.02 if "stationary" in options else 0.002
    )


@pytest.mark.parametrize("stationary", [False, True])
def test_a_cells_moments_are_those_of_its_rows_influences(stationary):
    made, rng = similar_policies(3, stationary=stationary, discount=0.8)
    shape = made.problem.shape
    counts = made.platform.counts(uniform(shape), 3000, rng)
    known = knowledge_of(made.problem, counts)
    gaps, skews = known.gaps(RIVALS, 0), 0
    for state, action in np.ndindex(shape.states, shape.actions):
        own = (counts.state == state) & (counts.action == action)
        own = counts.select(own & np.isin(counts.step, [0, 1] if stationary else [1]))
        after, reward = np.tile(own.next_state, 2), np.repeat([0.0, 1.0], len(own))
        chance = np.append(own.count - own.reward_sum, own.reward_sum) / own.count.sum()
        nudged = (
            knowledge_of(made.problem, with_row(counts, (1, state, action), *outcome, 1e-3))
            for outcome in zip(after, reward, strict=True)
        )
        moved = np.array([other.gaps(RIVALS, 0).estimate for other in nudged]) - gaps.estimate
        influence = (moved - chance @ moved) / 1e-3 * own.count.sum()
        common = (
            0.8 * reward
            + (not stationary) * np.append(known.influence_bounds.value[2, :, 0], 0)[after]
        )
        common -= chance @ common
        term = np.ravel_multi_index((int(not stationary), state, action), shape)
        loading = chance * common @ influence / np.sqrt(chance @ common**2)
        if not stationary:
            assert gaps.variance[term] == pytest.approx(chance @ influence**2, rel=1e-3, abs=1e-12)
        assert gaps.loading[term] == pytest.approx(loading, rel=1e-3, abs=1e-7)
        stated = np.isfinite(gaps.third[term])
        third = chance @ influence[:, stated] ** 3
        assert gaps.third[term, stated] == pytest.approx(third, rel=1e-3, abs=1e-15)
        skews += np.count_nonzero(np.abs(third) > 1e-12)
    assert skews or stationary
    lead = known.influence_bounds.value[0][:, RIVALS] - known.influence_bounds.value[0][:, :1]
    starts = np.repeat(lead, counts.starts.astype(int), axis=0)
    assert gaps.third[-1] == pytest.approx(moment(starts, 3))


@pytest.mark.parametrize("stationary", [False, True])
def test_the_covariance_holds_with_cut_offs_and_early_ends(stationary):
    made, rng = similar_policies(1, stationary=stationary)
    shape, found = made.problem.shape, []
    for _ in range(200):
        episodes = cut_off(made.platform.episodes(uniform(shape), 4000, rng), rng, 0.5)
        found.append(knowledge_of(made.problem, episodes.counts(shape)).gaps(RIVALS, 0))
    measured = np.cov([gaps.estimate for gaps in found], rowvar=False)
    stated = np.mean([gaps.covariance() for gaps in found], axis=0)
    assert (0.8 * np.diag(measured) < np.diag(stated)).all()
    assert (np.diag(stated) < 1.7 * np.diag(measured)).all()
    correlations = [c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]) for c in (stated, measured)]
    assert 0 < correlations[0] < correlations[1] + 0.1


@pytest.mark.parametrize("stationary", [False, True])
def test_no_possible_row_moves_a_gap_by_more_than_its_jump(stationary):
    made, rng = similar_policies(2, stationary=stationary)
    shape = made.problem.shape
    counts = made.platform.counts(uniform(shape), 10_000, rng)
    gaps = knowledge_of(made.problem, counts).gaps(RIVALS, 0)
    closest = 0.0
    for cell in np.ndindex(1, shape.states, shape.actions):
        cell = (1, *cell[1:])
        term = np.ravel_multi_index((0 if stationary else 1, *cell[1:]), shape)
        for after, reward in [
            (ENDED, 0.0),
            (ENDED, 1.0),
            *((s, r) for s in range(3) for r in (0.0, 1.0)),
        ]:
            nudged = knowledge_of(made.problem, with_row(counts, cell, after, reward, 1e-3))
            moved = (nudged.gaps(RIVALS, 0).estimate - gaps.estimate) / 1e-3 * gaps.rows[term]
            assert (moved <= gaps.jump[term] + 1e-4).all()
            closest = max(closest, (moved / (gaps.jump[term] + 1e-3)).max())
    assert closest > 0.7


@pytest.mark.parametrize("least", [0, -1])
def test_where_policies_share_nothing_the_jump_is_the_most_that_a_row_can_do(least):
    rng = np.random.default_rng(2)
    platform = random_platform(rng, 3, 3, 2)
    made = case(platform, np.arange(2)[:, None, None] * np.ones((3, 3), int), 0.01, discount=0.5)
    problem = replace(made.problem, reward_range=(least, least + 1))
    platform = replace(platform, reward=platform.reward + least)
    counts, rival = platform.counts(uniform(problem.shape), 10**6, rng), np.array([1])
    known = knowledge_of(problem, counts)
    gaps = known.gaps(rival, 0)
    as_a_start = (np.diff(known.influence_bounds.value[0, 0])[0] - gaps.estimate[0]) / 10**6
    for step, action in np.ndindex(3, 2):
        cell = (step, 0, action)
        outcomes = product([ENDED, *range(3 * (step < 2))], problem.reward_range)
        nudged = (with_row(counts, cell, after, float(reward), 1.0) for after, reward in outcomes)
        moved = max(knowledge_of(problem, n).gaps(rival, 0).estimate[0] for n in nudged)
        term = np.ravel_multi_index(cell, problem.shape)
        most = moved - gaps.estimate[0] - (step == 0) * as_a_start
        assert gaps.jump[term] == pytest.approx(most * gaps.rows[term], rel=1e-3)


def test_the_bound_on_a_rare_reward_is_near_the_exact_poisson_one():
    made, rows = bandit([(1, 0.0), (0.5, 1)]), 1e6
    for seen in (0, 1, 2, 5, 20, 100):
        counts = with_row(Counts.empty(made.problem.shape), (0, 0, 0), ENDED, 0.0, rows)
        counts = with_row(counts, (0, 0, 1), ENDED, 0.0, rows - seen)
        counts = with_row(counts, (0, 0, 1), ENDED, 1.0, float(seen))
        gaps = knowledge_of(made.problem, counts).gaps(np.array([1]), 0)
        radius = gaps.radius(0.05, epsilon=(2 + np.sqrt(seen)) / rows)[0]
        assert 0.002 < poisson.cdf(seen, seen + radius * rows) < 0.025


def test_a_two_sided_gap_allows_for_a_rare_loss_too():
    made = bandit([(1, 0.0), (0.5, 1)])
    counts = with_row(Counts.empty(made.problem.shape), (0, 0, 0), ENDED, 0.1, 1e9)
    known = knowledge_of(made.problem, with_row(counts, (0, 0, 1), ENDED, 0.9, 100.0))
    assert known.gaps(np.array([1]), 0).jump[:2, 0] == pytest.approx([0.1, 0.1])
    assert known.two_sided(np.array([1]), 0).jump[:2, 0] == pytest.approx([0.9, 0.9])


def test_a_cell_without_rows_is_taken_at_its_worst():
    made = bandit([(1, 0.2), (0.5, 1)])
    counts = with_row(Counts.empty(made.problem.shape), (0, 0, 0), ENDED, 0.2, 1e9)
    gaps = knowledge_of(made.problem, counts).gaps(np.array([1]), 0)
    assert gaps.estimate + gaps.radius(0.05, 0.01) == pytest.approx(0.8, abs=1e-3)


def test_a_large_offset_does_not_round_the_variance_away():
    made = bandit([(0.5, 1), (0.6, 1)])
    platform = replace(made.platform, reward=4 * made.platform.reward + 1e9)
    counts = platform.counts(uniform(platform.shape), 1000, np.random.default_rng(0))
    problem = replace(made.problem, reward_range=(1e9, 1e9 + 4))
    gaps = knowledge_of(problem, counts).gaps(np.array([1]), 0)
    assert gaps.variance[:2, 0] == pytest.approx(4)
