"""Segments, against runs on their own rows, and the tests that keep them from misleading."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import chi2, norm

import perp_ope
from perp_ope import InputError
from tests.support.metrics import RULES, Shop, ab_log


def codes(result):
    return {notice.code for notice in result.warnings}


@pytest.mark.parametrize(
    "options",
    [
        {"reference": "quiet"},
        {"reference": None},
        {"reference": "quiet", "weight": "w", "cluster": "user"},
        {"reference": "quiet", "missing_rewards": "skip", "estimator": "wpdis"},
    ],
)
def test_a_segment_is_the_result_on_the_episodes_that_began_in_it(options):
    log = Shop(3).log(1_500).assign(w=lambda r: 1 + r.episode % 3, user=lambda r: r.episode // 2)
    if "missing_rewards" in options:
        log["spend"] = log.spend.mask((log.state == "warm") & (log.index % 3 == 0))
    options |= {"reward": "spend", "metric": "basket=spend/order", "cross_checks": False}
    result = perp_ope.evaluate(log, RULES, segment="state", **options)
    began = log.groupby("episode").state.transform("first")
    assert [segment.label for segment in result.segments] == ["cold", "hot", "warm"]
    hot, alone = result.segments[1], perp_ope.evaluate(log[began == "hot"], RULES, **options)
    assert hot.episodes == alone.episodes.logging
    for ours, theirs in (hot, alone), (hot.metrics[0], alone.metrics[0]):
        one, other = ours.policies[1], theirs.policies[1]
        assert (one.difference, one.value) == approx((other.difference, other.value))
        assert one.difference_stderr == approx(other.difference_stderr)
    assert "segment_moved" not in codes(result)


def test_verdicts_allow_for_every_segment_of_every_column():
    log = ab_log(40_000).assign(device=lambda rows: rows.index % 6)
    result = perp_ope.evaluate(log, reference="A", segment=["country", "device"])
    assert len(result.segments) == 10
    for segment in result.segments:
        row = segment.policies[1]
        wider = np.ptp(row.simultaneous_interval) / np.ptp(row.difference_interval)
        assert wider == approx(norm.isf(0.04 / 10 / 2) / 1.96, rel=0.01)
    assert [test.differing for test in result.segment_tests] == [(), ()]


def test_segments_that_differ_are_told_by_cochrans_q():
    log = ab_log(20_000)
    log.loc[(log.country == "DE") & (log.action == "B") & (log.index % 3 == 0), "reward"] = 0.0
    result = perp_ope.evaluate(log, reference="A", segment="country")
    effect, stderr = np.array(
        [(s.policies[1].difference, s.policies[1].difference_stderr) for s in result.segments]
    ).T
    q = np.sum((effect - np.average(effect, weights=stderr**-2)) ** 2 / stderr**2)
    (test,) = result.segment_tests
    assert (test.differing, test.p_value) == (("B",), approx(chi2.sf(q, 3), rel=0.1))
    daily = perp_ope.evaluate(log, reference="A", segment="country", sequential=20_000)
    assert daily.segment_tests[0].p_value > 5 * test.p_value


def test_a_column_that_the_action_moves_is_warned_of():
    result = perp_ope.evaluate(ab_log(20_000), reward="spend", segment=["reward", "country"])
    assert [test.moved for test in result.segment_tests] == [True, False]
    assert "segment_moved" in codes(result)


def test_a_column_that_later_actions_move_is_warned_of():
    log = Shop(3).log(4_000)
    offered = (log.step > 1) & (log.action == "offer")
    log["member"] = offered.groupby(log.episode).transform("any")
    assert "segment_moved" in codes(perp_ope.evaluate(log, RULES, reward="spend", segment="member"))


def test_markets_that_each_keep_one_action_raise_no_alarm():
    log = ab_log(8_000).assign(market=lambda rows: rows.index % 40)
    drawn = np.random.default_rng(0).integers(2, size=(2, 40))
    log = log.assign(action=drawn[0, log.market], coast=drawn[1, log.market])
    assert "segment_moved" not in codes(perp_ope.evaluate(log, cluster="market", segment="coast"))


def test_blank_and_tiny_segments_are_kept_and_one_without_a_reference_is_named():
    log = ab_log(2_000).astype({"country": object})
    log.loc[:99, "country"], log.loc[100, "country"] = None, "IS"
    options = {"reference": "A", "segment": "country", "metric": "basket=spend/reward"}
    found = {segment.label: segment for segment in perp_ope.evaluate(log, **options).segments}
    assert (found[""].episodes, found["IS"].episodes, found["IS"].metrics) == (100, 1, ())
    assert found["IS"].policies[1].simultaneous_interval is None
    by_arm = perp_ope.evaluate(log, arm="action=A", **options)
    assert "IS" not in [segment.label for segment in by_arm.segments]
    assert any("country=IS" in n.message for n in by_arm.warnings if n.code == "segments_skipped")


def test_a_column_with_thousands_of_values_is_refused():
    with pytest.raises(InputError, match="'id' has 3,000 values") as refused:
        perp_ope.evaluate(ab_log(3_000).assign(id=range(3_000)), segment="id")
    assert refused.value.option == "segment"
