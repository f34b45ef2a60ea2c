"""What is learnt, against exact values, and that the gain is honest."""

import numpy as np
import pandas as pd
import pytest

import perp_ope
from perp_ope.notices import is_severe
from perp_ope.tuning import TUNING
from tests.support.learning import (
    learn,
    offers,
    platform,
    played,
    possible_gain,
    shop_gains,
    true_gain,
    with_noise,
    without_effects,
)
from tests.support.paths import MODELS
from tests.support.shop import FEATURES, RULES, shop

RIDGE = {"outcome_model": "ridge"}


def codes(result):
    return {warning.code for warning in result.warnings}


def patterns(result):
    return {(rule.pattern, rule.action) for rule in result.rules}


def on_platform(name, episodes, **options):
    log = perp_ope.simulate(MODELS / f"{name}.json", episodes=episodes, seed=1)
    state = platform(name).space.state_columns
    return learn(log, MODELS / f"{name}.policies.csv", state=state, **options)


@pytest.mark.parametrize("name", ["rentals", "segments"])
def test_it_gets_most_of_the_possible_gain_and_the_parts_add_up(name):
    result, model = on_platform(name, 20_000), platform(name)
    gain, row = true_gain(model, result.policy), result["learnt"]
    assert gain > 0.85 * possible_gain(model, MODELS / f"{name}.policies.csv")
    assert row.verdict == "better"
    assert abs(row.difference - gain) < 3 * row.difference_stderr
    assert (result.learning_episodes, result.evaluation.episodes.logging) == (14_000, 6_000)
    assert sum(rule.difference for rule in result.rules) == pytest.approx(row.difference)
    assert [point.rules for point in result.curve] == list(range(1, len(result.rules) + 1))
    assert result.curve[-1].interval == pytest.approx(row.difference_interval)


def test_the_shop_takes_two_rules_among_features_of_noise():
    log, noise = with_noise(shop(20_000), 10, 0)
    result = learn(log, RULES, feature=FEATURES + noise, max_rules=6, **RIDGE)
    gain, possible = shop_gains(result.policy, customers := shop(20_000, seed=9))
    assert gain > 0.9 * possible
    assert list(result.policy) == ["policy", "step", "x0", "x1", "action", "probability"]
    assert [rule.action for rule in result.rules] == ["mail", "coupon"]
    changed = played(result.policy, customers) != played(result.policy, customers, "production")
    assert result.changed == pytest.approx(changed.mean(), abs=0.02)
    assert sum(r.difference for r in result.rules) == pytest.approx(result["learnt"].difference)


def test_features_over_several_steps_give_up_a_sale_for_a_later_one():
    result = learn(shop(6_000, 3), RULES, feature=FEATURES, **RIDGE)

    def value(name):
        return shop(20_000, 3, 5, lambda rows: played(result.policy, rows, name)).reward.sum() / 2e4

    myopic = shop(20_000, 3, 5, lambda rows: np.where(rows.x0 > 0, "mail", "none"))
    gain, (low, high) = value("learnt") - value("production"), result["learnt"].difference_interval
    assert gain > myopic.reward.sum() / 2e4 - value("production") + 0.3
    assert low < gain < high


def test_an_effect_that_no_one_feature_shows_is_found():
    log, names = with_noise(offers(8_000, actions=2, effect=lambda s, a: 0), 6, 0)
    log["reward"] += 0.2 * (log.action == "a1") * np.sign(log.noise1 * log.noise4)
    result = learn(log.drop(columns="state"), reference="a0", feature=names, **RIDGE)
    agrees = (played(result.policy, log) == "a1") == (log.noise1 * log.noise4 > 0)
    assert agrees.mean() > 0.9


def test_it_departs_only_in_the_states_where_something_is_gained():
    log = offers(30_000, 20, 2, effect=lambda state, action: 0.2 * action * (state % 2))
    result = learn(log, reference="a0")
    states = pd.DataFrame({"state": [f"s{k}" for k in range(20)]})
    departs = played(result.policy, states) == "a1"
    assert departs[1::2].all()
    assert departs[::2].sum() <= 3


def test_an_effect_at_one_step_is_not_pooled_away():
    log = offers(24_000, 3, 2, effect=lambda s, a: 0).assign(
        episode=np.arange(24_000) // 6, step=np.arange(24_000) % 6 + 1
    )
    log["reward"] += 0.2 * (log.action == "a1") * np.where(log.step == 4, 1, -0.2)
    assert patterns(learn(log, reference="a0")) == {("step=4", "a1")}


def test_where_actions_do_nothing_it_says_so():
    results = [
        learn(without_effects(offers(1_500, 12), seed), reference="a0") for seed in range(12)
    ]
    assert sum(bool(result.rules) for result in results) <= 4
    assert all(result.evaluation.recommended is None for result in results)
    idle = next(result for result in results if not result.rules)
    assert idle["learnt"].difference_interval == (0, 0)
    assert "Nothing beats it" in repr(idle)
    assert "same_as_reference" not in codes(idle)


@pytest.mark.parametrize("options", [{}, {"missing_rewards": "skip"}, {"feature": "x", **RIDGE}])
def test_the_held_out_rewards_have_no_part_in_the_rules(options):
    """A cluster's part follows from its id, so each one's rewards can be changed in turn."""
    log = offers(2_500, 2, 2).assign(user=np.arange(2_500) % 5)
    log.loc[::7, "reward"] = np.nan if "missing_rewards" in options else 0.0

    def own_figure(user):
        spoilt = log.assign(reward=log.reward + 0.1 * (log.user == user) * (log.action == "a1"))
        result = learn(spoilt, reference="a0", cluster="user", test_share=0.4, **options)
        return result.curve[-1].in_sample

    figures = np.array([own_figure(user) for user in range(5)])
    assert np.count_nonzero(figures == figures.min()) == 2


def test_the_order_of_the_rows_and_another_metric_change_nothing():
    log = offers(2_000)
    result = learn(log, reference="a0")
    again = learn(log.sample(frac=1, random_state=0), reference="a0", metric="quit")
    assert result.policy.equals(again.policy)
    assert result["learnt"].difference == pytest.approx(again["learnt"].difference)


def test_a_log_too_large_to_learn_from_holds_out_the_rest(monkeypatch):
    monkeypatch.setattr(TUNING, "fitted_rows", 2_000)
    monkeypatch.setattr(TUNING, "batch_rows", 1_500)
    result = learn(offers(8_000), reference="a0", feature="x", **RIDGE)
    assert result.learning_episodes == pytest.approx(2_000, abs=10)
    assert result.learning_episodes + result.evaluation.episodes.logging == 8_000
    assert result["learnt"].verdict == "better"


def test_a_hidden_state_is_warned_of_and_can_be_allowed_for():
    trusting = on_platform("fatigue", 8_000)
    assert "carryover" in codes(trusting)
    assert "Adopt" not in repr(trusting)
    result = on_platform("fatigue", 8_000, estimator="carryover")
    low, high = result["learnt"].difference_interval
    assert low < true_gain(platform("fatigue"), result.policy) < high


@pytest.mark.parametrize("options", [{}, {"feature": "x", **RIDGE}])
def test_a_test_by_user_gives_no_rule_that_switches(options):
    """A mail pays at first and costs more later, which no switch that was logged could show."""
    log = offers(3_000, 2, 2, effect=lambda s, a: 0).loc[lambda own: own.index.repeat(3)]
    log = log.assign(episode=log.index, step=[1, 2, 3] * 3_000, x=np.arange(9_000) % 7)
    added = np.where(log.step == 1, 0.5, np.where(log.state == "s0", -0.5, 0.1))
    log["reward"] += added * (log.action == "a1")
    result = learn(log, reference="a0", **options)
    assert patterns(result) == {("state=s1", "a1")}
    assert abs(result["learnt"].difference - 0.35) < 3 * result["learnt"].difference_stderr
    assert any("kept one action" in warning.message for warning in result.warnings)


@pytest.mark.parametrize("code", ["feature_after_action", "feature_is_reward"])
def test_rules_on_a_feature_that_comes_too_late_are_not_adopted(code):
    log, names = with_noise(offers(6_000, 2, 2, effect=lambda s, a: 0), 2, 0)
    log["late"] = log.reward
    if code == "feature_after_action":
        log["late"] = log.x + (log.action == "a1") * (2 * log.reward)
    result = learn(log, reference="a0", feature=[*names, "late"], **RIDGE)
    (warning,) = (own for own in result.warnings if own.code == code)
    assert is_severe(warning)
    assert "Adopt" not in repr(result)


@pytest.mark.parametrize("rows", [2, 7, 40])
@pytest.mark.parametrize("options", [{}, {"feature": "x"}])
def test_a_tiny_log_recommends_nothing(rows, options):
    result = learn(offers(rows), **options)
    assert result.evaluation.recommended is None
    assert repr(result).startswith("Keep")


def test_a_lone_rule_with_no_condition_reads_always():
    rng = np.random.default_rng(0)
    action = rng.choice(["old", "new"], 4_000)
    log = {"action": action, "reward": 1 * (rng.random(4_000) < 0.2 + 0.2 * (action == "new"))}
    assert "\nalways  new, not old" in str(perp_ope.learn(log, reference="old"))
