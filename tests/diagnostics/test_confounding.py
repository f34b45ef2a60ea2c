"""Logs whose propensities depend on something that the state lacks."""

import numpy as np
import pandas as pd
import pytest

import perp_ope
from tests.support.alarms import targeted


def message(result):
    return next((notice.message for notice in result.warnings if notice.code == "confounded"), None)


def test_the_warning_quotes_both_groups_and_its_cures_work():
    trial = targeted(20_000, np.random.default_rng(0))
    log = trial.logs.assign(keen=lambda log: (log["propensity"] > 0.5) == (log["action"] == 1))
    fooled = trial.evaluate(cross_checks=False)
    assert fooled.policies[0].verdict == "better"
    assert "Adopt" not in str(fooled)
    means = log.groupby(["action", "keen"])["reward"].mean().map("{:.3g}".format)
    assert any(all(mean in message(fooled) for mean in means[action]) for action in (0, 1))

    for cure in ({"estimator": "dr"}, {"state": "keen"}):
        found = perp_ope.evaluate(log, trial.policies, **cure)
        assert message(found) is None
        assert found.recommended is None


@pytest.mark.parametrize("cluster", [None, "user"])
@pytest.mark.parametrize("matters", [False, True])
def test_a_cause_that_moves_only_the_next_state(matters, cluster):
    rng, episodes = np.random.default_rng(0), 4000
    user = np.arange(episodes) // 10
    keen = rng.integers(2, size=episodes)[user]
    chance = 0.25 + 0.5 * keen
    treated = rng.random(episodes) < chance
    stays = rng.random(episodes) < 0.3 + 0.3 * keen * matters
    first = {"state": "new", "action": treated * 1, "reward": 0}
    first["propensity"] = np.where(treated, chance, 1 - chance)
    second = {"state": np.where(stays, "in", "out"), "action": 0, "reward": stays * 1}
    log = pd.concat(
        pd.DataFrame({"episode": range(episodes), "user": user, "step": step, **columns})
        for step, columns in enumerate([first, second | {"propensity": 1.0}], start=1)
    )
    rules = [{"policy": "all", "state": "new", "action": 1}]
    found = message(perp_ope.evaluate(log, rules, cluster=cluster))
    assert ("the chance of moving to" in (found or "")) == matters


def test_users_who_differ_by_chance_raise_it_only_if_they_are_not_named():
    rng, user = np.random.default_rng(0), np.arange(40_000) // 1000
    chance, pays = rng.uniform(0.2, 0.8, (2, 40))[:, user]
    treated = rng.random(len(user)) < chance
    log = pd.DataFrame({"user": user, "action": treated * 1, "reward": rng.binomial(1, pays)})
    log["propensity"] = np.where(treated, chance, 1 - chance)
    rules = [{"policy": "all", "action": 1}]
    assert message(perp_ope.evaluate(log, rules))
    assert message(perp_ope.evaluate(log, rules, cluster="user")) is None


@pytest.mark.parametrize(("chances", "warns"), [((0.1, 0.1005), False), ((0.1, 0.13), True)])
def test_propensities_that_differ_only_as_by_rounding_are_not_compared(chances, warns):
    rng = np.random.default_rng(0)
    keen = rng.integers(2, size=20_000)
    chance = np.array(chances)[keen]
    treated = rng.random(len(keen)) < chance
    log = pd.DataFrame({"action": treated * 1, "reward": rng.binomial(1, 0.2 + 0.5 * keen)})
    log["propensity"] = np.where(treated, chance, 1 - chance)
    assert bool(message(perp_ope.evaluate(log, [{"policy": "all", "action": 1}]))) == warns
