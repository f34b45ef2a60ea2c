"""The tests on the data: their arithmetic, their level, their power and their words."""

import json
import math
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy.stats import hypergeom

from perp_ope.core.counts import ENDED, Counts, Shape
from perp_ope.core.labels import Space
from perp_ope.core.moments import Moments
from perp_ope.diagnostics import homogeneity
from perp_ope.diagnostics.checks import check_sample, logs_disagree, not_markov, policy_mismatch
from perp_ope.diagnostics.markov import LagCoding, LagStatistics
from perp_ope.diagnostics.multiplicity import combine_tests, deviance
from perp_ope.diagnostics.shift import between_logs
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.simulator import Simulator
from perp_ope.tuning import TUNING
from tests.support.episodes import cut_off, random_platform, sample_of, take, uniform
from tests.support.hidden_state import Partitioned


def space_of(shape):
    states = tuple((f"s{i}",) for i in range(shape.states))
    return Space(("state",), states, tuple(f"a{i}" for i in range(shape.actions)), {})


def check(sample, reference=None, stationary=False):
    stated = None if reference is None else Policies.of(reference[None])
    space = space_of(sample.logging.shape)
    notices = check_sample(sample, space, reference=stated, stationary=stationary)
    return {notice.code: notice.message for notice in notices}


def one_cell(shape, after, reward):
    zeros = np.zeros(len(after), dtype=np.int32)
    return Counts.of_rewards(shape, zeros, zeros, zeros, np.array(after), np.array(reward, float))


def hidden(rng, episodes, states=6):
    """A log in which pairs of states cannot be told apart."""
    platform = random_platform(rng, states=states)
    log = platform.episodes(uniform(platform.shape), episodes, rng)
    after = np.where(log.next_state < 0, log.next_state, log.next_state // 2)
    shape = platform.shape._replace(states=states // 2)
    return shape, replace(log, state=log.state // 2, next_state=after)


def sticky(states, horizon=12):
    """An episode lingers in a state, and so makes many of that state's rows by itself."""
    step, state, action, kind = (i.ravel() for i in np.indices((horizon, states, 1, 3)))
    after, chance = np.choose(kind, [state, (state + 1) % states, ENDED]), [0.8, 0.1, 0.1]
    start, shape = np.full(states, 1 / states), Shape(horizon, states, 1)
    return Simulator(
        shape, start, step, state, action, after, (kind == 2) * 1.0, np.take(chance, kind)
    )


@pytest.mark.parametrize(("whole", "paid", "group"), [(10, 5, 5), (1000, 3, 20), (5000, 900, 40)])
def test_a_gap_is_never_made_to_look_rarer_than_it_is(whole, paid, group):
    law, seen = hypergeom(whole, paid, group), np.arange(min(paid, group) + 1.0)
    gap = seen - law.mean()
    claimed = [
        math.erfc(math.sqrt(d / 2)) for d in deviance(gap, np.full(len(gap), law.var()), 1.0)
    ]
    for level in claimed:
        assert law.pmf(seen)[np.less_equal(claimed, level)].sum() <= level * (1 + 1e-9)
    assert deviance(np.array([3000.0]), np.array([1e6]), 1.0) == pytest.approx(9, rel=0.002)


def test_the_moments_of_each_sum_of_squares_are_those_of_every_deal(monkeypatch):
    shape, forms = Shape(2, 3, 1), []
    monkeypatch.setattr(homogeneity, "spread", lambda *form: forms.append(np.ravel(form)))
    after, reward = np.array([0, 0, 0, 1, 1, 2]), np.array([0, 0, 1, 2, 2, 7])
    for dealt in map(list, permutations(range(6), 2)):
        rest = np.delete(np.arange(6), dealt)
        logs = (one_cell(shape, after[rows], reward[rows]) for rows in (dealt, rest))
        list(between_logs(*logs, stationary=False))
    for statistic, mean, variance in np.transpose(forms[::2]), np.transpose(forms[1::2]):
        assert statistic.mean() == pytest.approx(mean[0], rel=1e-4)
        assert statistic.var() <= variance[0]


@pytest.mark.parametrize("kind", ["sparse", "sticky", "cut", "heavy", "clustered"])
def test_clean_logs_seldom_raise_an_alarm(kind):
    rng, raised = np.random.default_rng(0), 0
    for _ in range(15):
        states = 25 if kind == "sparse" else 4
        platform = (
            sticky(60) if kind == "sticky" else random_platform(rng, 4, states, stationary=True)
        )
        shape = platform.shape
        usual = np.broadcast_to(rng.dirichlet(np.ones(shape.actions), shape.states), shape)
        logs = [platform.episodes(policy, 400, rng) for policy in (uniform(shape), usual)]
        if kind == "cut":
            logs[0] = cut_off(logs[0], rng, 0.3)
        if kind == "heavy":
            logs = [replace(log, reward=rng.pareto(0.7, len(log.step))) for log in logs]
        if kind == "clustered":
            user = np.arange(400) // 10
            logs = [replace(take(log, user), cluster=user + 40 * i) for i, log in enumerate(logs)]
        raised += bool(check(sample_of(shape, *logs), usual, stationary=True))
    assert raised <= 1


def test_copies_raise_alarms_unless_they_are_named_as_clusters():
    rng = np.random.default_rng(0)
    platform, user = random_platform(rng), np.arange(4000) // 20
    policy = uniform(platform.shape)
    logs = [take(platform.episodes(policy, 200, rng), user) for _ in range(2)]
    assert len(check(sample_of(platform.shape, *logs), policy)) == 4
    logs = [replace(log, cluster=user + 200 * i) for i, log in enumerate(logs)]
    assert not check(sample_of(platform.shape, *logs), policy)


def test_every_fault_is_still_caught_in_clusters():
    rng = np.random.default_rng(0)
    shape, log = hidden(rng, 10_000)
    log = replace(log, cluster=np.arange(10_000) // 10)
    wrong = replace(log.part(0, 5000), propensity=np.ones(log.offsets[5000]))
    later = log.part(5000, 10_000)
    sample = sample_of(shape, wrong, replace(later, reward=later.reward * 0.8))
    assert len(check(sample, np.broadcast_to([0.4, 0.3, 0.3], shape))) == 4


def test_a_hidden_kind_of_user_does_not_make_two_like_logs_disagree():
    rng, raised = np.random.default_rng(0), []
    platform = random_platform(rng, 30, 1, 1, ending=0)
    for _ in range(12):
        logs = [platform.episodes(uniform(platform.shape), 150, rng) for _ in range(2)]
        logs = [
            replace(log, reward=np.repeat(rng.random(150), 30) + log.reward / 4) for log in logs
        ]
        raised += check(sample_of(platform.shape, *logs))
    assert raised == ["not_markov"] * 12


@pytest.mark.parametrize("few_keys", [False, True])
def test_order_labels_and_partitions_change_no_p_value(few_keys, monkeypatch):
    if few_keys:
        monkeypatch.setattr(TUNING, "exact_lag_rows", 0)
        monkeypatch.setattr(TUNING, "lag_entries", 2500)
    rng = np.random.default_rng(1)
    shape, log = hidden(rng, 30_000, states=12)
    states, actions = np.append(rng.permutation(6), [-2, -1]), rng.permutation(3)
    other = take(log, rng.permutation(30_000))
    other = replace(
        other,
        state=states[other.state],
        action=actions[other.action],
        next_state=states[other.next_state],
    )
    found = []
    for rows in log, other:
        coding = LagCoding.suited_to(rows.counts(shape))
        assert coding.exact != few_keys
        found.append(
            combine_tests(
                list(LagStatistics(coding, Moments.of(*coding.rows(rows))).families()), 1
            ).p_value
        )
    assert math.log(found[0]) == pytest.approx(math.log(found[1]))
    source = Partitioned.of(take(log, rng.permutation(30_000)), [[0, 1, 700], [700, 30_000]])
    whole = check(sample_of(shape, log))
    assert list(whole) == ["not_markov"]
    assert check(replace(sample_of(shape, log), source=source)) == whole


def test_memories_add_up_and_survive_json():
    shape, log = hidden(np.random.default_rng(0), 5000)
    parts = (
        LagStatistics.of(log.part(0, 1200), shape),
        LagStatistics.of(log.part(1200, 5000), shape),
    )
    stored = LagStatistics.from_state(json.loads(json.dumps(parts[0].state(), allow_nan=False)))
    assert (stored + parts[1]).state() == LagStatistics.of(log, shape).state()
    notice = not_markov(stored + parts[1], space_of(shape), stationary=False, level=0.001)
    assert "The state hides something" in notice.message


@pytest.mark.parametrize("shape", [Shape(10, 100, 5), Shape(20, 10_000, 10), Shape(3, 4, 200)])
def test_a_memory_is_bounded_whatever_the_shape(shape):
    coding = LagCoding.within(shape, 100_000)
    assert shape.horizon * coding.watched * shape.actions * coding.per_cell <= 100_000


def test_steps_that_differ_are_found_in_counts_and_only_where_they_are_pooled():
    rng = np.random.default_rng(0)
    platform = random_platform(rng)
    sample = sample_of(platform.shape, platform.episodes(uniform(platform.shape), 2000, rng))
    sample = replace(sample, source=None, logging_rows=False)
    assert "The steps are not alike" in check(sample, stationary=True)["not_markov"]
    assert not check(sample)


def test_a_disagreement_says_where_and_by_how_much():
    shape = Shape(2, 2, 1)
    old, new = (one_cell(shape, [0] * n + [1] * (400 - n), [0] * 400) for n in (100, 300))
    notice = logs_disagree(
        old, new, space_of(shape), stationary=False, level=0.01, names=("May", "June")
    )
    assert "at step 1 in state=s0 with action a0, the chance of moving to state=s" in notice.message
    assert "25.0% in" in notice.message
    assert "75.0% in" in notice.message
    assert notice.message.count("Most clearly") == 1
    assert "Overall" not in notice.message


def test_trillions_of_episodes_with_rounded_sums_agree():
    rng = np.random.default_rng(0)
    platform = random_platform(rng)
    platform = replace(platform, reward=0.1 + platform.state / 7)
    policy, space = uniform(platform.shape), space_of(platform.shape)
    a, b = (platform.counts(policy, n, rng) for n in (10**13, 10**12))
    assert logs_disagree(a, b, space, stationary=False, level=0.01) is None
    stated = Policies.of(policy[None])
    assert policy_mismatch(a, stated, 0, space, code="policy_mismatch", level=0.01) is None


def test_one_row_that_the_reference_cannot_have_made_is_named():
    shape = Shape(1, 1, 2)
    codes = np.zeros((2, 100), dtype=np.int32)
    action, after = (np.arange(100) == 7) * 1, np.full(100, ENDED)
    log = Counts.of_rewards(shape, *codes, action, after, np.zeros(100))
    stated = Policies.of(np.array([[[[1.0, 0.0, 0.0]]]]))
    notice = policy_mismatch(log, stated, 0, space_of(shape), code="reference_mismatch", level=1e-9)
    assert "1 of 100 rows" in notice.message
    assert "(1 at step 1 in state=s0 with action a1)" in notice.message


def test_rounded_propensities_and_actions_closed_in_some_states_are_no_fault():
    rng = np.random.default_rng(0)
    platform = random_platform(rng)
    policy = uniform(platform.shape)
    policy[1:, 0] = [0.5, 0.5, 0]
    log = platform.episodes(policy, 100_000, rng)
    assert not check(sample_of(platform.shape, replace(log, propensity=log.propensity.round(2))))
    found = check(sample_of(platform.shape, replace(log, propensity=log.propensity * 0.9)))
    assert list(found) == ["propensity_mismatch"]
