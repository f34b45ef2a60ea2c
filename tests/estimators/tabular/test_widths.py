"""Intervals are little wider than the usual analysis's, and still hold where that one fails."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import perp_ope
from perp_ope.data.write import log_frame
from perp_ope.estimators.tabular.small_sample import pseudo_outcomes
from tests.support.coverage import Platform, infer, prepared
from tests.support.episodes import sample_of, uniform
from tests.support.paths import ROOT

CASES = ROOT / "tests" / "fixtures" / "ordinary"
ARMS = pd.DataFrame({"policy": ["A", "B"], "action": ["A", "B"]})


def judged(log, policies=ARMS, **options):
    found = perp_ope.evaluate(log, policies, reference="A", cross_checks=False, **options)
    return found.policies[1], {notice.code: notice.message for notice in found.warnings}


def width(row):
    return row.difference_interval[1] - row.difference_interval[0]


def over_plain(row):
    return width(row) / (3.92 * row.difference_stderr)


def episodes(count, horizon, seed=0):
    rng = np.random.default_rng(seed)
    episode, step = np.divmod(np.arange(count * horizon), horizon)
    treated = rng.random(len(step)) < 0.5
    log = pd.DataFrame({"episode": episode, "step": step + 1})
    return log.assign(action=np.where(treated, "B", "A"), reward=rng.normal(10 + treated))


@pytest.mark.parametrize("name", ["hourly", "long"])
def test_long_episodes_are_about_as_wide_as_the_usual_analysis(name):
    expected = json.loads((CASES / "expected.json").read_text())[name]
    row, warnings = judged(CASES / f"{name}.csv.gz")
    assert row.verdict == "better"
    assert 0.9 < width(row) / expected["standard_width"] <= 1.3
    assert "range_widens" not in warnings


def test_a_change_at_one_step_of_many_does_not_pay_for_the_others():
    rules = [{"policy": "A", "step": "*", "action": "A"}, {"policy": "B", "step": 2, "action": "B"}]
    assert over_plain(judged(episodes(200, 40), rules)[0]) < 1.5


def test_episodes_that_end_a_little_early_do_not_put_the_whole_return_at_stake():
    log = episodes(200, 40)
    assert over_plain(judged(log[log["step"] <= 38 + log["episode"] % 3])[0]) < 1.2


def test_nsw_is_about_as_wide_as_welchs_interval(public_data):
    people = pd.read_stata(public_data / "nsw" / "nsw_mixtape.dta")
    treated, earned = people["treat"] == 1, people["re78"].astype(float)
    row, _ = judged(pd.DataFrame({"action": np.where(treated, "B", "A"), "reward": earned}))
    welch = stats.ttest_ind(earned[treated], earned[~treated], equal_var=False)
    low, high = welch.confidence_interval()
    assert row.difference == pytest.approx((low + high) / 2)
    assert 1 < width(row) / (high - low) <= 1.2


@pytest.mark.parametrize(("days", "most"), [(1, 1.02), (60, 1.1)])
def test_conversions_cost_little_width_even_in_many_strata(days, most):
    rng, rows = np.random.default_rng(0), 6000
    log = pd.DataFrame({"action": rng.choice(["A", "B"], rows), "reward": rng.random(rows) < 0.05})
    arms = log.groupby("action")["reward"]
    wald = 3.92 * np.sqrt((arms.var() / arms.size()).sum())
    row, warnings = judged(log.assign(state=np.arange(rows) % days), reward_range=(0, 1))
    assert 1 < width(row) / wald < most
    assert "range_widens" not in warnings


def test_cells_of_one_row_are_given_the_variance_that_they_hide():
    """Each stratum has one row an arm, so no cell shows any scatter."""
    rng, strata = np.random.default_rng(0), 400
    log = pd.DataFrame({"state": np.arange(strata).repeat(2), "action": ["A", "B"] * strata})
    log["reward"] = rng.random(len(log)) < 0.5
    found = perp_ope.evaluate(log, ARMS, reference="A", cross_checks=False)
    assert found._inference.estimate.guard.total[1, -1] == pytest.approx(0.5 / strata, rel=0.02)


def test_a_stated_range_that_makes_most_of_the_width_is_named_with_the_plain_interval():
    log = episodes(80, 24)
    row, warnings = judged(log, reward_range=(0, 20))
    low, high = stats.t.interval(0.95, 79, row.difference, row.difference_stderr)
    assert over_plain(row) > 2
    assert f"'B' {low:.4g} to {high:.4g}" in warnings["range_widens"]
    assert "range_widens" not in judged(log[log["step"] == 1], reward_range=(0, 20))[1]


def test_a_rare_state_that_pays_well_is_allowed_for_wherever_it_was_seen():
    """Members came only from A, and B could make one too."""
    log = episodes(200, 10).assign(state="visitor", reward=0.0)
    joined = log.loc[(log["step"] == 1) & (log["action"] == "A"), "episode"].iloc[:8]
    log.loc[log["episode"].isin(joined) & (log["step"] > 1), ["state", "reward"]] = "member", 1.0
    rules = [{"policy": "A", "step": "*", "action": "A"}, {"policy": "B", "step": 1, "action": "B"}]
    found = perp_ope.evaluate(log, rules, reference="A", cross_checks=False)
    assert found._inference.estimate.guard.largest[1, -1] > (9 / 110) ** 2


@pytest.mark.parametrize("noise", [0, 0.1, 0.25, 0.5, 1, 3])
def test_a_poisson_count_of_leaps_is_covered_at_every_rate_and_noise(noise):
    """Exactly, in units of one leap, whose size the logs show as soon as one has come."""
    count, rate = np.arange(80.0), np.linspace(0.05, 30, 600)[:, None]
    plain = noise**2 + count
    guard = pseudo_outcomes(plain, 0 * count, np.minimum(count, 1), np.ones(80))
    radius, error = 1.96 * np.sqrt(plain + guard.variance(0.025, slice(None))), count - rate
    cdf = stats.norm(scale=max(noise, 1e-9)).cdf
    covered = stats.poisson.pmf(count, rate) * (cdf(radius - error) - cdf(-radius - error))
    assert covered.sum(axis=1).min() > 0.935


@pytest.mark.parametrize("reward_range", [(0, 1), None])
def test_the_coverage_study_scores_the_intervals_that_evaluate_gives(reward_range):
    named = Platform.named("winback")
    platform = Platform(named.model, named.policies, reward_range=reward_range)
    (known, stated), rng = prepared(platform), np.random.default_rng(0)
    shape = known.simulator.shape
    logs = [
        known.simulator.episodes(p, 300, rng) for p in (uniform(shape), stated.policies.dense(0))
    ]
    studied = infer(platform, sample_of(shape, *logs), stated)
    found = perp_ope.evaluate(
        log_frame(logs[0], known.space),
        platform.policies,
        reference_logs=log_frame(logs[1], known.space),
        reference=stated.names[0],
        reward_range=reward_range,
        cross_checks=False,
    )
    for p, row in enumerate(found.policies):
        assert row.simultaneous_interval == pytest.approx(studied.simultaneous(p), rel=1e-4)
        assert row.value_interval == pytest.approx(studied.value(p).interval, rel=1e-4)
