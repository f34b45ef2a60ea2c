"""Error rates with several metrics: ratios, lifts, guardrails, segments and daily looks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import perp_ope
from benchmarks.harness import publish, table
from tests.support.metrics import RULES, Shop, ab_log

JUST_OVER = 1.02
"""The true harm, as a multiple of the guardrail's bound."""
SHOPS = {
    "One step": (Shop(), 4_000),
    "Four steps": (Shop(4), 2_000),
    "One step, rare and very skewed purchases": (Shop(skew=1.5, rarity=5), 8_000),
}
DAYS, SURELY_SILENT = 100, 2.7
"""No sequential boundary is under 3 standard errors, so a day under this many is not evaluated."""


def _holds(interval: tuple[float, float] | None, truth: float) -> float:
    return np.nan if interval is None else interval[0] <= truth <= interval[1]


def _shop(name: str, runs: int) -> list[str]:
    shop, episodes = SHOPS[name]
    base, true = shop.values("quiet"), shop.values("targeted")
    rules = [rule for rule in RULES if rule["policy"] != "mail"]
    guardrail = f"quit<={(true['quit'] - base['quit']) / JUST_OVER}"
    found = []
    for seed in range(runs):
        try:
            result = perp_ope.evaluate(
                shop.log(episodes, seed).drop(columns="country"),
                rules,
                reference="quiet",
                reward="order",
                metric=["basket=spend/order", "spend"],
                guardrail=guardrail,
                cross_checks=False,
            )
        except perp_ope.InputError:
            continue
        order, basket, spend = (own.policies[1] for own in (result, *result.metrics[:2]))
        found.append(
            [
                _holds(basket.value_interval, true["basket"]),
                _holds(basket.difference_interval, true["basket"] - base["basket"]),
                _holds(basket.lift_interval, true["basket"] / base["basket"] - 1),
                _holds(order.lift_interval, true["order"] / base["order"] - 1),
                _holds(spend.lift_interval, true["spend"] / base["spend"] - 1),
                result.recommended == "targeted",
            ]
        )
    shares = (f"{share:.1%}" for share in np.nanmean(found, axis=0))
    return [name, f"{episodes:,}", f"{len(found)} of {runs}", *shares]


def _summed(trials: Any, **counts: Any) -> pd.DataFrame:
    return pd.DataFrame({"action": ["A", "B"], "n": trials, **counts})


def _guardrail(rule: str, harm: float, runs: int) -> list[str]:
    rng, each, chosen = np.random.default_rng(0), 20_000, 0
    for _ in range(runs):
        log = _summed(
            each,
            reward=rng.binomial(each, [0.1, 0.13]),
            quit=rng.binomial(each, [0.02, 0.02 + harm]),
        )
        chosen += (
            perp_ope.evaluate(log, trials="n", reference="A", guardrail=rule).recommended == "B"
        )
    return [f"`{rule}`", f"{harm:+.5f}", str(runs), f"{chosen / runs:.1%}"]


def _segments(runs: int) -> list[str]:
    found = []
    for seed in range(runs):
        log = ab_log(10_000, seed, conversion=(0.1, 0.1))[["action", "reward"]]
        shares = 1 / np.arange(1, 21) ** 0.5
        log["region"] = np.random.default_rng([seed, 1]).choice(
            20, len(log), p=shares / shares.sum()
        )
        result = perp_ope.evaluate(log, reference="A", segment="region", cross_checks=False)
        rows, (test,) = [segment.policies[1] for segment in result.segments], result.segment_tests
        verdict = any(row.verdict in ("better", "worse") for row in rows)
        plain = any(_holds(row.difference_interval, 0.0) == 0 for row in rows)
        found.append(
            [plain, verdict, bool(test.differing), verdict or bool(test.differing), test.moved]
        )
    return [str(runs), *(f"{share:.1%}" for share in np.mean(found, axis=0))]


def _looks(rate: float, daily: int, runs: int) -> Iterator[str]:
    """An A/A test with so many episodes a day in each arm."""
    trials = daily * np.arange(1, DAYS + 1)
    paid = np.random.default_rng(0).binomial(daily, rate, (runs, DAYS, 2)).cumsum(axis=1)
    variance = (paid * (1 - paid / trials[:, None])).sum(axis=2)
    z = np.abs(paid[..., 1] - paid[..., 0]) / np.sqrt(np.maximum(variance, 1e-9))

    def row(run: int, day: int, size: int | None) -> perp_ope.PolicyResult:
        log = _summed(trials[day], reward=paid[run, day])
        options = {"reference": "A", "sequential": size, "cross_checks": False}
        return perp_ope.evaluate(log, trials="n", **options).policies[1]

    def alarms(size: int | None, least: float, runs: int) -> str:
        days = (np.flatnonzero(z[run] > least).tolist() for run in range(runs))
        raised = (
            any(row(run, day, size).verdict in ("better", "worse") for day in own)
            for run, own in enumerate(days)
        )
        return f"{sum(raised) / runs:.1%} of {runs:,}"

    size = 2 * daily * DAYS
    fixed, sequential = (np.ptp(row(0, -1, own).simultaneous_interval) for own in (None, size))
    yield from (f"{rate:.1%}", f"{2 * daily:,}", alarms(None, 1.9, runs // 10))
    yield from (alarms(size, SURELY_SILENT, runs), alarms(size // 5, SURELY_SILENT, runs))
    yield f"{sequential / fixed:.3f}"


def measure(quick: bool) -> str:
    """The page."""
    runs = 10 if quick else 500
    coverage = table(
        [
            *("Platform", "Episodes", "Logs not refused", "Basket", "Its difference", "Its lift"),
            *("Lift in orders", "Lift in spend", "Recommended, just over its guardrail"),
        ],
        [_shop(name, runs) for name in SHOPS],
    )
    cases = ("quit<=+0.006", 0.006 * JUST_OVER), ("quit<=+30%", 0.006 * JUST_OVER)
    guardrails = table(
        ["Guardrail", "True difference", "Logs", "Recommended"],
        [_guardrail(rule, harm, 2 * runs) for rule, harm in cases],
    )
    segments = table(
        [
            *("Logs", "An uncorrected interval excludes 0", "A segment has a verdict"),
            *("Segments are said to differ", "Either of the last two", "`segment_moved`"),
        ],
        [_segments(runs)],
    )
    looks = table(
        [
            *("Conversion", "Episodes a day", "A verdict without `sequential`"),
            *("With N at day 100", "With N at day 20", "Width at N, over the fixed one"),
        ],
        [list(_looks(rate, 500, 2 * runs)) for rate in (0.1, 0.002)],
    )
    return f"""
## Several metrics

### Ratios and lifts

How often 95% intervals hold the exact value, for a targeted policy on uniform logs of the shop in
`tests/support/metrics.py`. The basket is spend over orders. The policy's true harm to quitting is
{JUST_OVER} times the guardrail's bound.

A ratio's interval allows for one more order as large as any seen. With a few hundred orders that
makes it wider than it need be, the more so over several steps.

{coverage}

### A policy just over its guardrail

An A/B test of 40,000 episodes, in which B is clearly better on the reward. With one candidate, a
policy exactly at the bound passes 5% of the time by design.

{guardrails}

### Twenty segments and no effect

An A/A test of 10,000 episodes, with segments of unequal size.

{segments}

### An A/A test, evaluated on each of {DAYS} days

{looks}
"""


if __name__ == "__main__":
    publish("metrics", measure)
