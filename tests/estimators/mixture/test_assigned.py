"""`assigned`: a finished A/B/n log, through `evaluate`."""

import numpy as np
import pandas as pd
import pytest

from perp_ope import InputError, evaluate
from perp_ope.data.write import log_frame
from perp_ope.tuning import TUNING
from tests.support.assigned import Bundled

FATIGUE = Bundled("fatigue")
ARMS = ("production", "idle_from1", "all_from1")


def drawn(size=600, arms=ARMS, seed=0, first=0):
    sizes = arms if isinstance(arms, dict) else dict.fromkeys(arms, size)
    return FATIGUE.log(sizes, np.random.default_rng(seed), first)


def rows(log, policies=FATIGUE.rules, **options):
    result = evaluate(log, policies, **FATIGUE.options | options)
    return {row.policy: row for row in result.policies}, result


def truth(name):
    return FATIGUE.values[name] - FATIGUE.values["production"]


def near(row, target):
    return abs(row.difference - target) < 3.5 * row.difference_stderr


def test_every_arm_is_estimated_more_closely_than_by_its_own_mean_and_nothing_is_alarmed():
    log = drawn(1500, list(FATIGUE.values))
    found, result = rows(log, cross_checks=True)
    returns = log.groupby(["variant", "episode"])["reward"].sum().groupby("variant")
    variance = returns.var() / 1500
    assert result.estimator == "mixture"
    assert {notice.code for notice in result.warnings} == {"reward_range_assumed", "option_unused"}
    for name in list(FATIGUE.values)[1:]:
        assert near(found[name], truth(name))
        width = np.diff(found[name].difference_interval)[0]
        assert width < 2 * 1.96 * np.sqrt(variance[name] + variance["production"])


def test_arms_that_share_nothing_give_the_two_sample_figures():
    rng = np.random.default_rng(0)
    paid = {"a": rng.normal(0, 1, 300), "b": rng.normal(1, 3, 900)}
    log = pd.concat(pd.DataFrame({"action": k, "variant": k, "reward": r}) for k, r in paid.items())
    row = evaluate(log, assigned="variant", reference="a").policies[1]
    assert row.difference == pytest.approx(paid["b"].mean() - paid["a"].mean(), abs=0.01)
    stderr = np.sqrt(sum(r.var() / len(r) for r in paid.values()))
    assert row.difference_stderr == pytest.approx(stderr, rel=0.02)


@pytest.mark.parametrize("cluster", [None, "user"])
def test_the_order_of_the_rows_and_the_batches_change_nothing(cluster, monkeypatch):
    log = drawn(200).assign(user=lambda d: d["episode"] // 4, day=lambda d: d["episode"] // 4 % 3)
    options = {"cluster": cluster, "period": "day"}
    first, _ = rows(log, **options)
    monkeypatch.setattr(TUNING, "sums_cached", 2_000)
    again, _ = rows(log.sample(frac=1, random_state=1), **options)
    for name in ARMS:
        assert again[name].difference_interval == pytest.approx(first[name].difference_interval)


def test_a_policy_that_was_no_arm_is_judged_as_far_as_the_arms_support_it():
    coin = [{"policy": "coin", "action": a, "probability": 0.5} for a in ("wait", "push")]
    rules = pd.concat(
        [pd.read_csv(FATIGUE.rules), pd.DataFrame(coin).assign(step="*", activity="*")]
    )
    episodes = FATIGUE.known.episodes(np.full((6, 2, 2), 0.5), 6000, np.random.default_rng(1))
    coins = log_frame(episodes, FATIGUE.space, 10**6).assign(variant="coin")
    found, _ = rows(pd.concat([drawn(), coins.drop(columns="propensity")]), rules)
    assert found["all_from5"].unsupported == 0
    assert near(found["all_from5"], truth("all_from5"))

    # Nobody who waited four times was then pushed.
    found, result = rows(drawn(arms=["production", "all_from1"]))
    assert (found["all_from5"].unsupported, found["all_from5"].verdict) == (1, "unsupported")
    low, high = found["all_from5"].difference_interval
    assert low < truth("all_from5") < high < low + 3
    assert "unsupported" in {notice.code for notice in result.warnings}
    lying = rules.assign(probability=rules["probability"].where(rules["policy"] != "coin", 0.4))
    lying.loc[(lying["policy"] == "coin") & (lying["action"] == "push"), "probability"] = 0.6
    _, result = rows(pd.concat([drawn(), coins.drop(columns="propensity")]), lying)
    assert "policy_mismatch" in {notice.code for notice in result.warnings}


def test_shares_are_those_of_each_period():
    early = drawn(arms={"production": 1800, "all_from1": 200}).assign(week=1)
    late = drawn(arms={"production": 200, "all_from1": 1800}, seed=1, first=5000).assign(week=2)
    log = pd.concat([early, late.assign(reward=late["reward"] + 1)])
    assert near(rows(log, period="week")[0]["all_from1"], truth("all_from1"))
    assert rows(log)[0]["all_from1"].difference > 4


@pytest.mark.parametrize("few", [2, 60])
def test_an_arm_that_is_thin_in_a_period_is_named(few):
    early = drawn(200, ("production", "all_from1")).assign(week=1)
    late = drawn(arms={"production": 400, "all_from1": few}, seed=1, first=5000).assign(week=2)
    warnings = rows(pd.concat([early, late]), period="week")[1].warnings
    said = " ".join(notice.message for notice in warnings if notice.code == "thin_cells")
    assert "'all_from1' has 2 in the period 2." in said if few == 2 else not said


def test_copies_of_an_episode_in_one_cluster_add_nothing():
    log = drawn(300).assign(user=lambda d: d["episode"])
    copies = pd.concat(log.assign(episode=log["episode"] * 4 + k) for k in range(4))
    one, four = rows(log)[0]["all_from1"], rows(copies, cluster="user")[0]["all_from1"]
    assert four.difference_stderr == pytest.approx(one.difference_stderr, rel=0.05)
    assert rows(log, cluster="variant")[0]["all_from1"].verdict == "undecided"


def test_weights_undo_sampling_by_outcome():
    log = drawn(2500)
    rich = log.groupby("episode")["reward"].transform("sum") > 2
    kept = log.assign(w=np.where(rich, 1, 4))[rich | (log["episode"] % 4 == 0)]
    row = rows(kept, weight="w")[0]["all_from1"]
    assert near(row, truth("all_from1"))
    assert row.value == pytest.approx(FATIGUE.values["all_from1"], abs=0.12)


@pytest.mark.parametrize(
    ("lost", "split", "warned"),
    [(0, "even", False), (200, "even", True), (200, "production=0.6,idle_from1=0.4", False)],
)
def test_the_split_is_that_of_the_arms(lost, split, warned):
    _, result = rows(drawn(arms={"production": 600, "idle_from1": 600 - lost}), split=split)
    assert ("split_mismatch" in {notice.code for notice in result.warnings}) == warned


def test_a_discount():
    values = FATIGUE.known.values(FATIGUE.compiled.policies, 0.5)
    assert near(rows(drawn(), discount=0.5)[0]["all_from1"], values[4] - values[0])


def test_episodes_that_are_cut_off_are_stood_in_for_by_their_own_arm():
    log = drawn(2500)
    cut = (log["variant"] == "all_from1") & (log["episode"] % 4 > 0)
    found, _ = rows(log[~cut | (log["step"] <= 2)], cut_off="all")
    assert near(found["all_from1"], truth("all_from1"))
    found, result = rows(log[(log["variant"] != "all_from1") | (log["step"] <= 5)], cut_off="all")
    low, high = found["all_from1"].difference_interval
    assert low < truth("all_from1") < high
    assert high - low > 0.5
    assert any("none was followed" in notice.message for notice in result.warnings)


def test_a_reference_log_is_the_references_arm_only_where_it_has_none():
    apart = drawn(arms=["production"], seed=5).drop(columns="variant")
    found, _ = rows(drawn(arms=ARMS[1:]), reference_logs=apart)
    assert near(found["all_from1"], truth("all_from1"))
    found, _ = rows(drawn(), reference_logs=apart.assign(reward=0.0))
    assert near(found["all_from1"], truth("all_from1"))


def test_with_no_reference_named_differences_are_from_the_logs_mean():
    log = drawn()
    found, _ = rows(log, reference=None)
    mean = log["reward"].sum() / log["episode"].nunique()
    assert found["all_from1"].value - found["all_from1"].difference == pytest.approx(mean, abs=0.02)


def test_a_ratio_to_a_constant_is_the_reward_rescaled():
    log = drawn().assign(days=1.0, visits=lambda d: d["reward"])
    found, result = rows(log, metric="rate=visits/days")
    rate = next(row for row in result.metrics[0].policies if row.policy == "all_from1")
    assert 6 * rate.difference == pytest.approx(found["all_from1"].difference, abs=0.02)
    assert 6 * rate.difference_stderr == pytest.approx(found["all_from1"].difference_stderr, 0.05)


@pytest.mark.parametrize(
    ("variant", "options", "cause"),
    [
        (
            lambda d: d["variant"].replace("all_from1", "all_form1"),
            {},
            "'all_form1', and no policy",
        ),
        (lambda d: d["variant"].where(d["step"] < 6, "production"), {}, "changes within an"),
        (
            lambda d: d["variant"].replace("all_from1", "all_from3"),
            {},
            "'all_from3' did not follow",
        ),
        (lambda d: d["variant"], {"assigned": None, "estimator": "mixture"}, "Name the column"),
        (
            lambda d: d["variant"],
            {
                "reference": None,
                "policies": [{"policy": a, "step": 6, "action": "push"} for a in ARMS],
            },
            "has not been named",
        ),
    ],
)
def test_a_log_that_is_no_such_test_is_refused(variant, options, cause):
    with pytest.raises(InputError, match=cause):
        rows(drawn(30).assign(variant=variant), **options)


def test_propensities_given_the_episode_so_far_raise_no_alarm():
    log = drawn(arms=("production", "all_from1"))
    log["propensity"] = np.where(log["step"] == 1, 0.5, 1.0)
    assert rows(log)[1].warnings == rows(log, propensity="")[1].warnings
