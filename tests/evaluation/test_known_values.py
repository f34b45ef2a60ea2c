import json

import gymnasium
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import perp_ope
from tests.support import coverage
from tests.support.paths import MODELS, ROOT, TRUTH

CASE = ROOT / "tests" / "fixtures" / "scattered"
EXPECTED = json.loads((CASE / "expected.json").read_text())


def worked_case(estimator):
    return perp_ope.evaluate(
        CASE / "logging.csv",
        MODELS / "scattered.policies.csv",
        reference_logs=CASE / "reference.csv",
        reference="production",
        estimator=estimator,
    )


@pytest.mark.parametrize("estimator", ["difference", "paper", "model"])
def test_the_worked_case(estimator):
    result = worked_case(estimator)
    key = "difference" if estimator == "difference" else f"{estimator}_difference"
    found = {row.policy: row.difference for row in result.policies}
    assert found == pytest.approx(EXPECTED[key], abs=1e-8)
    for row in result.policies:
        assert row.value == pytest.approx(row.difference + result.reference.value, abs=1e-12)


def test_the_worked_cases_standard_errors():
    result = worked_case("difference")
    assert result.reference.value == pytest.approx(EXPECTED["reference_value"], abs=1e-12)
    found = {row.policy: row.difference_stderr for row in result.policies}
    assert found == pytest.approx(EXPECTED["difference_stderr"], rel=0.03)


@pytest.mark.parametrize("name", TRUTH)
def test_estimates_are_within_their_errors_of_the_exact_values(name):
    model, policies = MODELS / f"{name}.json", MODELS / f"{name}.policies.csv"
    truth = TRUTH[name]["values"]
    reference = next(iter(truth))
    logs = perp_ope.simulate(model, episodes=20_000, seed=1)
    production = perp_ope.simulate(
        model, policies=policies, policy=reference, episodes=20_000, seed=2
    )
    for estimator in ("difference", "paper", "model"):
        result = perp_ope.evaluate(
            logs,
            policies,
            reference_logs=production,
            reference=reference,
            estimator=estimator,
            cross_checks=False,
        )
        for row in result.policies:
            gap = truth[row.policy] - truth[reference]
            assert abs(row.difference - gap) <= 4 * row.difference_stderr + 1e-8
            assert abs(row.value - truth[row.policy]) <= 4 * row.value_stderr + 1e-8


def test_frozen_lake():
    """Logs from gymnasium's own steps, against dynamic programming on its own table."""
    lake, rng, horizon = gymnasium.make("FrozenLake-v1").unwrapped, np.random.default_rng(0), 30
    plans = {
        "safe": [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0],
        "bolder": [0, 3, 0, 3, 0, 0, 0, 0, 3, 1, 1, 0, 0, 2, 1, 0],
        "hasty": [0, 3, 3, 3, 0, 0, 0, 0, 2, 1, 0, 0, 0, 2, 2, 0],
    }

    def play(episodes, noise):
        for episode in range(episodes):
            state, _ = lake.reset(seed=int(rng.integers(2**31)))
            for step in range(horizon):
                action = int(rng.integers(4)) if rng.random() < noise else plans["safe"][state]
                after, reward, ended, _, _ = lake.step(action)
                yield episode, step, state, action, reward
                state = after
                if ended:
                    break

    def exact(plan):
        value = np.zeros(16)
        for _ in range(horizon):
            value = [
                sum(p * (r + (0 if end else value[s2])) for p, s2, r, end in lake.P[s][plan[s]])
                for s in range(16)
            ]
        return value[0]

    columns = ["episode", "step", "state", "action", "reward"]
    rules = [
        {"policy": name, "state": state, "action": action}
        for name, plan in plans.items()
        for state, action in enumerate(plan)
    ]
    result = perp_ope.evaluate(
        pd.DataFrame(play(3000, 0.3), columns=columns),
        rules,
        reference_logs=pd.DataFrame(play(1500, 0), columns=columns),
        reference="safe",
        stationary=True,
        return_range=(0, 1),
    )
    for row in result.policies:
        gap = exact(plans[row.policy]) - exact(plans["safe"])
        assert abs(row.difference - gap) <= 3 * row.difference_stderr < 0.1
        assert abs(row.value - exact(plans[row.policy])) <= 3 * row.value_stderr
    assert result.policies[2].verdict == "worse"


@pytest.mark.parametrize(
    "platform",
    [coverage.Platform.named("subscriber"), coverage.rare_lapses(), coverage.no_effect()],
    ids=["a rare reward", "a rare state", "A/A"],
)
def test_small_logs_are_covered(platform, request):
    score = coverage.score(platform, episodes=300, replicates=50)
    assert min(score.difference, score.value) >= 0.9
    if "A/A" in request.node.name:
        assert score.any_better <= 0.06


@pytest.mark.parametrize("rare", [0, 1], ids=["rare losses", "rare wins"])
def test_rare_outcomes_are_covered_by_the_binomials_exact_chances(rare):
    """Arm x has x rare outcomes in 400 rows, so one call gives the interval for every x."""
    events, rows = np.arange(50), 400
    counts = pd.DataFrame({"action": ["base", *events], "count": [10**9, *[rows] * 50]})
    seen = np.append(0, events)
    counts["reward_sum"] = counts["reward_sq_sum"] = seen if rare else counts["count"] - seen
    counts = counts.assign(step=1, state="s", next_state=None).astype({"action": str})
    policies = pd.DataFrame({"policy": counts["action"], "action": counts["action"]})
    found = perp_ope.evaluate(counts, policies, reference="base", reward_range=(0, 1)).to_frame()

    rate = np.linspace(0.001, 0.06, 300)[:, None]
    chance, truth = stats.binom.pmf(events, rows, rate), rate if rare else -rate

    def missed(kind, shift=0):
        low, high = (found[f"{kind}_{end}"].to_numpy()[1:] - shift for end in ("low", "high"))
        return (chance * ((truth < low) | (truth > high))).sum(axis=1).max()

    assert 0.03 < missed("difference") < 0.06
    assert 0.03 < missed("value", 1 - rare) < 0.06
    assert 0.01 < 50 * missed("simultaneous") < 0.05
