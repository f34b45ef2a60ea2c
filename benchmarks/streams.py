"""Error and coverage on endless streams and switchbacks whose long-run gain is known exactly."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

import perp_ope
from benchmarks.harness import publish, table
from perp_ope.notices import is_severe
from perp_ope.results.evaluation import Evaluation
from tests.support.streams import Market, echo_log, switchback_gain, switchback_log

MARKETS = ((Market(20, 3), 200_000), (Market(100, 10), 500_000), (Market(5_000, 1), 1_000_000))
HEADER = ["Naive bias", "Bias", "Mean error", "RMS error", "Half-width", "Covers", "Warnings"]


def scored(results: Sequence[Evaluation], policy: int, truth: float, *, relative: bool) -> list:
    """The columns of `HEADER`."""
    rows = [result.policies[policy] for result in results]
    scale, form = (truth, ".1%") if relative else (1, ".3f")
    errors = (np.array([row.difference for row in rows]) - truth) / scale
    naive = (np.mean([result.naive[policy].difference for result in results]) - truth) / scale
    low, high = np.transpose([row.difference_interval for row in rows])
    raised = Counter(
        notice.code
        for result in results
        for notice in result.warnings
        if is_severe(notice)
        or (notice.code == "stream_bias" and repr(rows[0].policy) in notice.message)
    )
    return [
        f"{naive:+{form}}",
        f"{errors.mean():+{form}}",
        f"{np.abs(errors).mean():{form}}",
        f"{np.sqrt(np.mean(errors**2)):{form}}",
        f"{np.median(high - low) / 2 / scale:{form}}",
        f"{np.mean((low <= truth) & (truth <= high)):.0%}",
        ", ".join(f"`{code}` {n / len(rows):.0%}" for code, n in raised.items()) or "none",
    ]


def market_rows(market: Market, steps: int, logs: int) -> Iterator[list]:
    middle = int(np.searchsorted(market.shares(0.5).cumsum(), 0.5))
    rules = [
        {"policy": "never", "state": "*", "action": 0},
        {"policy": "always", "state": "*", "action": 1},
        {"policy": "half", "state": f"0..{middle}", "action": 1},
    ]
    fair, uneven, stateless = [], [], []
    for seed in range(logs):
        log = market.log(steps, seed)
        fair.append(perp_ope.evaluate(log, rules, stream=True, reference="never"))
        if seed % 4 == 0:
            stateless.append(perp_ope.evaluate(log, stream=True, reference="0", state=[]))
        uneven.append(perp_ope.evaluate(market.log(steps, seed, 0.1), stream=True, reference="0"))
    gain = market.value(1) - market.value(0)
    half = market.value(np.arange(market.listings + 1) <= middle) - market.value(0)
    name = f"{market.listings:,}, {market.demand}, {steps:,}"
    least = f"{market.least_error(steps) / gain:.1%}"
    yield [name, "Fair coin", *scored(fair, 1, gain, relative=True), least]
    yield [name, "10% split", *scored(uneven, 1, gain, relative=True), ""]
    yield [name, "Half the states", *scored(fair, 2, half, relative=True), ""]
    yield [name, "No state", *scored(stateless, 1, gain, relative=True), ""]


def echo_rows(logs: int) -> Iterator[list]:
    for name, effects in {
        "None": [0.3],
        "Two steps": [1, -0.4, -0.3],
        "Fading over 5 steps": [0.3, *(0.1 * 0.8 ** np.arange(60))],
        "Faint, over 20 steps": [0.3, *[0.005] * 20],
    }.items():
        results = [
            perp_ope.evaluate(echo_log(50_000, seed, effects), stream=True, reference="0")
            for seed in range(logs)
        ]
        used = np.median([result.profile.used for result in results])
        yield [name, f"{used:.0f}", *scored(results, 1, sum(effects), relative=False)]


def switchback_rows(logs: int) -> Iterator[list]:
    for length, burn_in, share in ((200, 50, 4), (200, None, 4), (50, None, 1), (20, None, 1)):
        results = [
            perp_ope.evaluate(
                switchback_log(seed, length=length), block="block", burn_in=burn_in, reference="0"
            )
            for seed in range(share * logs)
        ]
        used = f"{np.median([result.profile.used for result in results]):.0f}"
        used += " (chosen)" * (burn_in is None)
        yield [length, used, len(results), *scored(results, 1, switchback_gain(), relative=False)]


def measure(quick: bool) -> str:
    logs = 3 if quick else 100
    markets = [row for market in MARKETS[: 1 if quick else 3] for row in market_rows(*market, logs)]
    return f"""## Streams and switchbacks

Every figure is from `evaluate`, with 95% intervals. The half-width is the median. The warnings
counted are the severe ones and `stream_bias`.

### Rental markets

There are N listings, s of them free, and demand is d. At each step one comes back with chance
(N − s)/(N(d + 1)), or one is booked, for a reward of 1, with chance d/(d + 1) · sv/(N + sv). The
action sets v to 0.315 or 0.3937. Errors are relative to the exact gain, over {logs} logs.

"Half the states" treats only where s is at most its median, and "No state" leaves s out of the log.
Both are logged by a fair coin, and the second uses a quarter of the logs. The floor is the standard
error that Differences-in-Q would have if it were told the true values of the states.

{table(["N, d, steps", "Case", *HEADER, "Floor"], markets)}

### Carry-over without a state

An action adds to its own reward and to later ones, under noise of variance 1. There are {logs} logs
of 50,000 steps, and the lags are chosen from each.

{table(["Carry-over", "Median lags", *HEADER], echo_rows(logs))}

### Switchbacks

The example of Hu and Wager (2022), with 20,000 steps and a gain of {switchback_gain():.3f}. Theirs
has blocks of 200. The shorter blocks end before the carry-over does.

{table(["Block", "Burn-in", "Logs", *HEADER], switchback_rows(logs))}"""


if __name__ == "__main__":
    publish("streams", measure)
