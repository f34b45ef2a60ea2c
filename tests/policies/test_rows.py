"""Policies as rules over features, as columns, as functions and as classifiers."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier
from typer.testing import CliRunner

import perp_ope
from perp_ope import InputError
from perp_ope.cli import app
from tests.support.shop import FEATURES, POLICIES, RULES, shop

LOG = shop(500)
PRODUCTION = POLICIES["production"]


def evaluated(policies=None, log=LOG, **options):
    usual = {"reference": "none", "feature": FEATURES, "cross_checks": False}
    return perp_ope.evaluate(log, policies, **usual | options)


def last(result):
    return result.policies[-1].difference, result.policies[-1].difference_stderr


def codes(result):
    return [warning.code for warning in result.warnings]


def test_every_form_of_one_policy_gives_one_result():
    chosen = PRODUCTION(LOG)
    log = LOG.assign(pick=chosen, p_mail=1.0 * (chosen == "mail"), p_none=1.0 * (chosen == "none"))
    partial = log.assign(pick=np.where(chosen == "mail", "mail", None), p_value="n/a?")
    on_arrays = DecisionTreeClassifier().fit(LOG[FEATURES[:5]].to_numpy(), chosen)
    expected = pytest.approx(last(evaluated({"p": PRODUCTION})))
    for result in (
        evaluated([{"policy": "p", "x0": "1..", "action": "mail"}]),
        evaluated(log=log, policy_column="p=pick"),
        evaluated(log=partial, policy_column="pick"),
        evaluated(log=partial, policy_column={"p": "p_{action}"}),
        evaluated({"p": DecisionTreeClassifier().fit(LOG[["x1", "x0"]], chosen)}),
        evaluated(
            {"p": lambda rows: pd.get_dummies(PRODUCTION(rows)), "none": "none"}, reference="none"
        ).policies[0],
        evaluated({"p": lambda rows: pd.Series(PRODUCTION(rows)).sort_values()}),
    ):
        row = result if isinstance(result, perp_ope.PolicyResult) else result.policies[-1]
        assert (row.difference, row.difference_stderr) == expected
    both = evaluated({"p": PRODUCTION, "q": on_arrays}, feature=FEATURES[:5])
    assert both.compare("p", "q").interval == (0, 0)


def test_a_mixture_earns_the_mean_of_its_parts():
    rules = [
        {"policy": "p", "action": "mail", "probability": 0.25},
        {"policy": "p", "action": "coupon", "probability": 0.75},
    ]
    coupon, mail, _ = (row.difference for row in evaluated().policies)
    columns = evaluated(log=LOG.assign(q_mail=0.25, q_coupon=0.75), policy_column="p=q_{action}")
    for result in (evaluated(rules), columns):
        assert last(result)[0] == pytest.approx(0.25 * mail + 0.75 * coupon)


def test_rules_read_steps_labels_states_ends_and_blanks():
    log = shop(400, 2).assign(x3=lambda rows: rows.x3.round().where(rows.x4 < 1))
    rules = pd.DataFrame(
        [
            ["2", "north", "*", "*", "coupon"],
            ["*", "*", "0..<2", "0..", "mail"],
            ["*", "*", "-1", "*", "coupon"],
            ["*", "*", "..-2", "*", "mail"],
        ],
        columns=["step", "region", "x3", "x2", "action"],
    ).assign(policy="rules")

    def by_hand(rows):
        tests = [
            (rows.step == 2) & (rows.region == "north"),
            rows.x3.isin([0, 1]) & (rows.x2 == "[0, inf)"),
            rows.x3 == -1,
            rows.x3 <= -2,
        ]
        return np.select(tests, list(rules.action), "none")

    options = {"log": log, "feature": ["x0", "x3", "region"], "state": "x2", "bin": "x2=0"}
    assert last(evaluated(rules, **options)) == last(evaluated({"f": by_hand}, **options))


def test_rules_that_can_do_nothing_are_noticed():
    rules = pd.DataFrame(
        [
            ["0..", "*", "mail"],
            ["1..2", "east", "coupon"],
            ["*", "mars", "mail"],
            ["..-1", "*", "fax"],
        ],
        columns=["x0", "region", "action"],
    ).assign(policy="p")
    result = evaluated(rules)
    assert {"shadowed_rule", "unmatched_rule", "unknown_action", "unsupported"} <= {*codes(result)}
    assert result.policies[-1].unsupported == pytest.approx((LOG.x0 <= -1).mean())


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (lambda rows: "mail", r"returned the shape \(\)"),
        (lambda rows: ["mail"] * 3, r"returned the shape \(3,\)"),
        (lambda rows: np.ones((len(rows), 3)) / 3, "a column named for each action"),
        (lambda rows: ["mial"] * len(rows), "'mial', which never occurs.*'mail'"),
        (lambda rows: pd.DataFrame({"mail": 0.5, "none": 0.6}, rows.index), "sum to 1.1"),
        (lambda rows: pd.DataFrame({"mail": -0.5, "none": 1.5}, rows.index), "outside 0 to 1"),
        (lambda rows: pd.DataFrame({"fax": 1.0}, rows.index), "'fax'"),
        (lambda rows: rows.income > 1, "AttributeError.*`feature`"),
        (DecisionTreeClassifier(), "NotFittedError"),
    ],
)
def test_a_bad_function_is_refused_by_name(policy, words):
    with pytest.raises(InputError, match=f"'bad'.*{words}"):
        evaluated({"bad": policy})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"policy_column": "p=region"}, "'east', which never occurs"),
        ({"policy_column": "p=nowhere"}, "no column 'nowhere'"),
        ({"policy_column": "p=x{action}"}, "matches no action's column"),
        ({"policy_column": "p=p_{action}"}, "sum to 0.4.*No column was found for"),
        ({"policy_column": "p=action", "estimator": "difference"}, "needs rules over states"),
        ({"policies": {"p": PRODUCTION}, "estimator": "wpdis"}, "needs rules over states"),
        ({"policies": {"p": PRODUCTION}, "stream": True}, "as rules over states"),
        ({"policies": {"p": PRODUCTION}, "policy_column": "p=action"}, "a name of its own"),
        ({"policies": {"p": PRODUCTION, "q": [1]}}, "'q'.* is a list"),
        ({"policies": RULES, "reference": "coupons"}, "gives no action for the row with x0="),
        ({"policies": RULES, "feature": "x0"}, "neither a feature nor"),
        ({"policies": [{"policy": "p", "x0": ">1", "action": "mail"}]}, "such as 2..5"),
        ({"policies": RULES, "reference": None, "reference_logs": shop(50, seed=1)}, "Name one"),
        ({"reference": "nobody"}, "neither a policy nor"),
        ({"stationary": True}, "^stationary"),
        ({"stream": True}, "^feature does not go"),
        ({"outcome_model": "os.system"}, "^outcome_model is"),
        ({"outcome_model": DecisionTreeClassifier()}, "^outcome_model failed"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        evaluated(**{"log": LOG.assign(p_mail=0.4)} | options)


def test_an_estimator_of_states_says_that_it_has_no_use_for_features():
    result = evaluated(estimator="difference")
    assert ("option_unused" in codes(result), result.adjustment) == (True, None)


def test_the_command_line_and_the_report(tmp_path):
    LOG.assign(**{"<b>": POLICIES["model"](LOG)}).to_csv(tmp_path / "shop.csv", index=False)
    words = ["evaluate", str(tmp_path / "shop.csv"), "--policies", str(RULES), "--format", "json"]
    words += ["--reference", "production", "--policy-column", "<i>=<b>", "--outcome-model", "ridge"]
    words += [*(f"--feature={name}" for name in FEATURES), "--report", str(tmp_path / "r.html")]
    result = json.loads(CliRunner().invoke(app, words).stdout)
    expected = evaluated(POLICIES, reference="production", outcome_model="ridge")
    assert [row["difference"] for row in result["policies"]] == pytest.approx(
        [row.difference for row in expected.policies], abs=0.08
    )
    assert [own["policy"] for own in result["overlap"]][-1] == "<i>"
    page = (tmp_path / "r.html").read_text()
    assert all(part in page for part in ("<h2>Overlap</h2>", "&lt;i&gt;", "--feature x0"))
    assert "<i>" not in page


def test_scikit_learn_is_not_loaded_without_features():
    code = (
        "import sys, perp_ope; perp_ope.evaluate([{'action': a, 'reward': 1} for a in 'ab']);"
        "sys.exit('sklearn' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
