"""The carry-over estimator's error and coverage, and how often its warning is raised."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

import perp_ope
from benchmarks.harness import publish, table
from perp_ope.estimators.carryover.estimator import corrected
from perp_ope.estimators.task import Task
from perp_ope.inference.intervals import Inference
from perp_ope.mdp.returns import ReturnBounds
from perp_ope.notices import is_severe
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.policies.candidates import Candidates
from tests.support.carryover import Hidden, named, random_hidden
from tests.support.episodes import sample_of, uniform
from tests.support.paths import PUBLIC_DATA, ROOT, TRUTH

ACCURACY = [
    ("fatigue", 2_000),
    ("fatigue", 20_000),
    ("loyalty", 20_000),
    ("scattered", 2_000),
    ("rentals", 2_000),
]


def _errors(platform: Hidden, episodes: int, run: int) -> np.ndarray:
    """For each estimator and candidate, its error, whether it covers, and its width."""
    shape, count = platform.shape, len(platform.names)
    rng = np.random.default_rng([episodes, run])
    sample = sample_of(shape, platform.known.episodes(uniform(shape), episodes, rng))
    unseen = np.zeros((shape.horizon, 0, count), dtype=np.int32)
    candidates = Candidates.named(platform.policies, unseen, 0)
    task = Task(sample, candidates, 0, ReturnBounds.of(shape.horizon, (0, 1)), EvaluationOptions())
    figures = []
    for found in (
        task.estimate("difference"),
        corrected(task, [shape.horizon - 1]),
        task.estimate("dr"),
    ):
        inference = Inference(found, candidates.identical, np.ones(count + 1, dtype=bool), 0.95)
        pairs = [inference.pair(p, -1) for p in range(1, count)]
        low, high = np.transpose([pair.interval or (-np.inf, np.inf) for pair in pairs])
        exact = platform.differences[1:]
        figures.append([found.point[1:-1] - exact, (low <= exact) & (exact <= high), high - low])
    return np.array(figures)


def _accuracy(name: str, episodes: int, runs: list[np.ndarray]) -> list[str]:
    error, covered, width = np.concatenate(runs, axis=2).transpose(1, 0, 2)
    size = np.sqrt((error**2).mean(axis=1))
    cells = [f"{e:.3f}, {c:.1%}" for e, c in zip(size, covered.mean(axis=1), strict=True)]
    needed = width[1].mean() / (3.92 * np.sqrt((np.array(runs)[:, 1, 0] ** 2).mean(axis=0)).mean())
    return [name, f"{episodes:,}", *cells, f"{size[1] / size[2]:.2f}", f"{needed:.2f}"]


def _alarms(name: str, episodes: int, by_user: bool, runs: int) -> list[str]:
    platform, found = named(name), Counter[str]()
    for run in range(runs):
        rng = np.random.default_rng([episodes, run])
        log = platform.by_user(episodes, rng, (0, 1)) if by_user else platform.log(episodes, rng)
        warnings = platform.evaluate(log, cross_checks=True).warnings
        codes = {notice.code for notice in warnings}
        found.update(codes)
        found["either"] += bool(codes & {"carryover", "not_markov"})
        found["any"] += "carryover" in codes or any(map(is_severe, warnings))
    shares = (f"{found[code] / runs:.0%}" for code in ("carryover", "not_markov", "either", "any"))
    return [f"`{name}`", "By user" if by_user else "At each step", f"{episodes:,}", *shares]


def _drink_less() -> str:
    log = PUBLIC_DATA / "drinkless" / "drinkless.csv"
    if not log.exists():
        return ""
    evaluate = partial(
        perp_ope.evaluate,
        log,
        ROOT / "datasets" / "drinkless" / "policies.csv",
        stationary=True,
        episode="ID",
        step="days_since_download",
        state=["before_8pm", "already_engaged"],
        action="treatment",
        reward="primary_outcome",
        reference=pd.read_csv(ROOT / "datasets" / "drinkless" / "policies.csv")["policy"][0],
    )
    results = {"Default": evaluate()} | {
        f"`lags={lags}`" if lags else "All 29 lags": evaluate(estimator="carryover", lags=lags)
        for lags in (1, 3, 7, None)
    }
    rows = [
        [
            name,
            *(
                "{:+.2f} ({:+.2f} to {:+.2f})".format(p.difference, *p.difference_interval)
                for p in result.policies[1:]
            ),
        ]
        for name, result in results.items()
    ]
    default = results["Default"]
    raised = "raises" if any(w.code == "carryover" for w in default.warnings) else "does not raise"
    return f"""### Drink Less

Differences from `{default.reference.policy}` in app openings over 30 days, with `stationary`. The
default {raised} `carryover`.

{table(["Estimator", *(f"`{p.policy}`" for p in default.policies[1:])], rows)}"""


def measure(quick: bool) -> str:
    runs, fewer = (2, 2) if quick else (100, 20)
    accuracy = [
        _accuracy(f"`{name}`", n, [_errors(named(name), n, run) for run in range(runs)])
        for name, n in ACCURACY
    ]
    for horizon, n in (6, 5_000), (30, 1_000):
        drawn = [_errors(random_hidden(run, horizon), n, run) for run in range(fewer)]
        accuracy.append(_accuracy(f"Random hidden moods, {horizon} steps", n, drawn))
    several_steps = [name for name in TRUTH if named(name).shape.horizon > 1]
    cases = [("fatigue", 1_000, False)]
    cases += [(name, 1_000, False) for name in several_steps]
    cases += [(name, 2_000, True) for name in ("rentals", "loyalty")]
    alarms = [_alarms(*case, runs) for case in cases]
    header = ["Default", "`carryover`", "Doubly robust", "Error over doubly robust's", "Width"]
    raised = ["`carryover`", "`not_markov`", "Either", "Any alarm"]
    return f"""## Carry-over

The root mean squared error of the differences and the coverage of their 95% intervals, over {runs}
uniform logs and all candidates. Width is that of `carryover`'s intervals, over the 3.92 root mean
squared errors that they need. The last two rows have {fewer} logs, each of a new platform. Where
doubly robust gives no interval, it counts as covering.

{table(["Platform", "Episodes", *header], accuracy)}

### The warning

The share of {runs} default evaluations, with the cross-checks, that raise each. The last column
counts `carryover` and every severe warning. Only `fatigue` and `loyalty` hide anything. A test by
user has two arms.

{table(["Platform", "Actions drawn", "Episodes", *raised], alarms)}

{_drink_less()}"""


if __name__ == "__main__":
    publish("carryover", measure)
