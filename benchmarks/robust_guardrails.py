"""What a robust experiment picks when its best earners break a guardrail."""

from dataclasses import replace

import numpy as np

from benchmarks.harness import publish, table
from perp_ope.adaptive.budget import Budget
from perp_ope.adaptive.setup import Setup, space_of
from perp_ope.adaptive.simulation import play
from perp_ope.adaptive.strategies.robust.loop import RobustStrategy
from perp_ope.options.experiment import ExperimentOptions
from perp_ope.policies.rules import read_rules
from tests.support.guardrails import (
    ACTIONS,
    GAPS,
    LIFTS,
    PLAYS,
    SETTINGS,
    TRUTH,
    all_paths,
    drawn,
    rules,
)

NAMES = list(PLAYS)
QUITS, LIFT = GAPS.loc["nudges", "quit"], LIFTS.loc["nudges", "quit"]
RATIO = {"metric": "rate=quit/opened", "metric_range": {"quit": (0, 1), "opened": (0, 1)}}
RATES = TRUTH["quit"] / TRUTH["opened"]
CASES = {
    "The best earner is far over": (200, "nudges", {"guardrail": "quit<=+0.04"}),
    "The next is 1% over too": (200, "offers", {"guardrail": f"quit<={QUITS / 1.01:+.5f}"}),
    "The same, as a lift": (60, "offers", {"guardrail": f"quit<={100 * LIFT / 1.01:+.1f}%"}),
    "The best earner is over on a ratio": (60, "nudges", RATIO | {"guardrail": "rate<=+50%"}),
}


def run(problem, paths, seed):
    strategy, rng = RobustStrategy(problem), np.random.default_rng(seed)
    spent = np.zeros(len(NAMES))

    def platform(shares, episodes):
        spent[:] += shares * episodes
        copies = drawn(shares, episodes, rng).astype(float)
        return [replace(paths, weight=copies, copies=copies)]

    totals, standing = play(strategy, platform, Budget(max_episodes=10**7)), strategy.standing()
    (gaps,) = strategy.metric_gaps
    truth = RATES - RATES["production"] if problem.metrics.metrics[0].bottom else GAPS["quit"]
    low, high = gaps.limits(gaps.excess())
    covered = ((low <= truth[NAMES]) & (truth[NAMES] <= high))[1:].all()
    failed = "failed" in standing.guardrails[-1].values()
    return NAMES[standing.best], totals.episodes, spent[-1], failed, covered


def row(name, runs, right, changes):
    options = ExperimentOptions.of(SETTINGS | changes)
    setup = Setup.of(read_rules(rules()), space_of(["user"], list(ACTIONS)), options, None)
    paths = all_paths(setup.space)
    picks, episodes, harmed, failed, covered = zip(
        *(run(setup.problem, paths, seed) for seed in range(runs)), strict=True
    )
    earned = TRUTH["reward"][list(picks)].to_numpy()
    shares = (earned == TRUTH["reward"][right], earned > TRUTH["reward"][right], failed, covered)
    medians = (f"{np.median(own):,.0f}" for own in (episodes, harmed))
    rates = (f"{np.mean(own):.1%}" for own in shares)
    return [name, f"`{options.guardrail[0]}`", runs, *rates, *medians]


def measure(quick):
    rows = [row(name, 1 if quick else runs, *case) for name, (runs, *case) in CASES.items()]
    truth = [
        [f"`{name}`", *(f"{own[name]:.4f}" for own in (TRUTH["reward"], TRUTH["quit"], RATES))]
        for name in NAMES
    ]
    header = ["Case", "Guardrail", "Runs", "Best of the rest picked", "A breaker picked"]
    header += ["`blasts` failed", "Intervals all cover", "Median episodes", "Of them on `blasts`"]
    return f"""## Guardrails in the robust experiment

Each user gets two messages, and may open, buy and quit. Half of them are four times as likely to
quit, which no column shows. The policies that earn more also lose more users:

{table(["Policy", "Reward", "`quit`", "`rate=quit/opened`"], truth)}

All are at ε = {SETTINGS["epsilon"]} and δ = 0.05, with the default tolerance. The
target is the best of the rest in at least 95%. Coverage is of the metric's differences at the end.

{table(header, rows)}
"""


if __name__ == "__main__":
    publish("robust_guardrails", measure)
