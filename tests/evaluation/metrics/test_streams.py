"""Metrics on one endless stream, and on a switchback."""

import numpy as np
import pytest
from pytest import approx

import perp_ope
from perp_ope import InputError
from tests.support.metrics import ab_log


@pytest.fixture(params=["stream", "switchback"])
def case(request):
    log = ab_log(12_000).drop(columns="country")
    if request.param == "stream":
        return log, {"reference": "A", "stream": True, "lags": 1}
    block = log.index // 100
    log = log.assign(block=block, action=log.action.to_numpy()[block])
    return log, {"reference": "A", "block": "block", "burn_in": 5}


def test_a_metric_is_its_own_run_and_a_ratio_its_linearisation(case):
    log, options = case
    result = perp_ope.evaluate(log, metric=["spend", "r=spend/visits", "visits"], **options)
    spend, ratio, visits = (metric.policies[1] for metric in result.metrics)
    assert spend == perp_ope.evaluate(log, reward="spend", **options).policies[1]
    linear = log.assign(reward=(log.spend - ratio.value * log.visits) / visits.value)
    expected = perp_ope.evaluate(linear, **options).policies[1]
    assert (expected.value, ratio.value_stderr) == (approx(0), approx(expected.value_stderr))


def test_guardrails_caps_and_daily_looks_work_and_segments_are_refused(case):
    log, options = case
    options |= {"reward": "spend", "guardrail": "quit<=0.003"}
    most = np.quantile(log.spend[log.spend > 0], 0.9)
    fixed = perp_ope.evaluate(log.assign(spend=log.spend.clip(upper=most)), **options).policies[1]
    daily = perp_ope.evaluate(log, cap=0.9, sequential=len(log), **options).policies[1]
    assert (daily.difference, daily.guardrails) == (approx(fixed.difference), {"quit": "open"})
    assert 1.2 < np.ptp(daily.difference_interval) / np.ptp(fixed.difference_interval) < 1.65
    with pytest.raises(InputError, match="segment does not go with"):
        perp_ope.evaluate(log, segment="visits", **options)
