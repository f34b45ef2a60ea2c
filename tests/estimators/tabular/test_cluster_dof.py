"""Trials in which each market plays one action, against the t test on the markets' means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import perp_ope

POLICIES = pd.DataFrame({"policy": ["old", "new"], "action": ["old", "new"]})
ROWS = 500


def markets(treated, others, seed=0):
    rng = np.random.default_rng(seed)
    market = np.arange(treated + others).repeat(ROWS)
    pays = rng.uniform(0.2, 0.8, treated + others)[market]
    action = np.where(market < treated, "new", "old")
    return pd.DataFrame(
        {"market": market, "action": action, "reward": rng.random(len(pays)) < pays}
    )


def judge(log, **options):
    options = {"cluster": "market", "reference": "old", "cross_checks": False} | options
    found = perp_ope.evaluate(log, POLICIES, **options)
    return found.policies[1], [w.message for w in found.warnings if w.code == "few_clusters"]


@pytest.mark.parametrize("estimator", ["difference", "model", "wpdis", "dr"])
@pytest.mark.parametrize("others", [1, 39])
def test_an_action_tried_in_one_market_gets_no_interval(others, estimator):
    row, warnings = judge(markets(1, others), estimator=estimator)
    assert (row.difference_interval, row.value_interval, row.verdict) == (None, None, "undecided")
    assert warnings


@pytest.mark.parametrize(("treated", "others"), [(3, 37), (6, 60), (4, 4), (20, 20)])
def test_few_markets_are_as_unsure_as_their_means(treated, others):
    ours, welch = [], []
    for seed in range(8):
        log = markets(treated, others, seed)
        row, warnings = judge(log)
        means = log.groupby("market")["reward"].mean().to_numpy()
        test = stats.ttest_ind(means[:treated], means[treated:], equal_var=False)
        ours.append(np.ptp(row.difference_interval))
        welch.append(np.ptp(test.confidence_interval()))
    assert np.mean(ours) == pytest.approx(np.mean(welch), rel=0.12)
    assert bool(warnings) == (treated < 20)
    assert any("'new' on" in warning for warning in warnings) == (treated < others)


def test_actions_drawn_within_each_market_lose_nothing_even_if_it_is_the_state():
    log = markets(0, 30)
    log["action"] = np.random.default_rng(1).choice(["old", "new"], len(log))
    alone, _ = judge(log, cluster=None)
    for state in (None, "place"):
        row, warnings = judge(log.assign(place=log["market"]), state=state)
        assert not warnings
        assert np.ptp(row.difference_interval) < 1.5 * np.ptp(alone.difference_interval)


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize("state", ["a", "b"])
def test_each_state_and_step_is_judged_by_its_own_markets(step, state):
    """In one place only one market tried the new action, and all did elsewhere."""
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"episode": np.arange(6000).repeat(2), "step": [1, 2] * 6000})
    log["market"], log["state"] = log["episode"] % 30, rng.choice(["a", "b"], len(log))
    log["action"], log["reward"] = rng.choice(["old", "new"], len(log)), rng.random(len(log))
    untried = (log["step"] == step) & (log["state"] == state) & (log["market"] > 0)
    log.loc[untried, "action"] = "old"
    rules = [
        {"policy": f"{h}{s}", "step": h, "state": s, "action": "new"} for h in "12" for s in "ab"
    ]
    rules.append({"policy": "old", "step": "*", "state": "*", "action": "old"})
    found = perp_ope.evaluate(log, rules, reference="old", cluster="market")
    widths = {row.policy: row.difference_interval for row in found.policies[:4]}
    assert widths.pop(f"{step}{state}") is None
    assert all(0.014 < np.ptp(interval) < 0.04 for interval in widths.values())


def test_clusters_of_one_episode_are_no_clusters():
    log = markets(1, 2).iloc[ROWS - 3 :].assign(market=lambda log: log.index)
    assert judge(log)[0].difference_interval == pytest.approx(
        judge(log, cluster=None)[0].difference_interval
    )


def test_the_freedom_is_that_of_the_pairs_of_rows_that_share_a_market():
    rng, episodes = np.random.default_rng(0), 150
    log = pd.DataFrame({"episode": np.arange(episodes).repeat(2), "step": [1, 2] * episodes})
    log["market"], log["state"] = log["episode"] % 30, rng.choice(list("abc"), len(log))
    log["action"], log["reward"] = rng.choice(["old", "new"], len(log)), rng.random(len(log))
    here = (log["step"] == 2) & (log["state"] == "b")
    log.loc[here, "action"] = np.where(log.loc[here, "market"] < 7, "new", "old")

    def shared(rows):
        sizes = rows["market"].value_counts()
        return (sizes * (sizes - 1)).sum() / (len(rows) * (len(rows) - 1))

    cells = [cell for _, cell in log[here].groupby("action")]
    hidden = [max(shared(cell) - shared(log[here]), 0) / (1 - shared(log[here])) for cell in cells]
    dof = 1 / np.average(hidden, weights=[1 / len(cell) for cell in cells]) - 1
    rules = [{"policy": "new", "step": 2, "state": "b", "action": "new"}]
    rules.append({"policy": "old", "step": "*", "state": "*", "action": "old"})
    production = log.assign(action="old")
    found = perp_ope.evaluate(
        log, rules, reference_logs=production, reference="old", cluster="market", estimator="paper"
    )
    assert found._inference.estimate.dof[0] == pytest.approx(dof)


def test_totals_have_the_freedom_of_the_rows_that_they_stand_for():
    log = markets(3, 9)
    totals = log.groupby(["market", "action"])["reward"].agg(reward="sum", n="size").reset_index()
    options = {"cluster": "market", "reference": "old", "cross_checks": False}
    rows, summed = (
        perp_ope.evaluate(one, POLICIES, **options, **more)._inference.estimate.dof
        for one, more in [(log, {}), (totals, {"trials": "n"})]
    )
    assert summed == pytest.approx(rows)
    assert rows[1] < 5
