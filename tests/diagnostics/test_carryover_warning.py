"""The `carryover` warning: when it is raised, what it says, and when it withholds "Adopt"."""

import numpy as np
import pytest

from perp_ope.notices import is_severe
from tests.support.carryover import Hidden, named
from tests.support.coverage import Platform


def warning(result):
    return next((notice for notice in result.warnings if notice.code == "carryover"), None)


def fatigue_with(*policies, mutes=1.0):
    """Some of the policies, and a push that mutes so many times as often."""
    platform = Platform.named("fatigue")
    for outcome in platform.model["outcomes"]:
        if (outcome["state"]["muted"], outcome["action"]) == ("no", "push"):
            muted = outcome["next_state"]["muted"] == "yes"
            outcome["probability"] *= mutes if muted else (1 - 0.2 * mutes) / 0.8
    kept = platform.policies["policy"].isin(["production", *policies])
    return Hidden(Platform(platform.model, platform.policies[kept]))


def test_it_gives_the_estimators_figure_and_overturns_the_verdict():
    platform = fatigue_with("all_from1", mutes=2.0)
    log = platform.log(4000, np.random.default_rng(0))
    plain, found = platform.evaluate(log), platform.evaluate(log, estimator="carryover")
    assert plain.policies[1].verdict == "better"
    assert platform.differences[1] < 0
    assert f"all_from1 is {found.policies[1].difference:+.3g} (" in warning(plain).message
    assert "overturns the verdict on all_from1" in warning(plain).message
    assert is_severe(warning(plain))
    assert warning(found) is None


@pytest.mark.parametrize("minimize", [False, True])
def test_it_is_mild_where_the_verdict_stands(minimize):
    platform = fatigue_with("all_from1", mutes=0.4)
    log = platform.log(12_000, np.random.default_rng(0))
    if minimize:
        log["reward"] *= -1
    result = platform.evaluate(log, minimize=minimize)
    assert result.recommended == "all_from1"
    assert "The verdict stands" in warning(result).message
    assert not is_severe(warning(result))


def test_a_reference_log_does_not_hide_it():
    fatigue, rng = named("fatigue"), np.random.default_rng(0)
    logs = fatigue.log(3000, rng), fatigue.log(3000, rng, policy=0, first_id=5000)
    assert warning(fatigue.evaluate(logs[0], reference_logs=logs[1], reference=None))


@pytest.mark.parametrize("name", ["fatigue", "loyalty"])
def test_a_test_by_user_draws_no_alarm(name):
    platform = named(name)
    assert warning(platform.evaluate(platform.by_user(10_000, np.random.default_rng(0)))) is None


def test_rounding_is_not_carry_over():
    log = named("fatigue").log(2000, np.random.default_rng(0))
    log = log.assign(reward=0.1 + 0.7 * (log["action"] == "push"))
    assert warning(fatigue_with("all_from1").evaluate(log)) is None
