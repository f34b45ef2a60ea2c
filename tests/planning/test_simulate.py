"""Model files, and the logs that are simulated from them."""

import json

import numpy as np
import pytest

from perp_ope import InputError, simulate
from perp_ope.data.model_file import read_model
from perp_ope.policies.rules import compile_rules, read_rules
from perp_ope.tuning import TUNING
from tests.support.paths import MODELS, TRUTH

EXACT = TRUTH | json.loads((MODELS / "hidden_truth.json").read_text())


def outcome(step="*", state="s", action="a", next_state="s", reward=1, probability=1):
    return dict(locals())


def model(*outcomes, horizon=3, start=None):
    return {"horizon": horizon, "start": start or {"s": 1}, "outcomes": list(outcomes)}


@pytest.mark.parametrize("name", EXACT)
def test_models_and_their_rules_give_the_exact_values(name):
    platform, rules = (
        read_model(MODELS / f"{name}.json"),
        read_rules(MODELS / f"{name}.policies.csv"),
    )
    horizon = platform.shape.horizon
    stated = compile_rules(rules, platform.space, horizon, reference=rules.names[0])
    values = dict(zip(stated.names, platform.values(stated.policies), strict=True))
    assert values == pytest.approx(EXACT[name]["values"], abs=1e-7)


def test_hidden_columns_shape_the_rewards_and_are_in_no_log():
    files = {"model": MODELS / "fatigue.json", "policies": MODELS / "fatigue.policies.csv"}
    log = simulate(**files, policy="all_from1", episodes=5000)
    assert list(log.columns) == ["episode", "step", "activity", "action", "reward", "propensity"]
    returns, exact = log.groupby("episode")["reward"].sum(), EXACT["fatigue"]["values"]["all_from1"]
    assert abs(returns.mean() - exact) < 4 * returns.sem()

    platform = read_model(files["model"])
    push = np.broadcast_to([1.0, 0.0], platform.shape)
    counts = platform.counts(push, 10**10, np.random.default_rng(0))
    assert counts.shape == (6, 2, 2)
    assert counts.reward_sum.sum() / 10**10 == pytest.approx(exact, abs=1e-3)
    with pytest.raises(InputError, match="hides 'muted'"):
        _ = platform.simulator


def test_a_policy_cannot_see_a_hidden_column():
    rules = [{"policy": "p", "muted": "no", "action": "push"}]
    with pytest.raises(InputError, match="muted"):
        simulate(MODELS / "fatigue.json", policies=rules, policy="p", episodes=1)


def test_the_whole_state_may_be_hidden():
    platform = model(outcome(next_state="t"), outcome(state="t", reward=5)) | {"hidden": ["state"]}
    log = simulate(platform, episodes=1)
    assert "state" not in log
    assert log["reward"].tolist() == [1, 5, 1]


def test_numbered_outcomes_replace_those_for_every_step():
    log = simulate(model(outcome(), outcome(step=2, reward=5)), episodes=1)
    assert log["reward"].tolist() == [1, 5, 1]


def test_states_need_outcomes_and_rules_only_where_they_can_occur():
    platform = model(outcome(1, next_state="t"), outcome(2, "t", next_state="over"), horizon=2)
    rules = [{"policy": "p", "step": h, "state": s, "action": "a"} for h, s in ((1, "s"), (2, "t"))]
    log = simulate(platform, policies=rules, policy="p", episodes=1)
    assert log["state"].tolist() == ["s", "t"]
    with pytest.raises(InputError, match="no rule for step 2"):
        simulate(platform, policies=rules[:1], policy="p", episodes=1)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (model(outcome()) | {"hidden": "state"}, "list of state columns"),
        (model(outcome()) | {"hidden": ["mood"]}, "'mood', which is not a state column"),
        ([], "must be an object"),
        ({"horizon": 1, "start": {}}, "no 'outcomes'"),
        (model(), "at least one outcome"),
        (model(outcome(), horizon=0), "horizon is 0"),
        (model(outcome(), horizon=10**12), "limit"),
        (model(outcome(step=0)), "step of outcome 1"),
        (model(outcome(), outcome(step=4)), "step of outcome 2.*horizon, 3"),
        (model(outcome(probability=0.9)), "'a' at step 1.*sum to 0.9"),
        (model(outcome(probability=-1)), "probability of outcome 1"),
        (model(outcome(reward=float("nan"))), "reward of outcome 1 is nan"),
        (model(outcome(reward="1")), "reward of outcome 1"),
        (model(outcome(action=None)), "action of outcome 1"),
        (model(outcome(next_state="t")), "leads to 't', which has no outcomes"),
        (model(outcome(), start={"t": 1}), "start in 't'"),
        (model(outcome(), start={"s": 0.5}), "'start' sum to 0.5"),
        (model(outcome(), outcome(step=1, action="b")), "'b' at step 2.*no outcomes"),
        (model(outcome(state={"x": 1}, next_state={"y": 1})), r"keys \['x'\]"),
    ],
)
def test_bad_models(document, message):
    with pytest.raises(InputError, match=message):
        read_model(document)


def test_bad_files(tmp_path):
    with pytest.raises(InputError, match=r"m\.json: No such file"):
        read_model(tmp_path / "m.json")
    (tmp_path / "m.json").write_text('{"horizon": 1,\n oops}')
    with pytest.raises(InputError, match=r"m\.json, line 2, column 2"):
        read_model(tmp_path / "m.json")


def test_a_log_in_pieces_earns_the_exact_value(monkeypatch):
    monkeypatch.setattr(TUNING, "simulated_rows", 8_000)
    name = "premium3_discount3"
    log = simulate(
        MODELS / "rentals.json",
        policies=MODELS / "rentals.policies.csv",
        policy=name,
        episodes=4500,
    )
    returns = log.groupby("episode")["reward"].sum()
    assert len(returns) == 4500
    assert abs(returns.mean() - TRUTH["rentals"]["values"][name]) < 4 * returns.sem()


def test_propensities_are_those_of_the_action_taken():
    rules = [
        {"policy": "base", "step": "*", "action": "a", "probability": 1},
        {"policy": "p", "step": 2, "action": "a", "probability": 0.2},
        {"policy": "p", "step": 2, "action": "b", "probability": 0.8},
    ]
    log = simulate(model(outcome(), outcome(action="b")), policies=rules, policy="p", episodes=2000)
    stated = log.groupby(["step", "action"], observed=True)["propensity"].agg(
        ["min", "max", "size"]
    )
    assert stated["min"].tolist() == stated["max"].tolist() == [1, 0.2, 0.8, 1]
    assert np.allclose(stated["size"] / 2000, stated["min"], atol=0.04)


def test_the_seed_decides_the_log():
    first, again, other = (
        simulate(MODELS / "rentals.json", episodes=50, seed=s) for s in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"episodes": 0}, "episodes is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"policy": "p"}, "`policies`"),
        ({"policy": "q", "policies": [{"policy": "p", "action": "a"}]}, "no policy named 'q'"),
        ({"policy": "p", "policies": [{"policy": "p", "action": "z"}]}, "no action 'z'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        simulate(model(outcome()), **{"episodes": 1} | options)
