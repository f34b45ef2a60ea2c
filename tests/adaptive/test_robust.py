"""Robust mode as its users drive it."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import perp_ope
from perp_ope import InputError
from perp_ope.hosting import Answer, AnswerReader, HostedExperiment, pack, unpack
from tests.support.experiments import (
    POLICIES,
    VALUES,
    always,
    arm_rows,
    counts_of,
    experiment_of,
    finish,
    rows_of,
    table_of,
)
from tests.support.paths import MODELS


def robust(policies=POLICIES, **changes):
    return experiment_of(policies, mode="robust", **changes)


def codes(experiment):
    return [warning.code for warning in experiment.result().warnings]


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("mode", ["robust", "practical"])
def test_the_outcome_gives_the_gain_the_assumptions_and_the_policy(mode):
    outcome = finish(experiment_of(mode=mode))
    truth = VALUES["reward_loyal"] - VALUES["production"]
    assert (outcome.status, outcome.best, outcome.warnings) == ("finished", "reward_loyal", ())
    assert outcome.gain.interval[0] < truth < outcome.gain.interval[1]
    assert outcome.gain.difference / outcome.gain.lift == pytest.approx(VALUES["production"], 0.15)
    assert any("Markov" in line for line in outcome.assumes) == (mode == "practical")
    ordered = table_of("reward_loyal").sort_values(["step", "state"]).to_dict("records")
    assert json.loads(json.dumps(outcome.to_dict(), allow_nan=False))["policy"] == ordered
    assert outcome == finish(experiment_of(mode=mode))


def test_listing_the_states_changes_no_decision():
    listed, met = finish(robust()), finish(robust(states=None))
    assert (met.best, met.status) == (listed.best, "finished")
    assert met.history[0].regret_bound == pytest.approx(listed.history[0].regret_bound)
    assert met.policy[["state", "action"]].values.tolist() == [["loyal", "coupon"], ["*", "ad"]]


@pytest.mark.parametrize("name", ["fatigue", "rentals"])
def test_a_requests_rules_stand_alone(name):
    model, policies = MODELS / f"{name}.json", MODELS / f"{name}.policies.csv"
    log = perp_ope.simulate(model, episodes=50)
    settings = {"actions": set(log["action"]), "horizon": log["step"].max(), "epsilon": 0.1}
    experiment = perp_ope.Experiment(policies, mode="robust", reward_range=(0, 1), **settings)
    request = experiment.ask()
    assert sum(request.shares.values()) == pytest.approx(1, abs=1e-12)
    arm = list(request.shares)[-1]
    own = request.policy[request.policy["policy"] == arm]
    played = perp_ope.simulate(model, policies=own, policy=arm, episodes=200)
    assert played.equals(perp_ope.simulate(model, policies=policies, policy=arm, episodes=200))


def test_a_state_that_first_comes_late_decides_the_pick():
    rules = [
        {"policy": "old", "age": "*", "action": "a"},
        {"policy": "new", "age": "60..", "action": "b"},
        {"policy": "twin", "age": "..10", "action": "a"},
    ]
    experiment, draws = robust(rules, states=None, actions=["a", "b"], horizon=1), rng()
    assert list(experiment.ask().shares) == ["old", "new"]
    while request := experiment.ask():
        age = draws.integers(5, 90 if experiment.result().episodes else 30, request.episodes)
        treated = (draws.random(request.episodes) < request.shares["new"]) & (age >= 60)
        rows = {"age": age, "action": np.where(treated, "b", "a"), "reward": 1.0 * treated}
        experiment.tell(request.id, pd.DataFrame(rows))
    assert experiment.result().best == "new"
    assert codes(experiment) == ["same_as_reference"]


def test_rules_without_a_state_need_none_in_the_log():
    rules = [{"policy": name, "action": name} for name in "ab"]
    experiment = robust(rules, states=None, actions="a b".split(), horizon=1)  # noqa: SIM905
    experiment.tell(
        experiment.ask().id, [{"action": a, "reward": int(a == "b")} for a in "ab" * 50]
    )
    assert (experiment.result().status, experiment.result().best) == ("finished", "b")


def test_a_holdout_stays_on_the_reference_after_it_is_dropped():
    rules = [*POLICIES, {"policy": "late", "step": 3, "state": "loyal", "action": "call"}]
    rules += [{"policy": "late", "state": "loyal", "action": "coupon"}]
    experiment, draws = robust(rules, holdout=0.3, epsilon=0.001), rng()
    while "production" in experiment.result().contenders:
        request = experiment.ask()
        drawn = draws.multinomial(request.episodes, list(request.shares.values()))
        parts = [
            rows_of(request.policy[request.policy["policy"] == name], n, draws)
            for name, n in zip(request.shares, drawn, strict=True)
        ]
        rows = pd.concat(parts, keys=range(len(parts)))
        rows["episode"] += 10**6 * rows.index.get_level_values(0)
        experiment.tell(request.id, rows.reset_index(drop=True))
    assert experiment.ask().shares["production"] == pytest.approx(0.3)


@pytest.mark.parametrize("states", [None, ["new", "loyal"]])
def test_earlier_logs_remove_noise_and_decide_nothing(states):
    logs = pd.concat([counts_of(table_of(name), 50_000, rng()) for name in VALUES])
    cold, warm = robust(states=states), robust(states=states, logs=logs)
    assert (warm.result().status, warm.result().estimates[1].interval) == ("running", None)
    rows = arm_rows(cold.ask(), rng())
    for experiment in (cold, warm):
        experiment.tell(experiment.ask().id, rows)
    assert np.ptp(warm.result().estimates[1].interval) < np.ptp(cold.result().estimates[1].interval)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mode": "practical", "holdout": 0.1}, "holdout.*robust"),
        ({"holdout": 1}, "holdout"),
        ({"mode": "practical", "states": None}, "needs.*states"),
        ({"forbidden": [{"state": "loyal", "action": "coupon"}]}, "forbidden"),
        ({"states": None, "forbidden": [{"state": "vip", "action": "call"}]}, "vip.*forbidden"),
        ({"states": None, "actions": ["ad", "call"]}, "coupon"),
    ],
)
def test_bad_settings_are_refused_by_name(changes, cause):
    with pytest.raises(InputError, match=cause):
        experiment_of(**{"mode": "robust"} | changes)


@pytest.mark.parametrize("states", [None, ["new", "loyal"]])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rows: counts_of(always("ad"), 50, rng()), "counts do not say"),
        (lambda rows: rows.assign(action="shout"), "shout"),
        (lambda rows: rows.assign(arm="nobody"), "nobody"),
        (lambda rows: rows.assign(arm=rows["arm"].where(rows["step"] < 2, "always_call")), "arm"),
        (lambda rows: rows.assign(episode=1, step=range(1, len(rows) + 1)), "horizon"),
        (lambda rows: rows.assign(state="strange"), "strange"),
    ],
)
def test_a_bad_answer_changes_nothing(states, spoil, cause):
    covered = [{"policy": "production", "state": s, "action": "ad"} for s in ("new", "loyal")]
    experiment = robust([*covered, *POLICIES[1:]], states=states)
    before = experiment.to_json()
    with pytest.raises(InputError, match=cause):
        experiment.tell(experiment.ask().id, spoil(arm_rows(experiment.ask(), rng())))
    assert experiment.to_json() == before


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: rows.to_dict("records"),
        lambda rows: io.BytesIO(rows.to_csv(index=False).encode()),
        lambda rows: pa.Table.from_pandas(rows),
        lambda rows: pa.Table.from_pandas(rows).to_reader(),
    ],
)
def test_the_arm_column_is_found_in_every_form(form):
    experiment = robust(states=None)
    rows = arm_rows(experiment.ask(), rng()).sort_values(["episode", "step"], ignore_index=True)
    exported = experiment.reader.frame(experiment.reader.read(form(rows)))
    columns = ["step", "state", "action", "reward", "arm"]
    assert sorted(exported[columns].values.tolist()) == sorted(rows[columns].values.tolist())


@pytest.mark.parametrize("stated", [True, False])
def test_arms_that_do_not_fit_their_shares_are_caught(stated):
    experiment = robust(min_batch=1000, epsilon=1e-3)
    rows = arm_rows(experiment.ask(), rng(), dict(zip(VALUES, (0.45, 0.3, 0.25), strict=True)))
    experiment.tell(experiment.ask().id, rows if stated else rows.drop(columns="arm"))
    assert codes(experiment) == ["split_mismatch"]
    assert "'production'" in experiment.result().warnings[0].message


def test_strays_and_cut_offs_widen_the_bounds_and_are_never_dropped():
    plain, cut, strayed = (robust(min_batch=2000, epsilon=1e-3) for _ in range(3))
    rows = arm_rows(plain.ask(), rng())
    some = (rows["episode"] % 20 == 0) & (rows["step"] == 1)
    last = rows["step"] == rows.groupby("episode")["step"].transform("max")
    plain.tell(plain.ask().id, rows)
    cut.tell(cut.ask().id, rows.assign(done=last & ~some)[some | (rows["episode"] % 20 > 0)])
    odd = rows.assign(action=rows["action"].mask(some, "coupon")).drop(columns="arm")
    strayed.tell(strayed.ask().id, odd)
    assert (codes(plain), codes(cut), codes(strayed)) == ([], ["cut_off"], ["policy_mismatch"])
    widths = [np.ptp(each.result().estimates[1].interval) for each in (plain, cut, strayed)]
    assert widths[0] + 0.2 < widths[1] < widths[2]
    assert {each.result().episodes for each in (plain, cut, strayed)} == {2000}


def test_answers_that_are_packed_merged_and_late_come_to_the_same():
    direct, hosted = (robust(states=None, epsilon=1e-4, max_batch=300) for _ in range(2))
    for experiment in (direct, hosted):
        experiment.tell(experiment.ask().id, arm_rows(experiment.ask(), rng()))
    reader = AnswerReader.from_state(json.loads(json.dumps(hosted.reader.state())))
    request = direct.ask()
    rows = arm_rows(request, rng(1))
    long = rows.groupby("episode")["step"].transform("max") > 1
    quick, slow = (unpack(pack(reader.read(part))) for part in (rows[~long], rows[long]))
    assert quick.space != slow.space
    direct.tell(request.id, Answer.merge([quick, slow]))

    hosted.advance()
    hosted.set_missing(request.id, request.episodes)
    hosted.tell_late(request.id, quick, found=quick.episodes)
    assert hosted.result().missing == slow.episodes
    hosted.advance()  # The shares and the model move on.
    hosted = HostedExperiment.from_json(hosted.to_json())
    hosted.tell_late(request.id, slow, found=slow.episodes)
    for mine, theirs in zip(hosted.result().estimates, direct.result().estimates, strict=True):
        assert mine.difference == pytest.approx(theirs.difference, abs=1e-12)
    assert (hosted.result().missing, codes(hosted)) == (0, [])


def purchases(request, draws):
    """3 in 10 buy on day one under `quick`, and 6 in 10 on day three under `patient`."""
    chance = request.shares["quick"] if request.shares else request.policy.query(_QUICK_FIRST)
    chance = chance if request.shares else chance["probability"].sum()
    quick = draws.random(request.episodes) < chance
    buys = draws.random(request.episodes) < np.where(quick, 0.3, 0.6)
    days = np.where(buys & quick, 1, 3)
    rows = pd.DataFrame({"episode": range(len(days)), "quick": quick, "buys": buys, "days": days})
    rows = rows.loc[rows.index.repeat(days)].reset_index(drop=True)
    step, offer = (
        rows.groupby("episode").cumcount() + 1,
        np.where(rows["quick"], "quick", "patient"),
    )
    return rows.assign(
        step=step,
        state=np.where(step == 1, "new", offer),
        action=np.where(step == 1, offer, "quick"),
        reward=1.0 * (rows["buys"] & (step == rows["days"])),
    )


_QUICK_FIRST = "step == 1 and state == 'new' and action == 'quick'"


@pytest.mark.parametrize("mode", ["robust", "practical"])
def test_the_first_to_finish_do_not_decide(mode):
    rules = [{"policy": "quick", "step": "*", "action": "quick"}]
    rules += [{"policy": "patient", "step": 1, "action": "patient"}]
    settings = {"states": ["new", "quick", "patient"], "actions": ["quick", "patient"]}
    experiment = experiment_of(rules, mode=mode, return_range=(0, 1), min_batch=1500, **settings)
    request = experiment.ask()
    rows = purchases(request, rng())[["episode", "step", "state", "action", "reward", "days"]]
    slow = (rows["days"] > 1) & (rows["episode"] % 5 > 0)
    early, late = (experiment.reader.read(part) for part in (rows[~slow], rows[slow]))
    experiment.tell(request.id, early, missing=late.episodes)
    waiting = HostedExperiment.from_json(experiment.to_json()).result()
    assert (waiting.status, waiting.best, len(waiting.contenders)) == ("running", "quick", 2)
    assert waiting.gain.interval == (0, 0)
    assert waiting.estimates[1].interval[1] > 0.3
    experiment.tell_late(request.id, late, found=late.episodes)
    assert (experiment.result().status, experiment.result().best) == ("finished", "patient")


def test_paper_mode_waits_for_what_is_missing():
    waiting, whole = (experiment_of(mode="paper") for _ in range(2))
    first = waiting.ask()
    answers = [
        waiting.reader.read(counts_of(first.policy, first.episodes, rng(n))) for n in range(3)
    ]
    waiting.tell(first.id, answers[0], missing=first.episodes)
    assert waiting.ask().policy.equals(first.policy)
    assert waiting.ask().episodes == first.episodes
    waiting.tell_late(first.id, answers[1], found=first.episodes)
    waiting.tell(waiting.ask().id, answers[2])
    whole.tell(first.id, Answer.merge(answers))
    assert json.loads(waiting.to_json())["strategy"] == json.loads(whole.to_json())["strategy"]
    with pytest.raises(InputError, match="Paper mode cannot"):
        waiting.advance()


@pytest.mark.parametrize(("lost", "status"), [(0.1, "finished"), (0.4, "running")])
def test_episodes_that_never_come_cost_their_worst_case(lost, status):
    """Those that are lost are the better policy's successes."""
    rules, draws = [{"policy": name, "action": name} for name in "ab"], rng()
    settings = {"states": None, "actions": ["a", "b"], "horizon": 1}
    experiment = robust(rules, min_batch=1000, **settings)
    while (request := experiment.ask()) and experiment.result().episodes < 1900:
        better = draws.random(request.episodes) < request.shares["b"]
        paid = draws.random(request.episodes) < np.where(better, 0.9, 0.3)
        kept = ~(better & paid & (draws.random(request.episodes) < 2.2 * lost))
        rows = pd.DataFrame({"action": np.where(better, "b", "a"), "reward": 1.0 * paid})
        experiment.tell(request.id, rows[kept], missing=int((~kept).sum()))
    outcome = experiment.result()
    assert (outcome.status, codes(experiment)) == (status, ["cut_off"])
    assert outcome.estimates[1].interval[0] < 0.6 < outcome.estimates[1].interval[1]
