"""The cross-fitted estimator's time: beside DoubleML, by candidates, and by rows."""

import time
from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingRegressor

import perp_ope
from benchmarks.harness import publish, table
from perp_ope.tuning import TUNING

FEATURES = [f"x{i}" for i in range(20)]
FOLDS = 3
LEARNER = HistGradientBoostingRegressor(early_stopping=False, random_state=0)


def promotion(rows):
    """An even A/B test. Its reward has curves, a product and a jump, so that boosting pays."""
    rng = np.random.default_rng(0)
    x, action = rng.standard_normal((len(FEATURES), rows)), rng.integers(2, size=rows)
    usual = 2 * np.sin(x[0]) + x[1] * x[2] + (x[3] > 0) * x[4] + 0.2 * x[5:].sum(axis=0)
    reward = usual + action * np.where(x[0] > 0, 0.5, -0.3) + rng.standard_normal(rows)
    return pd.DataFrame(x.T, columns=FEATURES).assign(action=action, reward=reward, propensity=0.5)


def cuts(candidates):
    """Each candidate promotes where one feature is above a cut. The reference never does."""
    return [(FEATURES[c % 20], round(c / candidates - 0.5, 3)) for c in range(candidates)]


def ours(log, candidates, **options):
    rules = [
        {
            "policy": f"{name} from {cut}",
            **dict.fromkeys(FEATURES, "*"),
            name: f"{cut}..",
            "action": 1,
        }
        for name, cut in cuts(candidates)
    ]
    began = time.perf_counter()
    result = perp_ope.evaluate(
        log, rules, reference="0", feature=FEATURES, cross_checks=False, **options
    )
    widths = [np.ptp(row.difference_interval) for row in result.policies[1:]]
    return time.perf_counter() - began, np.mean(widths)


def theirs(log, candidates):
    """One fit, with the true propensities. Its doubly robust scores then serve every candidate."""
    from doubleml import DoubleMLData, DoubleMLIRM

    np.random.seed(0)  # noqa: NPY002
    began = time.perf_counter()
    data = DoubleMLData(log, "reward", "action", FEATURES)
    model = DoubleMLIRM(data, LEARNER, DummyClassifier(), n_folds=FOLDS)
    model.fit(external_predictions={"action": {"ml_m": log[["propensity"]].to_numpy()}})
    scores = model.psi_elements["psi_b"].ravel()
    errors = [np.std(scores * (log[name].to_numpy() >= cut)) for name, cut in cuts(candidates)]
    return time.perf_counter() - began, 2 * 1.96 * np.mean(errors) / np.sqrt(len(log))


def on_every_row(log, candidates):
    usual = replace(TUNING)
    TUNING.fitted_rows = len(log)
    try:
        return ours(log, candidates, outcome_model=LEARNER)
    finally:
        TUNING.fitted_rows = usual.fitted_rows


def measure(quick):
    rows = 20_000 if quick else 1_000_000
    log = promotion(rows)
    ours(log[:6_000], 1)
    sides = {
        "perp-ope, the same learner and folds": ours(log, 10, outcome_model=LEARNER),
        "the same, fitted on every row": on_every_row(log, 10),
        "perp-ope, its own choice of learner": (own := ours(log, 10)),
    }
    if find_spec("doubleml"):
        sides = {f"DoubleML {version('doubleml')}": theirs(log, 10)} | sides
    one, hundred = (ours(log, candidates)[0] for candidates in (1, 100))
    tenth, fifth = (ours(log[: rows // part], 10)[0] for part in (10, 5))
    twice = ours(promotion(2 * rows), 10)[0]
    lines = [[name, f"{took:.1f}", f"{width:.5f}"] for name, (took, width) in sides.items()]
    scaling = [
        ["1 candidate, then 100", one, hundred],
        [f"{rows // 10:,} rows, then {rows:,}", tenth, own[0]],
        [f"{rows // 5:,} rows, then {2 * rows:,}", fifth, twice],
    ]
    scaling = [[name, f"{a:.1f}", f"{b:.1f}", f"{b / a:.2f}"] for name, a, b in scaling]
    return f"""
## Speed with features

{rows:,} rows of one step in a pandas frame, with 20 features and 10 candidates. The learner is
scikit-learn's histogram boosting with 100 trees, once for each action in each of {FOLDS} folds.
perp-ope fits on {TUNING.fitted_rows:,} rows and scores every row. Its time includes its checks.
The line for DoubleML needs `pip install doubleml`.

{table(["", "Seconds", "Mean width of the intervals"], lines)}

With its own choice of learner:

{table(["", "Seconds before", "Seconds after", "Ratio"], scaling)}
"""


if __name__ == "__main__":
    publish("features_speed", measure)
