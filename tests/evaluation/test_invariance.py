"""What must leave the result unchanged, on seeded random platforms."""

import numpy as np
import pandas as pd
import pytest

import perp_ope
from tests.support.episodes import cut_off, random_platform, uniform

OPTIONS = [
    {"reference": "p0"},
    {"reference": "p0", "estimator": "paper", "discount": 0.9},
    {"reference": "p0", "estimator": "model", "stationary": True},
    {"stationary": True},
    {},
]


@pytest.fixture(params=range(len(OPTIONS)))
def case(request):
    rng = np.random.default_rng(request.param)
    platform = random_platform(rng, horizon=int(rng.integers(1, 5)), states=4, actions=3)
    tables = np.eye(3)[rng.integers(3, size=(3, *platform.shape[:2]))]
    tables[2] = rng.dirichlet(np.ones(3), platform.shape[:2])
    policy, step, state, action = np.nonzero(tables)
    rules = pd.DataFrame(
        {"policy": [f"p{p}" for p in policy], "step": step + 1, "state": state, "action": action}
    ).assign(probability=tables[policy, step, state, action])

    def log(table):
        rows = cut_off(platform.episodes(table, 150, rng), rng, 0.1)
        return pd.DataFrame(
            {name: getattr(rows, name) for name in ("step", "state", "action", "reward")}
        ).assign(episode=np.repeat(np.arange(150), rows.lengths), done=rows.next_state == -1)

    return rng, log(uniform(platform.shape)), rules, log(tables[0]), OPTIONS[request.param]


def figures(logs, rules, reference_logs, options, columns=slice(None)):
    result = perp_ope.evaluate(logs, rules, reference_logs=reference_logs, **options)
    return result.to_frame().set_index("policy").loc[:, columns]


def assert_same(one, other):
    pd.testing.assert_frame_equal(one, other, rtol=1e-7, atol=1e-10)


def test_row_order(case):
    rng, logs, rules, reference, options = case
    shuffled = [frame.sample(frac=1, random_state=rng) for frame in (logs, reference)]
    assert_same(figures(shuffled[0], rules, shuffled[1], options), figures(*case[1:]))


def test_relabelling(case):
    rng, *tables, options = case
    states = dict(enumerate(rng.permutation(["007", "NA", "é", "7"])))
    actions = dict(enumerate(rng.permutation(["None", "a,b", "1e5"])))
    renamed = [t.assign(state=t.state.map(states), action=t.action.map(actions)) for t in tables]
    renamed[0]["episode"] = "user " + (999 - renamed[0]["episode"]).astype(str)
    assert_same(figures(*renamed, options), figures(*tables, options))


def test_splitting_a_file(case, tmp_path):
    rng, logs, rules, reference, options = case
    paths = [tmp_path / f"{part}.csv" for part in range(3)]
    for part, rows in logs.groupby(rng.integers(3, size=len(logs))):
        rows.to_csv(paths[part], index=False)
    assert_same(figures(paths, rules, reference, options), figures(*case[1:]))


def test_going_through_counts(case):
    _, logs, rules, reference, options = case
    estimates = ["difference", "value", "unsupported"]
    counted = figures(perp_ope.counts(logs), rules, perp_ope.counts(reference), options, estimates)
    assert_same(counted, figures(*case[1:], estimates))


def test_rescaling_rewards(case):
    _, logs, rules, reference, options = case
    scaled = [frame.assign(reward=frame.reward * 250) for frame in (logs, reference)]
    columns = slice("difference", "simultaneous_high")
    assert_same(
        figures(scaled[0], rules, scaled[1], options, columns) / 250, figures(*case[1:], columns)
    )


@pytest.mark.parametrize("estimator", ["difference", "paper", "model", "pdis", "wpdis", "dr"])
def test_the_reference_differs_from_itself_by_exactly_nothing(case, estimator):
    _, logs, rules, reference, options = case
    options = options | {"reference": "p0", "estimator": estimator}
    row = figures(logs, rules, reference, options).loc["p0"]
    assert row["difference":"difference_high"].tolist() == [0, 0, 0, 0]
    assert row["verdict"] == "reference"
