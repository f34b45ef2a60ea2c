"""Switchbacks against block means, a jackknife and an exact value."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import perp_ope
from perp_ope.notices import is_severe
from tests.support.streams import switchback_gain, switchback_log

LOG = switchback_log(0)


def evaluated(log=LOG, **options):
    return perp_ope.evaluate(log, **{"block": "block", "reference": "0"} | options)


def codes(result):
    return {notice.code for notice in result.warnings} - {"reward_range_assumed"}


def test_it_is_the_difference_of_block_means_with_their_jackknife():
    blocks = LOG[LOG.step % 200 >= 50].groupby("block").mean()
    arms = [blocks.reward[blocks.action == a] for a in (0, 1)]
    found = evaluated(burn_in=50)
    row = found.policies[1]
    assert row.difference == pytest.approx(arms[1].mean() - arms[0].mean())
    assert row.value == pytest.approx(arms[1].mean())
    welch = stats.ttest_ind(arms[1], arms[0], equal_var=False).confidence_interval()
    assert np.ptp(row.difference_interval) == pytest.approx(welch.high - welch.low, rel=0.03)
    means = LOG.groupby("action").reward.mean()
    assert found.naive[1].difference == pytest.approx(means[1] - means[0])
    assert (found.estimator, found.stream.blocks, codes(found)) == ("switchback", 100, set())


def test_a_burn_in_is_chosen_and_said():
    found = evaluated()
    low, high = found.policies[1].difference_interval
    assert found.naive[1].interval[1] < low < switchback_gain() < high
    assert 24 <= found.profile.used <= 100
    assert codes(found) == {"burn_in_chosen"}
    assert f"first {found.profile.used} steps" in found.warnings[0].message
    stated = evaluated(burn_in=found.profile.used).policies[1]
    assert stated.difference == found.policies[1].difference
    assert high - low > np.ptp(stated.difference_interval)


@pytest.mark.parametrize(("log", "burn_in"), [(LOG, 2), (switchback_log(0, length=10), None)])
def test_carry_over_that_outlasts_the_burn_in_is_severe(log, burn_in):
    assert [n.code for n in evaluated(log, burn_in=burn_in).warnings if is_severe(n)] == [
        "not_levelled"
    ]


def test_runs_that_switch_together_count_once():
    twice = pd.concat([LOG.assign(episode="north"), LOG.assign(episode="south")])
    found, once = evaluated(twice, burn_in=50), evaluated(burn_in=50)
    assert found.stream.blocks == 100
    assert found.policies[1].difference_stderr == pytest.approx(once.policies[1].difference_stderr)
    apart = pd.concat([LOG.assign(episode="north"), switchback_log(1).assign(episode="south")])
    assert evaluated(apart, burn_in=50).stream.blocks == 200


def test_markets_that_each_keep_one_action():
    found = evaluated(episode="block", burn_in=50)
    assert (found.policies, found.stream.runs) == (evaluated(burn_in=50).policies, 100)


def test_blocks_that_share_a_draw_are_noticed():
    assert "actions_persist" in codes(evaluated(LOG.assign(block=LOG.step // 100)))


def test_a_ramp_is_undone_by_periods_or_propensities():
    rng, late = np.random.default_rng(0), np.arange(400) >= 200
    chance = np.where(late, 0.8, 0.2)
    action = (rng.random(400) < chance).astype(int)
    log = pd.DataFrame({"action": action, "stage": late, "p": np.where(action, chance, 1 - chance)})
    log = log.loc[log.index.repeat(10)].reset_index(names="block")
    log["reward"] = rng.normal(log.action + 5 * log.stage)
    assert evaluated(log).policies[1].difference > 3
    for cure, width in (({"period": "stage"}, 0.5), ({"propensity": "p"}, 2)):
        low, high = evaluated(log, **cure).policies[1].difference_interval
        assert low < 1 < high < low + width


def test_few_blocks_and_an_idle_state_are_said():
    found = evaluated(LOG[:2_400].assign(kind="a"), burn_in=50, state="kind")
    assert codes(found) == {"few_clusters", "states_unused"}
