"""What a result says, on logs small enough to check by hand."""

import json

import pytest

import perp_ope

RULES = [
    {"policy": "old", "action": "a"},
    {"policy": "new", "action": "b"},
]


def bandit(**outcomes):
    """For each action, how many rows paid 1 and how many 0."""
    return [
        {"action": action, "reward": reward}
        for action, counts in outcomes.items()
        for reward, count in zip((1, 0), counts, strict=True)
        for _ in range(count)
    ]


def codes(result):
    return [notice.code for notice in result.warnings]


def message(result, code):
    return next(notice.message for notice in result.warnings if notice.code == code)


LOG, PRODUCTION = bandit(a=(100, 300), b=(200, 200)), bandit(a=(120, 280))


@pytest.mark.parametrize(
    ("options", "reference", "difference"),
    [
        ({"reference_logs": PRODUCTION, "reference": "old"}, 0.3, 0.5 - 0.275),
        ({"reference_logs": PRODUCTION}, 0.3, 0.5 - 0.275),
        ({"reference": "old"}, 0.25, 0.25),
        ({}, 0.375, 0.125),
        ({"reference_logs": PRODUCTION, "estimator": "paper"}, 0.3, 0.25),
        ({"reference_logs": PRODUCTION, "estimator": "model"}, 0.275, 0.225),
    ],
)
def test_which_data_plays_which_part(options, reference, difference):
    result = perp_ope.evaluate(LOG, RULES, **options)
    assert result.reference.value == pytest.approx(reference)
    assert result.reference.policy == options.get("reference")
    assert result.policies[1].difference == pytest.approx(difference)
    assert (result.recommended, result.contenders, result.regret_bound) == ("new", ("new",), 0)


def test_two_arms_give_the_two_sample_standard_error():
    result = perp_ope.evaluate(LOG, RULES, reference="old")
    pair = result.compare("old", "new")
    assert pair.difference == pytest.approx(-0.25)
    assert pair.stderr == pytest.approx((0.25 * 0.75 / 400 + 0.25 / 400) ** 0.5)
    assert pair.interval == pytest.approx(
        [-x for x in result.policies[1].difference_interval[::-1]]
    )
    with pytest.raises(perp_ope.InputError, match="no policy named 'newer'"):
        result.compare("newer", "old")


@pytest.mark.parametrize(
    "log", [bandit(b=(1, 0)), bandit(a=(0, 500), b=(0, 500)), bandit(a=(500, 0), b=(500, 0))]
)
@pytest.mark.parametrize("estimator", ["difference", "model", "pdis", "wpdis", "dr"])
def test_not_enough_data(log, estimator):
    result = perp_ope.evaluate(log, RULES, estimator=estimator)
    assert "not enough data" in message(result, "not_enough_data")
    assert result.recommended is None
    assert result.regret_bound is None
    assert result.contenders == ("old", "new")
    assert all(row.difference_interval is None for row in result.policies)
    json.dumps(result.to_dict(), allow_nan=False)
    assert result.to_frame()["difference_low"].isna().all()


def test_a_policy_that_needs_an_untried_action_is_not_recommended():
    rules = [*RULES, {"policy": "wild", "action": "c"}]
    result = perp_ope.evaluate(LOG, rules, reference="old")
    wild = result.policies[2]
    assert (wild.verdict, wild.unsupported) == ("unsupported", 1)
    assert wild.value_interval[0] <= 0 and wild.value_interval[1] >= 1
    assert (result.recommended, result.contenders) == ("new", ("new", "wild"))
    assert result.regret_bound >= 0.5
    assert "'wild' in 100% of episodes" in message(result, "unsupported")
    assert "action c" in message(result, "unsupported")


def test_a_state_that_the_reference_log_never_saw_has_no_fall_back():
    def episode(number, action, then):
        return [
            {"episode": number, "state": "start", "action": action, "reward": number % 2},
            {"episode": number, "state": then, "action": "a", "reward": 0},
        ]

    log = [row for n in range(50) for row in episode(n, "b", "new")]
    production = [row for n in range(50) for row in episode(n, "a", "old")]
    rules = [{"policy": "p", "state": "start", "action": "b"}]
    (row,) = perp_ope.evaluate(log, rules, reference_logs=production).policies
    assert (row.unsupported, row.verdict) == (1, "unsupported")


def test_departing_only_in_a_state_that_no_log_holds_is_not_certain():
    log = [row | {"state": "seen"} for row in LOG]
    rules = [
        {"policy": "old", "state": "*", "action": "a"},
        {"policy": "new", "state": "rare", "action": "b"},
    ]
    row = perp_ope.evaluate(log, rules, reference="old").policies[1]
    assert row.difference == 0
    assert row.difference_interval[0] < 0 < row.difference_interval[1]


def test_what_was_assumed_is_said():
    assert "reward_range_assumed" in codes(perp_ope.evaluate(LOG, RULES))
    assert "reward_range_assumed" not in codes(perp_ope.evaluate(LOG, RULES, reward_range=(0, 1)))
    assert "markov_assumed" in codes(perp_ope.evaluate(perp_ope.counts(LOG), RULES))


@pytest.mark.parametrize("options", [{"discount": 0.5}, {"stationary": True}])
@pytest.mark.parametrize("horizon", [None, 5])
def test_an_option_for_later_steps_is_idle_on_a_one_step_log(options, horizon):
    log = {"action": ["a", "b"] * 50, "reward": [0, 1, 1, 1] * 25}
    result = perp_ope.evaluate(log, reference="a", horizon=horizon, **options)
    assert "no episode has a second step" in message(result, "option_unused")
    assert result["b"].difference == pytest.approx(0.5)


def test_thin_cells_are_named():
    result = perp_ope.evaluate(bandit(a=(200, 200), b=(2, 1)), RULES, reference="old")
    assert "action b: 100% from 3 rows" in message(result, "thin_cells")


def test_one_market_in_each_log_gives_no_interval():
    log, production = ([row | {"market": m} for row in t] for m, t in [(1, LOG), (2, PRODUCTION)])
    result = perp_ope.evaluate(log, RULES, reference_logs=production, cluster="market")
    assert "single cluster" in message(result, "not_enough_data")
    assert result.policies[1].difference_interval is None


def test_an_impossible_value_is_flagged():
    log = bandit(a=(10, 390), b=(400, 0))
    result = perp_ope.evaluate(log, RULES, reference_logs=bandit(a=(20, 0)), reference="old")
    assert "'new'" in message(result, "out_of_range")


def test_wrong_propensities_make_the_cross_checks_disagree():
    log = [row | {"propensity": 0.3} for row in LOG]
    result = perp_ope.evaluate(log, RULES, reference="old")
    assert "estimators_disagree" in codes(result)
    assert {check.estimator for check in result.cross_checks if check.disagrees} == {"pdis"}
    assert perp_ope.evaluate(log, RULES, cross_checks=False).cross_checks == ()


def test_a_log_that_is_all_cut_off_names_the_horizon_to_use():
    rows = [{"episode": n, "action": "a", "reward": n % 2, "done": False} for n in range(4)]
    with pytest.raises(perp_ope.InputError, match="Set the horizon to 1"):
        perp_ope.evaluate(rows + rows, RULES, reference_logs=rows)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimator": "ips"}, "estimator is 'ips'"),
        ({"discount": 1.5}, "discount is 1.5"),
        ({"discount": float("nan")}, "discount is nan"),
        ({"confidence": 95}, "confidence is 95"),
        ({"stationary": "no"}, "stationary is 'no'"),
        ({"reference": "older"}, "older"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(perp_ope.InputError, match=cause):
        perp_ope.evaluate(LOG, RULES, **options)


def test_settings_hold_what_was_given():
    result = perp_ope.evaluate(LOG, RULES, reference="old", discount=0.5, progress=False)
    assert result.settings == {
        "logs": "<list>",
        "policies": "<list>",
        "reference": "old",
        "discount": 0.5,
    }


def test_counts_of_huge_rewards_do_not_lose_their_variance():
    log = [row | {"reward": row["reward"] + 1e9} for row in LOG]
    row = perp_ope.evaluate(perp_ope.counts(log), RULES, reference="old").policies[1]
    assert row.difference_stderr == pytest.approx((0.25 / 400 + 0.25 / 400) ** 0.5, rel=0.01)


def test_rules_for_later_steps_allow_for_an_episode_that_has_not_come_yet():
    rules = [rule | {"step": step} for rule in RULES for step in ("1", "2..9", "10")]
    open_ended, known = (
        perp_ope.evaluate(LOG, rules, reference="old", horizon=h) for h in (None, 1)
    )
    assert "horizon_assumed" in codes(open_ended)
    assert "horizon_assumed" not in codes(known)
    assert open_ended.horizon == 1
    widths = [
        row.difference - row.difference_interval[0]
        for row in (open_ended.policies[1], known.policies[1])
    ]
    # One more row may be followed by nine steps that each pay 1, on top of its own leap.
    assert widths[0] ** 2 - widths[1] ** 2 == pytest.approx(
        1.963**2 * (9 + 0.75 / 3**0.5) ** 2 * (1.96**2 - 1) / 401**2, rel=0.01
    )
