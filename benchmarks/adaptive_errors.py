"""The practical experiment's error rate where it is most likely to err."""

from dataclasses import replace

import numpy as np

from benchmarks.harness import publish, table
from perp_ope.adaptive.strategies.practical.loop import PracticalStrategy
from tests.support.cases import Runs, hard_cases, random_case, repeat


def row(name, runs):
    shares = (f"{share:.1%}" for share in (runs.wrong, runs.bound_missed, runs.best_dropped))
    return [name, len(runs.episodes), f"{runs.median:,.0f}", *shares]


def on_random(platforms, method=PracticalStrategy, **limits):
    """One run on each, with ε just under the runner-up's gap."""
    cases = (
        replace(random_case(seed, tight=True), **limits) for seed in range(1000, 1000 + platforms)
    )
    runs = [repeat(case, 1, method, seed=seed) for seed, case in enumerate(cases)]
    return Runs(*map(np.concatenate, zip(*runs, strict=True)))


def measure(quick):
    runs = 1 if quick else 200
    rows = [row(name, repeat(case, runs)) for name, case in hard_cases().items()]
    rows.append(row("Random platforms", on_random(runs)))
    rows.append(row("Random platforms, out of budget at 500", on_random(runs, max_episodes=500)))
    header = [
        "Case",
        "Runs",
        "Median episodes",
        "Wrong picks",
        "Regret over its bound",
        "Best dropped",
    ]
    return f"""## Adaptive experiments on hard cases

Practical mode at δ = 0.05. The best policy leads by just over ε, which is the worst case: any
other pick is wrong. The random platforms differ in horizon, states, sparsity, reward rates, early
ends, discount and `stationary`, and each is run once. A run that is out of budget promises only
its regret bound.

{table(header, rows)}
"""


if __name__ == "__main__":
    publish("adaptive_errors", measure)
