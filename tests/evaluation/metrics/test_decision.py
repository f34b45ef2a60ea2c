"""Guardrails, the one decision, and intervals for a log that is looked at every day."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import norm

import perp_ope
from perp_ope import InputError
from perp_ope.inference.sequential import always_valid_p, boundary
from tests.support.metrics import ab_log, named


def summed(each, **arms):
    """Each arm's rates of the reward and of quitting, exactly, in so many trials."""
    rows = [(arm, each, round(each * r), round(each * q)) for arm, (r, q) in arms.items()]
    return pd.DataFrame(rows, columns=["action", "n", "reward", "quit"])


def decided(log, guardrail="quit<=+0.006", **options):
    return perp_ope.evaluate(log, trials="n", reference="A", guardrail=guardrail, **options)


ARMS = {"A": (0.10, 0.02), "B": (0.12, 0.02), "C": (0.14, 0.0245), "D": (0.16, 0.04)}


def test_the_choice_is_the_best_of_those_that_pass():
    result = decided(summed(20_000, **ARMS))
    statuses = [row.guardrails["quit"] for row in result.policies]
    assert statuses == ["passed", "passed", "open", "failed"]
    assert (result.recommended, result.contenders) == ("B", ("B", "C"))
    assert 0.02 < result.regret_bound < 0.03
    assert [row.verdict for row in result.metrics[0].policies[2:]] == ["worse", "worse"]
    assert result.to_dict()["policies"][3]["guardrails"] == {"quit": "failed"}


def test_nothing_is_recommended_until_every_guardrail_has_passed():
    log = summed(20_000, A=ARMS["A"], B=ARMS["B"])
    assert decided(log, ["quit<=0.006", "quit>=-0.006"]).recommended == "B"
    band = decided(log, ["quit<=0.006", "quit>=-0.001"])
    assert (band.recommended, band.policies[1].guardrails) == (None, {"quit": "open"})
    assert decided(log, minimize=True).recommended is None


@pytest.mark.parametrize("policies", [1, 3])
def test_the_tests_are_one_sided_and_share_their_risks_as_stated(policies):
    log = summed(10**6, A=(0.1, 0.2), **dict.fromkeys("BCD"[:policies], (0.1, 0.2)))
    stderr = (2 * 0.16 / 10**6) ** 0.5

    def status(z):
        return decided(log, [f"quit<={z * stderr}", "reward<=1"]).policies[1].guardrails["quit"]

    passing, failing = norm.isf(0.05 / policies), -norm.isf(0.05 / policies / 2)
    found = [status(z) for z in (passing + 0.01, passing - 0.01, failing + 0.01, failing - 0.01)]
    assert found == ["passed", "open", "open", "failed"]


def test_a_bound_in_percent_is_on_the_lift():
    log = summed(10**6, A=(0.1, 0.5), B=(0.2, 0.49))
    bounds = "quit>=-1%", "quit>=-2%", "quit >= −3 %", "quit>=-0.015"
    found = [decided(log, bound).policies[1].guardrails["quit"] for bound in bounds]
    assert found == ["failed", "open", "passed", "passed"]


@pytest.mark.parametrize(
    ("bound", "sequential", "settled"),
    [
        ("quit<=0.006", None, "passed"),
        ("quit<=30%", None, "passed"),
        ("quit<=0.003", None, "failed"),
        ("quit<=0.006", 200_000, "passed"),
    ],
)
def test_the_episodes_that_an_open_guardrail_asks_for_settle_it(bound, sequential, settled):
    def tested(episodes):
        log = summed(round(episodes / 4, -3), **ARMS)
        return named(decided(log, bound, sequential=sequential).guardrails, "C")

    whole = 80_000 + tested(80_000).episodes_needed
    assert (tested(0.88 * whole).status, tested(1.12 * whole).status) == ("open", settled)


def test_an_estimate_at_the_bound_is_never_settled():
    tested = named(decided(summed(20_000, **ARMS), "quit<=0.0045").guardrails, "C")
    assert (tested.status, tested.episodes_needed) == ("open", None)


def test_a_guardrail_on_a_column_that_never_varies_stays_open_and_says_why():
    result = decided(summed(20_000, A=(0.1, 0), B=(0.2, 0)))
    assert (result.recommended, result.policies[1].guardrails) == (None, {"quit": "open"})
    assert any("'quit' never varies" in notice.message for notice in result.warnings)


def test_a_policy_without_data_cannot_pass():
    rules = [{"policy": action, "action": action} for action in "ABZ"]
    result = perp_ope.evaluate(ab_log(20_000), rules, reference="A", guardrail="quit<=0.01")
    assert [row.guardrails["quit"] for row in result.policies] == ["passed", "passed", "open"]
    assert named(result.guardrails, "Z").episodes_needed is None


@pytest.mark.parametrize(
    "given", ["quit", "quit=0.1", "quit=<1", "<=1", "quit<=x", "quit<=nan", "a<=1,b<=2", 1, "no<=1"]
)
def test_a_guardrail_that_cannot_be_read_is_refused(given):
    with pytest.raises(InputError) as refused:
        perp_ope.evaluate(ab_log(50), guardrail=given)
    assert refused.value.option == "guardrail"


def test_a_sequential_interval_is_tightest_near_its_size():
    log = summed(5_000, A=ARMS["A"], B=ARMS["B"])

    def widths(size):
        result = decided(log, sequential=size)
        row, quits = result.policies[1], result.metrics[0].policies[1]
        ends = row.simultaneous_interval, row.value_interval, quits.difference_interval
        return np.ptp(ends, axis=1)

    assert widths(10_000) / widths(None) == approx(1.55, abs=0.005)
    assert (widths(100) > widths(10_000)).all()
    assert np.isfinite(widths(10**15)).all()
    assert (widths(10**15) > widths(10**6)).all()


def test_the_boundaries_hold_over_a_thousand_looks():
    looks = np.arange(1, 1_001)
    z = np.random.default_rng(0).standard_normal((1_500, 1_000)).cumsum(axis=1) / looks**0.5
    crossed = (np.abs(z) > [boundary(0.025, look / 100) for look in looks]).any(axis=1)
    assert 0.02 < crossed.mean() < 0.05
    assert always_valid_p(boundary(0.025, 0.3) ** 2, 1, 0.05, 0.3) == approx(0.05)


def test_harm_that_builds_up_unseen_keeps_a_policy_from_being_adopted():
    rng = np.random.default_rng(0)
    mailed = rng.random((8_000, 4)) < 0.5
    tired = rng.random(mailed.shape) < 0.05 + 0.05 * (mailed.cumsum(axis=1) - mailed)
    episode, step = np.indices(mailed.shape)
    columns = {"episode": episode, "step": step, "action": 1 * mailed, "complaint": 1 * tired}
    columns["reward"] = rng.random(mailed.shape) < 0.1 + 0.1 * mailed
    log = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    options = {"reference": "0", "guardrail": "complaint<=0.1", "cross_checks": False}
    trusting = perp_ope.evaluate(log, **options)
    assert any("its guardrail is failed" in notice.message for notice in trusting.warnings)
    assert "Adopt" not in repr(trusting)
    careful = perp_ope.evaluate(log, estimator="carryover", **options)
    assert (careful.recommended, careful.policies[1].guardrails) == (None, {"complaint": "failed"})
