"""Differences-in-Q against exact values, a dense solve and a block jackknife."""

import numpy as np
import pandas as pd
import pytest

import perp_ope
from perp_ope.data.stream import Stream
from perp_ope.estimators.stream.relative_values import RelativeValues
from perp_ope.notices import is_severe
from tests.support.streams import Market, echo_log

MARKET = Market(20, 3)
GAIN = MARKET.value(1) - MARKET.value(0)


def evaluated(log, policies=None, **options):
    return perp_ope.evaluate(log, policies, stream=True, **{"reference": "0"} | options)


def codes(result):
    return {notice.code for notice in result.warnings} - {"reward_range_assumed"}


def holds(interval, truth):
    return interval[0] <= truth <= interval[1]


def by_hand(state, action, reward, after, lags=0):
    """The estimate, from rows that need not be consecutive unless there are lags."""
    visits = np.eye(state.max() + 1)[state]
    design = np.column_stack(
        [(visits - np.eye(state.max() + 1)[after])[:, 1:], np.ones(len(state))]
    )
    surprise = reward - design @ np.linalg.solve(visits.T @ design, visits.T @ reward)
    ahead = np.convolve(surprise, np.ones(lags + 1), "valid")
    weight = np.where(action, 1 / action.mean(), -1 / (1 - action.mean()))
    return np.mean(weight[: len(ahead)] * ahead)


def transitions(log):
    state = log.state.to_numpy() - log.state.min()
    return state[:-1], log.action.to_numpy()[:-1], log.reward.to_numpy()[:-1], state[1:]


def test_the_market_has_its_known_gain():
    assert pytest.approx(0.01249, abs=1e-5) == GAIN
    assert MARKET.log(200_000, 0, 1).reward.mean() == pytest.approx(MARKET.value(1), rel=0.01)


@pytest.mark.parametrize("lags", [0, 3])
def test_the_estimate_is_the_formula(lags):
    log = Market(4, 3).log(20_000, 0)
    found = evaluated(log, lags=lags)
    assert found.policies[1].difference == pytest.approx(by_hand(*transitions(log), lags), abs=2e-5)
    place = found.profile.points.index(lags)
    assert found.profile.curves[1].differences[place] == pytest.approx(found.policies[1].difference)


def test_it_finds_the_gain_that_the_naive_difference_overstates():
    log = MARKET.log(200_000, 1)
    found = evaluated(log)
    means = log.groupby("action").reward.mean()
    assert found.naive[1].difference == pytest.approx(means[1] - means[0])
    assert not holds(found.naive[1].interval, GAIN)
    assert holds(found.policies[1].difference_interval, GAIN)
    assert [holds(found.policies[a].value_interval, MARKET.value(a)) for a in (0, 1)] == [True] * 2
    assert (found.recommended, found.profile.used, codes(found)) == ("1", 0, set())


def test_the_standard_error_is_a_block_jackknifes():
    """The action moves a state that pays much and noisily, so the fit of V is most of the error."""
    rng, size = np.random.default_rng(0), 10_000
    action = rng.integers(2, size=size)
    state = np.append(0, rng.random(size) < 0.05 + 0.9 * action)[:size]
    log = pd.DataFrame({"state": state, "action": action, "reward": rng.normal(state, 1 + state)})
    rows = transitions(log)
    without = [
        by_hand(*(np.delete(column, block) for column in rows))
        for block in np.array_split(np.arange(size - 1), 100)
    ]
    jackknife = np.sqrt(99 * np.var(without))
    assert evaluated(log, lags=0).policies[1].difference_stderr == pytest.approx(
        jackknife, rel=0.03
    )


def test_counted_shares_add_no_error_of_their_own():
    rng = np.random.default_rng(0)
    action = (rng.random(20_000) < 0.1).astype(int)
    log = pd.DataFrame({"action": action, "reward": rng.normal(50 * action)})
    two_sample = np.sqrt(log.groupby("action").reward.sem().pow(2).sum())
    assert evaluated(log, lags=0).policies[1].difference_stderr == pytest.approx(
        two_sample, rel=0.2
    )


def test_iterating_and_factorising_agree():
    rng = np.random.default_rng(0)
    for state in (rng.integers(300, size=9_000), np.abs(np.arange(9_000) % 1_200 - 600)):
        stream = Stream(np.array([0, 9_000]), state, state % 2, rng.random(9_000))
        one, other = (RelativeValues(stream, state.max() + 1, most).surprise for most in (0, 999))
        assert one == pytest.approx(other, abs=1e-7)
        assert np.bincount(state, one) == pytest.approx(0, abs=1e-6)


def test_without_states_the_lag_is_where_the_estimate_levels_off():
    found = evaluated(echo_log(50_000, 0))
    assert 2 <= found.profile.used <= 8
    assert found.profile.curves[1].differences[:3] == pytest.approx([1, 0.6, 0.3], abs=0.05)
    assert holds(found.policies[1].difference_interval, 0.3)
    assert codes(found) == {"lags_chosen"}


def test_a_state_that_hides_the_carry_over_gets_lags():
    log = echo_log(50_000, 1).assign(state=lambda log: log.step % 3)
    found = evaluated(log)
    assert holds(found.policies[1].difference_interval, 0.3)
    assert "state misses" in found.warnings[0].message


def test_too_few_lags_are_not_adopted():
    found = evaluated(echo_log(50_000, 0), lags=1)
    assert codes(found) == {"not_levelled"}
    assert "Adopt" not in repr(found)


def test_faint_carry_over_shows_in_the_rewards_memory():
    found = evaluated(MARKET.log(200_000, 0), state=[])
    assert found.profile.used >= 48
    assert holds(found.policies[1].difference_interval, GAIN)


def test_a_coarse_state_gets_lags():
    found = evaluated(MARKET.log(200_000, 0), bin="state=9,13")
    assert codes(found) == {"lags_chosen"}
    assert holds(found.policies[1].difference_interval, GAIN)


def test_drift_is_severe_only_if_the_state_shares_it():
    log = MARKET.log(100_000, 0)
    assert codes(evaluated(log.assign(reward=log.reward + (log.step >= 50_000) / 50))) == set()
    shifting = pd.concat([Market(20, 1).log(50_000, 1), log[50_000:]])
    assert codes(evaluated(shifting)) == {"not_markov"}
    assert codes(evaluated(shifting.assign(late=shifting.step >= 50_000), period="late")) == set()


def test_drift_is_not_taken_for_carry_over():
    log = echo_log(50_000, 0, effects=[0.2])
    found = evaluated(log.assign(reward=log.reward + log.step / 25_000))
    assert found.profile.used == 1
    assert found.recommended == "1"


def test_an_uneven_split_is_allowed_for():
    """A queue that overflows is far from linear in the share that is treated."""
    rng, size = np.random.default_rng(0), 100_000
    action = (rng.random(size) < 0.1).astype(int)
    state = np.append(0, action[:-1])
    reward = action + state + 3 * action * state + rng.normal(size=size)
    found = evaluated(pd.DataFrame({"state": state, "action": action, "reward": reward}))
    assert found.policies[1].difference == pytest.approx(2.6, abs=0.1)
    assert holds(found.policies[1].difference_interval, 5)
    assert found.policies[1].difference_interval[1] < 5.5
    assert "about +2." in next(n.message for n in found.warnings if n.code == "stream_bias")


def test_interleaved_runs_in_states_of_their_own():
    markets = MARKET, Market(10, 1)
    runs = [market.log(60_000, k).assign(episode=k, town=k) for k, market in enumerate(markets)]
    log = pd.concat(runs)
    found = evaluated(log.sort_values("step", kind="stable"), state=["state", "town"])
    assert found.policies == evaluated(log, state=["state", "town"]).policies
    alone = [evaluated(run).policies[1].difference for run in runs]
    assert found.policies[1].difference == pytest.approx(np.mean(alone), rel=0.02)
    assert (found.stream.runs, codes(found)) == (2, set())


def test_many_short_runs():
    log = MARKET.log(200_000, 2)
    cut = evaluated(log.assign(episode=log.step // 100)).policies[1]
    whole = evaluated(log).policies[1]
    assert abs(cut.difference - whole.difference) < whole.difference_stderr


def test_a_ramp_needs_its_periods_or_its_propensities():
    rng, late = np.random.default_rng(0), np.arange(40_000) >= 20_000
    chance = np.where(late, 0.6, 0.2)
    action = (rng.random(len(late)) < chance).astype(int)
    log = pd.DataFrame({"action": action, "reward": rng.normal(0.2 * action + late), "stage": late})
    log["chance"] = np.where(action, chance, 1 - chance)
    assert "actions_persist" in codes(evaluated(log))
    for cure in ({"period": "stage"}, {"propensity": "chance"}):
        found = evaluated(log, **cure)
        assert holds(found.policies[1].difference_interval, 0.2)
        assert not any(map(is_severe, found.warnings))
    assert "propensity_mismatch" in codes(evaluated(log.assign(propensity=0.5)))


def test_shares_that_depend_on_the_state_are_counted_there():
    rng = np.random.default_rng(0)
    state = rng.integers(3, size=30_000)
    action = (rng.random(len(state)) < np.array([0.3, 0.7, 0])[state]).astype(int)
    log = pd.DataFrame({"state": state, "action": action, "reward": rng.normal(state + action)})
    rules = [("0", "*", 0), ("some", "0..1", 1), ("all", "*", 1)]
    found = evaluated(log, pd.DataFrame(rules, columns=["policy", "state", "action"]))
    _, some, every = found.policies
    assert holds(some.difference_interval, 2 / 3)
    assert (some.verdict, some.unsupported) == ("better", 0)
    assert (every.verdict, every.unsupported) == ("unsupported", pytest.approx(1 / 3, abs=0.02))
    opened = evaluated(log.assign(open=np.where(state == 2, "0", "0|1")), available="open")
    assert opened.policies[1].difference == pytest.approx(some.difference)


def test_states_that_never_come_back():
    log = echo_log(5_000, 0)
    assert "states_not_recurring" in codes(evaluated(log.assign(state=log.step // 20)))


def test_without_a_reference_the_log_is_the_reference():
    log = MARKET.log(50_000, 0)
    found = evaluated(log, reference=None)
    assert found.reference.value == pytest.approx(log.reward.mean())
    assert found.compare("1", "0").difference == pytest.approx(
        evaluated(log).policies[1].difference
    )
