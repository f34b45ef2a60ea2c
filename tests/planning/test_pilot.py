"""A pilot is read and checked as the log of an evaluation is."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from perp_ope import InputError, evaluate, plan, rehearse, simulate
from perp_ope.cli import app
from perp_ope.options.experiment import ExperimentOptions
from perp_ope.planning.scenario import Scenario
from tests.support.paths import MODELS

GOAL = {"epsilon": 0.03, "reward_range": (0, 1)}


def cells(*rows, columns=("action",)):
    """For each cell, its labels, its rows and the share of them that paid 1, in a random order."""
    frame = pd.DataFrame(
        [(*own, int(n < size * paid)) for *own, size, paid in rows for n in range(size)],
        columns=[*columns, "reward"],
    )
    return frame.sample(frac=1, random_state=0, ignore_index=True).reset_index(names="episode")


def codes(result):
    return [notice.code for notice in result.warnings]


def values(log, policies=None, **options):
    return Scenario.of(log, None, policies, None, ExperimentOptions(**GOAL, **options)).values


AB = cells(("A", 1000, 0.3), ("B", 1000, 0.4))
# B is the worse on both days, and got most of its traffic on the good one.
RAMPED = cells(
    ("mon", "A", 900, 0.2), ("mon", "B", 100, 0.1), ("tue", "A", 100, 0.7), ("tue", "B", 900, 0.6),
    columns=("day", "action"),
)  # fmt: skip
# B is open only to those who pay more anyway, and is the worse for them.
GATED = cells(
    ("A", "A", 1000, 0.1), ("A|B", "A", 500, 0.7), ("A|B", "B", 500, 0.5),
    columns=("open", "action"),
)  # fmt: skip


def test_without_policies_the_actions_are_the_candidates():
    forecast = plan(AB, **GOAL)
    assert (forecast.best, forecast.warnings) == ("B", ())
    rules = [{"policy": action, "action": action} for action in "AB"]
    assert forecast.to_dict() == plan(AB, rules, **GOAL).to_dict()
    with pytest.raises(InputError, match="not among the log's actions"):
        plan(AB, reference="C", **GOAL)


def test_periods_undo_a_shift_in_the_allocation():
    assert values(RAMPED) == pytest.approx([0.25, 0.55])
    assert values(RAMPED, period="day") == pytest.approx([0.45, 0.35])
    forecast = plan(RAMPED, period="day", **GOAL)
    assert (forecast.best, codes(forecast)) == ("A", ["periods_mixed"])
    assert "day" not in forecast.logging_policy
    steady = plan(cells(("A", 1000, 0.45), ("B", 1000, 0.35)), **GOAL)
    assert forecast.episodes == pytest.approx(steady.episodes, rel=0.1)


def test_a_closed_action_is_neither_credited_nor_played():
    assert values(GATED, available="open") == pytest.approx([0.4, 0.3])
    forecast = plan(GATED, available="open", **GOAL)
    assert (forecast.best, forecast.warnings) == ("A", ())
    played = forecast.logging_policy.groupby("open")["action"].agg(set).to_dict()
    assert played == {"A": {"A"}, "A|B": {"A", "B"}}


def test_periods_and_open_actions_give_an_evaluations_values_over_several_steps():
    rng = np.random.default_rng(0)
    log = simulate(MODELS / "winback.json", episodes=4000, seed=0)
    first, *others = sorted(set(log["action"]))
    closed = (log["action"] == first) & (rng.random(len(log)) < 0.3)
    log = log.assign(
        day=log["episode"] % 2, open=np.where(closed, first, "|".join([first, *others]))
    ).drop(columns="propensity")
    rules = [{"policy": action, "action": action} for action in (first, *others)]
    options = {"period": "day", "available": "open", "reference": first}
    wanted = evaluate(log, rules, estimator="model", **options).to_frame()["value"]
    assert values(log, rules, **options) == pytest.approx(wanted.to_numpy())
    (run,) = rehearse(logs=log, policies=rules, compare=False, **GOAL, **options).runs
    assert run.status == "finished"


@pytest.mark.parametrize("mode", ["practical", "robust"])
def test_a_cost_is_planned_as_its_negation(mode):
    cost = plan(
        AB.rename(columns={"reward": "cost"}), reward="cost", minimize=True, mode=mode, **GOAL
    )
    turned = plan(AB.assign(reward=-AB["reward"]), mode=mode, epsilon=0.03, reward_range=(-1, 0))
    assert (cost.best, cost.methods, cost.warnings) == ("A", turned.methods, ())
    assert "lowest cost" in " ".join(str(cost).split())


@pytest.mark.parametrize(
    ("log", "options", "code"),
    [
        (AB, {"split": "A=0.9,B=0.1"}, "split_mismatch"),
        (AB.rename(columns={"reward": "cost"}), {"reward": "cost"}, "cost_maximized"),
        (AB.assign(propensity=0.2), {}, "propensity_mismatch"),
        (AB.assign(reward=0), {}, "not_enough_data"),
        (
            AB.assign(reward=AB["reward"].mask(AB.index < 50)),
            {"missing_rewards": "skip"},
            "rewards_missing",
        ),
    ],
)
def test_a_pilot_gets_the_warning_that_an_evaluation_does(log, options, code):
    (wanted,) = (notice for notice in evaluate(log, **options).warnings if notice.code == code)
    forecast = plan(log, **GOAL, **options)
    assert wanted in forecast.warnings
    assert f"Warning ({code})" in repr(forecast)


def test_carry_over_in_a_pilot_counts_against_practical_mode():
    log = simulate(MODELS / "fatigue.json", episodes=1000, seed=0)
    given = {"policies": MODELS / "fatigue.policies.csv", "state": list(log.columns[2:-3])}
    found = rehearse(logs=log, epsilon=0.3, compare=False, **given)
    assert {"carryover", "markov_assumed"} <= set(codes(found))
    assert repr(found).startswith("This platform breaks what practical mode assumes")


def test_a_reference_log_is_more_of_the_pilot():
    more = cells(("A", 1000, 0.32)).eval("episode = episode + 2000")
    both = pd.concat([AB.assign(group="test"), more.assign(group="control")])
    apart = plan(AB, reference_logs=more, reference="A", **GOAL)
    assert values(both, arm="group=control", reference="A") == pytest.approx([0.31, 0.4])
    assert apart.methods == plan(both, arm="group=control", reference="A", **GOAL).methods
    assert "reference_mismatch" in codes(plan(AB, reference_logs=more, reference="B", **GOAL))


@pytest.mark.parametrize(
    ("name", "reason"),
    [("cluster", "independent"), ("block", "switchback"), ("assigned", "fitted")],
)
def test_what_a_pilot_cannot_use_is_refused_with_the_reason(name, reason):
    with pytest.raises(InputError, match=reason) as raised:
        plan(AB.assign(extra=1), **GOAL, **{name: "extra"})
    assert raised.value.option == name


@pytest.mark.parametrize(
    "option",
    [
        {"period": "d"},
        {"available": "o"},
        {"split": "even"},
        {"arm": "g=a"},
        {"reference_logs": AB},
    ],
)
def test_an_option_for_a_pilot_is_refused_beside_a_model(option):
    with pytest.raises(InputError) as raised:
        plan(
            model=MODELS / "jackpot.json",
            policies=MODELS / "jackpot.policies.csv",
            **GOAL,
            **option,
        )
    assert [raised.value.option] == [*option]


def test_a_search_is_planned_by_its_own_runs():
    given = {"policies": [{"policy": "now", "action": "A"}], "search": True} | GOAL
    forecast = plan(AB, **given)
    assert forecast.episodes == rehearse(logs=AB, runs=5, **given).median_episodes > 0
    assert forecast.abn_episodes == plan(AB, **GOAL).abn_episodes
    assert (forecast.best, codes(forecast)) == ("found", ["uncertain_gaps"])
    assert "cannot search" in " ".join(str(forecast).split())


def test_the_command_line_plans_a_plain_test(tmp_path):
    RAMPED.to_csv(log := tmp_path / "log.csv", index=False)
    flags = ["plan", str(log), "--epsilon=0.03", "--period=day", "--minimize", "--split=even"]
    done = CliRunner().invoke(app, [*flags, "--format=json"])
    found = json.loads(done.stdout)
    assert (found["best"], found["minimize"]) == ("B", True)
    assert "omit constants" in found["complexity_note"]
    assert "Warning (periods_mixed)" in done.stderr


def test_totals_of_skewed_amounts_plan_as_their_rows_do_within_the_true_range():
    rng, size = np.random.default_rng(0), 20_000
    action = rng.choice(["A", "B"], size)
    spent = (rng.random(size) < 0.1 + 0.03 * (action == "B")) * rng.uniform(1, 10, size)
    rows = pd.DataFrame({"action": action, "reward": spent})
    totals = rows.groupby("action")["reward"].agg(reward="sum", n="size", v="var").reset_index()
    options = {"epsilon": 0.1, "mode": "robust", "reward_range": (0, 10)}
    summed = {"trials": "n", "reward_variance": "v"}
    found = plan(totals, **options | summed).episodes
    assert found == pytest.approx(plan(rows, **options).episodes, rel=0.05)
    with pytest.raises(InputError, match="mean outside"):
        plan(totals, **options | summed | {"reward_range": (1, 10)})
