"""The cross-fitted estimator, against formulas, the tabular estimators and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import perp_ope
from perp_ope import InputError
from perp_ope.tuning import TUNING
from tests.support.shop import FEATURES, POLICIES, shop, true_differences, true_values


def evaluated(log, policies=POLICIES, **options):
    usual = {"reference": "production", "feature": FEATURES, "cross_checks": False}
    return perp_ope.evaluate(log, policies, **usual | options)


def figures(result, name="difference"):
    return np.array([getattr(row, name) for row in result.policies[1:]], dtype=float)


def errors(result):
    return figures(result, "difference_stderr")


def codes(result):
    return {warning.code for warning in result.warnings} - {"one_step"}


def assert_near(result, truth, within=3.2):
    assert (np.abs(figures(result) - truth) < within * errors(result)).all()


def ab_test(size=4_000, seed=0, effect=0.2):
    rng = np.random.default_rng(seed)
    before, treated = rng.normal(10, 3, size), rng.random(size) < 0.5
    reward = before + effect * treated + rng.standard_normal(size)
    return pd.DataFrame({"before": before, "action": np.where(treated, "b", "a"), "reward": reward})


def compared(log, **options):
    return evaluated(log, None, **{"reference": "a", "feature": "before"} | options)


@pytest.mark.parametrize(("steps", "discount", "most"), [(1, 1.0, 0.024), (3, 0.8, 0.11)])
def test_the_shop(steps, discount, most):
    result = evaluated(shop(5_000, steps), discount=discount, cross_checks=True)
    assert_near(result, true_differences(steps, 40_000, discount))
    value = true_values(steps, 40_000, discount)[0]
    assert abs(result.reference.value - value) < 3.5 * result.reference.stderr
    assert errors(result).max() < most
    assert (result.estimator, codes(result)) == ("crossfit", set())
    assert {check.estimator for check in result.cross_checks} == {"pdis"}


def test_importance_sampling_and_overlap_are_the_textbook_sums():
    log = shop(1_500, 2)
    result, returns, usual = evaluated(log, estimator="pdis"), [], POLICIES["production"](log)
    for policy, overlap in zip(POLICIES.values(), result.overlap, strict=True):
        weight = ((policy(log) == log.action) / log.propensity).groupby(log.episode).cumprod()
        returns.append((weight * log.reward).groupby(log.episode).sum())
        last = weight[log.step == 2]
        assert overlap.effective_sample_size == pytest.approx(last.sum() ** 2 / (last**2).sum())
        assert (overlap.max_weight, overlap.mean_weight) == pytest.approx((last.max(), last.mean()))
        assert overlap.departures == pytest.approx((policy(log) != usual).mean())
    gaps = np.array(returns[1:]) - returns[0].to_numpy()
    assert figures(result) == pytest.approx(gaps.mean(axis=1))
    assert errors(result) == pytest.approx(gaps.std(axis=1) / 1_500**0.5)


def test_a_metric_from_before_gives_what_cuped_gives():
    log = ab_test()
    adjusted = log.reward - log.before * log.reward.cov(log.before) / log.before.var()
    groups = adjusted.groupby(log.action)
    (row,) = compared(log).policies[1:]
    assert row.difference == pytest.approx(groups.mean().diff()["b"], abs=0.003)
    assert row.difference_stderr == pytest.approx((groups.sem() ** 2).sum() ** 0.5, rel=0.01)


def test_noise_features_cost_nothing():
    log, rng = ab_test(400), np.random.default_rng(1)
    noise = pd.DataFrame(rng.standard_normal((400, 50))).add_prefix("n")
    plain = compared(log.drop(columns="before"), feature=None)
    assert errors(compared(log.join(noise), feature=list(noise))) < 1.03 * errors(plain)


def test_labels_blanks_and_jumps_need_no_preparing():
    log, rng = ab_test(), np.random.default_rng(2)
    log["kind"] = rng.choice(["x", "y", None], len(log))
    log["z"] = np.where(rng.random(len(log)) < 0.2, np.nan, rng.standard_normal(len(log)))
    log["reward"] += 4 * log.kind.isna() - 3 * log.z.isna() + 5 * ((log.z > 0) ^ (log.kind == "x"))
    result = compared(log, feature=["before", "kind", "z"])
    assert result.adjustment.outcome_model == "boosting"
    assert errors(result) < 1.3 * 2 / len(log) ** 0.5
    assert_near(result, 0.2)


def coarse(size=3_000):
    rng = np.random.default_rng(3)
    log = pd.DataFrame({"before": rng.integers(3, size=size), "action": rng.choice([*"ab"], size)})
    return log.assign(reward=1.0 * (rng.random(size) < 0.1 + 0.35 * log.before))


@pytest.mark.parametrize("fitted_rows", [200_000, 700, 5])
@pytest.mark.parametrize("kind", ["episodes", "clusters", "equal rows"])
def test_any_order_and_any_batches_give_one_result(monkeypatch, kind, fitted_rows):
    monkeypatch.setattr(TUNING, "fitted_rows", fitted_rows)
    if kind == "equal rows":
        log, run, options = coarse(), compared, {}
    else:
        log, run, options = shop(600, 2), evaluated, {"outcome_model": "ridge"}
    if kind == "clusters":
        log["user"], options["cluster"] = log.episode // 3, "user"
    first = run(log, **options)
    monkeypatch.setattr(TUNING, "batch_rows", 500)
    monkeypatch.setattr(TUNING, "block_rows", 300)
    again = run(log.sample(frac=1, random_state=0), **options)
    pd.testing.assert_frame_equal(first.to_frame(), again.to_frame(), rtol=1e-7)


def test_a_sample_is_fitted_on_and_every_row_is_scored(monkeypatch):
    monkeypatch.setattr(TUNING, "fitted_rows", 600)
    result = compared(ab_test(20_000))
    assert result.adjustment.fitted_rows == 600
    assert errors(result) == pytest.approx(2 / 20_000**0.5, rel=0.03)


def test_equal_rows_and_trials_give_the_stratified_estimate():
    log = coarse()
    tabular = compared(log, feature=None, state="before")
    summed = log.groupby(["before", "action"], as_index=False).reward.agg(reward="sum", n="size")
    for result in (compared(log), compared(summed, trials="n")):
        assert figures(result) == pytest.approx(figures(tabular), abs=0.002)
        assert errors(result) == pytest.approx(errors(tabular), rel=0.02)


def test_a_rare_reward_that_one_arm_never_showed_is_allowed_for():
    log = ab_test(2_000).assign(reward=0.0)
    log.loc[log.index[log.action == "a"][:4], "reward"] = 1.0
    assert compared(log).policies[1].difference_interval[1] > 0


def test_a_wrong_outcome_model_only_widens_the_intervals():
    log, wrong = shop(4_000), DummyRegressor(strategy="constant", constant=3.0)
    result = evaluated(log, outcome_model=wrong)
    assert_near(result, true_differences(1, 40_000))
    assert result.adjustment.outcome_model == "DummyRegressor"
    assert not hasattr(wrong, "constant_")
    assert (errors(evaluated(log, outcome_model=LinearRegression())) < errors(result)).all()


@pytest.mark.parametrize("model", [None, "boosting", LogisticRegression()])
def test_fitted_propensities_undo_confounding_and_say_what_they_assume(model):
    log = shop(4_000).drop(columns="propensity")
    result = evaluated(log, outcome_model="none", propensity_model=model)
    assert_near(result, true_differences(1, 40_000))
    (warning,) = result.warnings
    assert warning.code == "propensities_estimated"
    assert "no hidden confounder" in warning.message


def test_logged_propensities_come_before_a_model():
    log = shop(500)
    result = evaluated(log, propensity_model="logistic")
    assert (result.policies, codes(result)) == (evaluated(log).policies, {"option_unused"})


@pytest.mark.parametrize("logged", [True, False])
def test_a_region_without_an_action_is_reported_and_widens(logged):
    log = ab_test(3_000).assign(propensity=0.5)
    log.loc[log.before > log.before.quantile(0.8), ["action", "propensity"]] = "a", 1.0
    result = compared(log, propensity=None if logged else "")
    assert result.overlap[1].unsupported == pytest.approx(0.2, abs=0.03)
    assert (result.policies[1].verdict, "unsupported" in codes(result)) == ("unsupported", True)


def test_a_rule_of_eligibility_is_found_behind_logged_propensities():
    log, rng = ab_test(3_000), np.random.default_rng(4)
    young = log.before < log.before.quantile(0.1)
    log["action"] = np.where(young, log.action, rng.choice([*"abc"], len(log)))
    result = compared(log.assign(propensity=np.where(young, 1 / 2, 1 / 3)))
    assert [own.unsupported for own in result.overlap] == pytest.approx([0, 0, 0.1], abs=0.01)


def test_the_propensity_of_a_fixed_action_is_noticed():
    log = ab_test()
    log = pd.concat([log[log.action == "a"], log[log.action == "b"][:700]])
    assert "propensity_mismatch" in codes(compared(log.assign(propensity=0.26)))


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("reference", ["production", None])
def test_a_reference_log_sharpens_the_result(steps, reference):
    log, usual = shop(2_000, steps), shop(4_000, steps, 1, POLICIES["production"])
    alone = evaluated(log, outcome_model="ridge")
    result = evaluated(log, reference_logs=usual, reference=reference, outcome_model="ridge")
    assert_near(result, true_differences(steps, 40_000))
    assert result.reference.stderr < 0.7 * alone.reference.stderr
    assert not codes(result)
    assert reference is None or (errors(result) < errors(alone)).all()


def test_a_reference_log_that_is_not_what_it_should_be():
    log, usual = shop(1_000), shop(1_000, 1, 1, POLICIES["production"])
    shifted = usual.assign(reward=usual.reward + 0.5)
    assert "logs_disagree" in codes(evaluated(log, reference_logs=shifted))
    assert "reference_mismatch" in codes(evaluated(log, reference_logs=shop(500, seed=1)))


def test_an_arm_may_be_all_that_shows_the_references_action():
    log = ab_test()
    result, plain = compared(log, arm="action=a"), compared(log)
    assert figures(result) == pytest.approx(figures(plain), abs=0.004)
    assert errors(result) == pytest.approx(errors(plain), rel=0.02)
    assert "unsupported" not in codes(result)


def test_without_a_reference_the_log_itself_is_one():
    log = shop(800, 2)
    result = evaluated(log, POLICIES | {"silent": lambda rows: [None] * len(rows)}, reference=None)
    assert result.reference.value == pytest.approx(log.reward.sum() / 800)
    assert result.policies[-1].difference_interval == (0, 0)
    assert codes(result) == {"same_as_reference"}


def test_copies_within_a_cluster_add_nothing():
    log = ab_test(1_000).assign(user=np.arange(1_000))
    once, thrice = (compared(pd.concat([log] * n), cluster="user") for n in (1, 3))
    assert errors(thrice) == pytest.approx(errors(once), rel=0.01)
    assert "few_clusters" in codes(compared(log.assign(user=log.user % 8), cluster="user"))


def test_weights_undo_sampling_on_the_outcome():
    log, rng = ab_test(12_000, effect=2.0).assign(propensity=0.5), np.random.default_rng(5)
    log["w"] = np.where(log.reward > 11, 1.0, 5.0)
    result = compared(log[rng.random(len(log)) * log.w < 1], weight="w")
    assert_near(result, 2.0)
    assert abs(result.reference.value - 10) < 3.2 * result.reference.stderr


def test_actions_are_compared_within_periods():
    log = ab_test().assign(day=lambda rows: rows.index % 2)
    log = log[(log.action == "a") | (log.day == 1) | (log.index % 10 == 0)]
    log = log.assign(reward=log.reward + 5 * log.day)
    assert figures(compared(log)) > 1
    assert_near(compared(log, period="day"), 0.2)


def test_a_closed_action_gives_way_to_the_references():
    log = ab_test(effect=1.0).assign(open=lambda rows: np.where(rows.index % 2, "a|b", "a"))
    log = log[(log.action == "a") | (log.open == "a|b")]
    result = compared(log, available="open")
    assert_near(result, (log.open == "a|b").mean())
    assert not result.policies[1].unsupported


def test_episodes_that_were_cut_off_are_stood_in_for():
    log = shop(4_000, 2).assign(reward=lambda rows: rows.reward + 50)
    kept = log[(log.step == 1) | (log.episode % 2 == 0)]
    whole, result = (evaluated(own, cut_off="all", outcome_model="ridge") for own in (log, kept))
    assert_near(result, true_differences(2, 40_000))
    assert result.reference.value == pytest.approx(whole.reference.value, abs=0.3)
    assert result.reference.stderr < 1.5 * whole.reference.stderr
    assert "cut_off" in codes(result)


def test_missing_rewards():
    log = ab_test()
    log.loc[(log.action == "b") & (log.index % 3 == 0), "reward"] = np.nan
    assert_near(compared(log, missing_rewards="skip"), 0.2)
    with pytest.raises(InputError, match="fewer than two rewards"):
        compared(log.assign(reward=log.reward.where(log.action == "a")), missing_rewards="skip")


def test_metrics_ratios_and_segments_are_the_estimator_again():
    log = shop(1_200).assign(spend=lambda rows: 20 + rows.reward + rows.x3)
    log["twice"] = 2 * log.spend + 0.01 * log.x4
    result = evaluated(
        log, metric=["spend", "ratio=twice/spend"], segment="region", outcome_model="ridge"
    )
    alone = evaluated(log, reward="spend", outcome_model="ridge")
    assert figures(result.metrics[0]) == pytest.approx(figures(alone))
    assert result.metrics[1].reference.value == pytest.approx(2, abs=0.003)
    assert result.metrics[1].reference.stderr < 0.002
    east = evaluated(log[log.region == "east"], outcome_model="ridge")
    assert figures(result.segments[0]) == pytest.approx(figures(east), abs=0.1)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_a_tiny_log_gives_no_verdict(size):
    result = evaluated(shop(size, 2, seed=3), None, reference=None)
    assert result.recommended is None
    assert codes(result) & {"not_enough_data", "weights_collapsed"}


def test_leaking_features_are_named():
    log, rng = ab_test(effect=1.0).assign(propensity=0.5), np.random.default_rng(6)
    log["opened"] = (log.action == "b") * (rng.random(len(log)) < 0.3)
    log["paid"] = np.exp(log.reward / 5).round(3)
    log["age"] = rng.random(len(log))
    for feature, code, options in (
        ("opened", "feature_after_action", {}),
        ("opened", "feature_after_action", {"propensity": ""}),
        ("paid", "feature_is_reward", {}),
    ):
        result = compared(log, feature=["before", "age", feature], **options)
        (message,) = (w.message for w in result.warnings if w.code == code)
        assert repr(feature) in message
        assert "'before'" not in message
        assert options or "A check failed" in repr(result)
    with pytest.raises(InputError, match="also the reward"):
        compared(log, feature="reward")
