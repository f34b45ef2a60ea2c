"""Whole runs of the strategy, against exact values."""

import json

import numpy as np
import pytest

from perp_ope.adaptive.strategies.paper.cost import MOST_EPISODES
from perp_ope.adaptive.strategies.paper.loop import PaperStrategy
from perp_ope.adaptive.strategies.paper.schedule import Epoch
from perp_ope.errors import LimitError
from perp_ope.mdp.policies import Policies
from tests.support.episodes import random_platform, uniform
from tests.support.paper import (
    censored,
    figure1,
    paying,
    platform,
    play,
    problem_of,
    random_policies,
    rounds,
    skewed,
    true_values,
)


def small(seed, stochastic=False, **options):
    rng = np.random.default_rng(seed)
    simulator = random_platform(rng, horizon=3, states=3, actions=2, **options)
    return simulator, random_policies(rng, simulator.shape, 5, stochastic), rng


def bandit(*pays):
    arms = len(pays)
    simulator = platform([1], np.zeros((1, 1, arms, 1)), np.array([[pays]]))
    return simulator, Policies.of(np.eye(arms).reshape(arms, 1, 1, arms))


def run_honestly(problem, simulator, rng, strategy=None, **options):
    """Run to the end, and hold every standing on the way to the truth. Gives all the answers."""
    strategy = strategy or PaperStrategy(problem)
    values = true_values(options.pop("truth", simulator), problem.policies, problem.discount)
    answers = []
    for counts in rounds(strategy, simulator, rng, **options):
        answers.append(counts)
        standing = strategy.standing()
        assert standing.contenders[values.argmax()] and standing.contenders[standing.best]
        assert values.max() - values[standing.best] <= standing.regret_bound + 1e-12
        error = np.abs(standing.difference - (values - values[problem.reference]))
        # The proof's 4 ε_ℓ is loose, and a slip in the estimate could hide inside it.
        assert not (error > standing.radius / 8).any()
        assert problem.allowed[counts.step, counts.state, counts.action].all()
    assert not np.isnan(standing.difference).any()
    assert standing.regret_bound <= problem.epsilon
    assert (values.max() - values[standing.contenders] <= problem.epsilon).all()
    return answers


def spent(answers):
    return sum(counts.episodes for counts in answers)


def test_figure1_stops_at_the_epoch_that_its_gap_calls_for():
    simulator, policies = figure1()
    problem = problem_of(simulator, policies, epsilon=0.005, reference=1)
    strategy = PaperStrategy(problem)
    answers = run_honestly(problem, simulator, np.random.default_rng(0), strategy)
    standing = strategy.standing()
    assert (standing.best, standing.contenders.tolist()) == (0, [True, False])
    assert standing.radius[0] == 4 * 2.0**-10
    assert len(answers) < 60
    assert 11 * 4.7e9 < spent(answers) < PaperStrategy(problem).episodes_left()


@pytest.mark.parametrize("stochastic", [False, True])
def test_random_platforms_with_random_starts(stochastic):
    simulator, policies, rng = small(1, stochastic)
    run_honestly(problem_of(simulator, policies, reference=3), simulator, rng)


def test_states_of_every_rarity():
    rng = np.random.default_rng(2)
    simulator = skewed(rng)
    problem = problem_of(simulator, random_policies(rng, simulator.shape, 6), epsilon=0.05)
    run_honestly(problem, simulator, rng)


@pytest.mark.parametrize(("low", "high"), [(-30, 20), (-2e-3, -1e-3), (5, 6)])
def test_any_reward_range_where_episodes_end_early(low, high):
    simulator, policies, rng = small(3, ending=0.3)
    simulator, width = paying(simulator, low, high), max(high, 0) - min(low, 0)
    problem = problem_of(simulator, policies, reward_range=(low, high), epsilon=0.1 * width)
    run_honestly(problem, simulator, rng)


def test_rescaling_the_rewards_changes_no_request():
    simulator, policies, _ = small(4)
    costs = []
    for unit in (1, 1024):
        scaled = paying(simulator, 0, unit)
        problem = problem_of(scaled, policies, reward_range=(0, unit), epsilon=0.5 * unit)
        costs.append([c.episodes for c in run_honestly(problem, scaled, np.random.default_rng(0))])
    assert costs[0] == costs[1]


def test_one_step_needs_no_0_in_its_range():
    simulator, arms = bandit(0.4, 0.6)
    plain = PaperStrategy(problem_of(simulator, arms))
    simulator = paying(simulator, 1000, 1001)
    problem = problem_of(simulator, arms, reward_range=(1000, 1001))
    assert PaperStrategy(problem).episodes_left() == plain.episodes_left()
    run_honestly(problem, simulator, np.random.default_rng(0))


def test_discount_and_stationary():
    simulator, policies, rng = small(5, stationary=True)
    run_honestly(problem_of(simulator, policies, discount=0.5, stationary=True), simulator, rng)


def test_forbidden_cells_are_never_played():
    simulator, policies, rng = small(6)
    policies = policies.select([0, 1])
    allowed = policies.dense(0) + policies.dense(1) > 0
    assert not allowed.all()
    run_honestly(problem_of(simulator, policies, allowed=allowed), simulator, rng)


def test_cut_offs_do_not_bias_it():
    simulator, policies, rng = small(7, ending=0.2)
    run_honestly(problem_of(simulator, policies), censored(simulator, 0.4), rng, truth=simulator)


@pytest.mark.parametrize("answer", [lambda n: n * 7 // 8 + 1, lambda n: 3 * n + 5])
def test_short_and_long_answers(answer):
    simulator, policies = figure1()
    problem = problem_of(simulator, policies, epsilon=0.5)
    run_honestly(problem, simulator, np.random.default_rng(8), answer=answer)


def test_a_short_answer_leaves_the_rest_of_its_batch():
    simulator, policies, rng = small(9)
    strategy = PaperStrategy(problem_of(simulator, policies))
    whole = strategy.propose()
    strategy.update(whole, simulator.counts(whole.policy, 1, rng))
    assert strategy.propose().episodes == whole.episodes - 1
    assert (strategy.propose().policy == whole.policy).all()


def test_a_warm_start_spares_prune_and_its_rewards_reach_no_estimate():
    simulator, policies, rng = small(10)
    problem = problem_of(simulator, policies)
    strategy = PaperStrategy(problem)
    strategy.warm_start(paying(simulator, 1, 0).counts(uniform(simulator.shape), 10**14, rng))
    assert any((strategy.propose().policy == policies.dense(p)).all() for p in range(5))
    run_honestly(problem, simulator, rng, strategy)


def test_a_resumed_run_equals_an_unbroken_one():
    simulator, policies, rng = small(11, stochastic=True)
    problem = problem_of(simulator, policies, epsilon=1.0)
    unbroken, resumed = PaperStrategy(problem), PaperStrategy(problem)
    watched = censored(simulator, 0.1)
    for counts in rounds(unbroken, watched, rng, lambda n: n if rng.random() < 0.7 else n // 2 + 1):
        before = resumed.state()
        proposal = resumed.propose()
        assert resumed.state() == before
        resumed.update(proposal, counts)
        stored = json.dumps(resumed.state(), allow_nan=False)
        resumed = PaperStrategy(problem)
        resumed.restore(json.loads(stored))
        assert resumed.state() == unbroken.state()
    assert resumed.standing().finished


def test_a_steps_batches_ignore_the_outcomes_that_its_estimates_average():
    simulator, policies, rng = small(12, stationary=True)
    problem = problem_of(simulator, policies, stationary=True)
    strategy = PaperStrategy(problem)
    for _ in rounds(strategy, simulator, rng):
        if strategy.state()["phase"].get("step") == 1:
            break
    twin = PaperStrategy(problem)
    twin.restore(strategy.state())
    proposal = strategy.propose()
    counts = play(simulator, proposal, rng)
    after = counts.next_state
    moved = np.where((counts.step == 1) & (after >= 0), (after + 1) % 3, after)
    strategy.update(proposal, counts)
    twin.update(
        proposal, counts.of(counts.shape, *(counts.columns() | {"next_state": moved}).values())
    )
    assert strategy.state()["phase"]["step"] == 1
    assert twin.state()["batch"] == strategy.state()["batch"]


def test_an_epoch_ends_only_once_its_own_counts_meet_the_conditions():
    simulator, arms = bandit(0.1, 0.9, 0.4)
    simulator, rng = paying(simulator, 0, 4), np.random.default_rng(18)
    strategy = PaperStrategy(problem_of(simulator, arms, reward_range=(0, 4)))
    strategy.warm_start(simulator.counts(uniform(simulator.shape), 10**14, rng))
    answers = rounds(strategy, simulator, rng)
    epoch = Epoch(simulator.shape, 1, 3, 0.025)

    first = next(answers)
    assert set(first.action) == {2}
    assert first.episodes == pytest.approx(epoch.reference_episodes(0.5**2), abs=1.1)
    pulls = np.zeros(3)
    while strategy.state()["epoch"] == 1:
        counts = next(answers)
        np.add.at(pulls, counts.action, counts.count)
    assert 1 / pulls[:2].min() + 1 / pulls[2] <= epoch.epsilon_exp


def test_exact_ties_run_every_epoch_and_cost_about_the_forecast():
    simulator, arms = bandit(0.5, 0.5, 0.1)
    problem = problem_of(simulator, arms, epsilon=0.01)
    strategy = PaperStrategy(problem)
    answers = run_honestly(problem, simulator, np.random.default_rng(13), strategy)
    assert strategy.standing().contenders.tolist() == [True, True, False]
    assert 1 / 2 < spent(answers) / PaperStrategy(problem).episodes_left() < 2


def test_identical_candidates_are_one_candidate():
    simulator, arms = bandit(0.2, 0.8)
    problem = problem_of(simulator, arms.select([1, 0, 0, 1]), reference=2)
    strategy = PaperStrategy(problem)
    run_honestly(problem, simulator, np.random.default_rng(14), strategy)
    standing = strategy.standing()
    assert (standing.best, standing.regret_bound) == (0, 0)
    assert standing.contenders.tolist() == [True, False, False, True]
    assert standing.radius[1] == standing.difference[1] == 0


@pytest.mark.parametrize(
    ("chosen", "options", "regret"),
    [
        ([0], {}, 0),
        ([0, 0, 0], {"reference": 1, "epsilon": 1e-30}, 0),
        ([0, 1], {"reference": 1, "epsilon": 1.0}, 1),
        ([0, 1], {"reward_range": (1.0, 1.0)}, 0),
    ],
)
def test_it_asks_for_nothing_where_any_candidate_will_do(chosen, options, regret):
    simulator, arms = bandit(0.2, 0.8)
    problem = problem_of(simulator, arms.select(chosen), **options)
    strategy = PaperStrategy(problem)
    standing = strategy.standing()
    assert standing.finished and standing.contenders.all()
    assert (standing.best, standing.regret_bound) == (problem.reference, regret)
    assert strategy.episodes_left() == 0


def test_before_any_epoch_it_claims_only_the_range_of_returns():
    simulator, policies, _ = small(15)
    standing = PaperStrategy(problem_of(simulator, policies, return_range=(0, 2))).standing()
    assert standing.regret_bound == 2
    assert np.isnan(standing.difference[1:]).all()


@pytest.mark.parametrize("epsilon", [1e-7, 1e-300, 5e-324])
def test_a_run_that_could_not_be_counted_is_refused(epsilon):
    simulator, policies, _ = small(16)
    with pytest.raises(LimitError, match="practical mode, or raise epsilon"):
        PaperStrategy(problem_of(simulator, policies, epsilon=epsilon, reward_range=(0, 10)))


def test_too_many_states_to_plan_for_are_refused():
    states = 4000
    pays = np.zeros((1, states, 2))
    simulator = platform(np.full(states, 1 / states), pays[..., None], pays)
    policies = random_policies(np.random.default_rng(0), simulator.shape, 2)
    with pytest.raises(LimitError, match="merge states"):
        PaperStrategy(problem_of(simulator, policies, epsilon=0.5))


def test_a_platform_that_cuts_off_everything_is_never_overflowed_or_judged():
    simulator, policies, rng = small(17)
    strategy = PaperStrategy(problem_of(simulator, policies))
    for _, counts in zip(range(70), rounds(strategy, censored(simulator, 1.0), rng), strict=False):
        assert counts.count.sum() < MOST_EPISODES
    assert not strategy.standing().finished
    assert strategy.standing().regret_bound == 3


def test_the_forecast_follows_a_run_that_costs_more_than_was_first_thought():
    simulator, arms = bandit(*[0.5] * 12)
    strategy = PaperStrategy(problem_of(simulator, arms, epsilon=0.05))
    first, played, totals = strategy.episodes_left(), 0, []
    rng = np.random.default_rng(0)
    while not strategy.finished:
        proposal = strategy.propose()
        totals.append(played + strategy.episodes_left())
        strategy.update(proposal, simulator.counts(proposal.policy, proposal.episodes, rng))
        played += proposal.episodes
    assert played / first == pytest.approx((1 + 11**0.5) ** 2 / 4, rel=0.5)
    assert totals[-1] == played
