"""Episodes, wrong picks and the gain's coverage of the robust experiment, beside A/B/n."""

from scipy.stats import gmean

from benchmarks.adaptive import as_arms
from benchmarks.harness import publish, table
from perp_ope.adaptive.strategies.robust.loop import RobustStrategy
from perp_ope.planning.forecast import EvenSplit
from tests.support.cases import PLATFORMS, SEASONS, bundled, in_season, repeat


def cells(runs):
    return [f"{runs.median:,.0f}", f"{runs.wrong:.1%}", f"{runs.gain_covered:.1%}"]


def measure(quick):
    runs, rows, savings = 2 if quick else 200, [], []
    for name in ("jackpot", "loyalty") if quick else PLATFORMS:
        made = bundled(name)
        ours, abn = repeat(made, runs, RobustStrategy), repeat(as_arms(made), runs, EvenSplit)
        savings.append(abn.median / ours.median)
        rows.append([f"`{name}`", *cells(ours), f"{abn.median:,.0f}", f"{savings[-1]:.2f}"])
    seasonal = [
        [f"`{name}`", kind, *cells(repeat(in_season(bundled(name), season), runs, RobustStrategy))]
        for name in ("rentals", "crowd")
        for kind, season in SEASONS.items()
    ]
    header = ["Median episodes", "Wrong picks", "Gain covered"]
    return f"""## The robust experiment

{runs} runs a platform at δ = 0.05. A wrong pick is more than ε from the best. The sequential A/B/n
test has the same boundary and a like guard, splits traffic evenly over the survivors, and sees only
each episode's return. `fatigue` and `loyalty` have a hidden state.

{table(["Platform", *header, "Sequential A/B/n", "A/B/n ÷ robust"], rows)}

As a geometric mean, A/B/n takes {gmean(savings):.1f} times the episodes.

In a season each reward is kept with a chance that changes. *Weekly* is 0.7 on two days in seven,
at 300 episodes a day, and *fading* is 0.7 + 0.3 exp(−t / 3,000) for the t-th episode. ε and the
true gain are scaled by its long-run mean.

{table(["Platform", "Season", *header], seasonal)}
"""


if __name__ == "__main__":
    publish("robust", measure)
