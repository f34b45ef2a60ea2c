"""The robust experiment's error rate where it is most likely to err."""

from benchmarks.adaptive_errors import on_random, row
from benchmarks.harness import publish, table
from perp_ope.adaptive.strategies.robust.loop import RobustStrategy
from tests.support.cases import hard_cases, repeat


def measure(quick):
    runs = 1 if quick else 200
    found = {name: repeat(case, runs, RobustStrategy) for name, case in hard_cases().items()}
    found["Random platforms"] = on_random(runs, RobustStrategy)
    found["Random platforms, out of budget at 500"] = on_random(
        runs, RobustStrategy, max_episodes=500
    )
    rows = [[*row(name, each), f"{each.gain_covered:.1%}"] for name, each in found.items()]
    header = ["Case", "Runs", "Median episodes", "Wrong picks", "Regret over its bound"]
    return f"""## The robust experiment on hard cases

The [same cases](adaptive_errors.md) as practical mode's, at δ = 0.05.

{table([*header, "Best dropped", "Gain covered"], rows)}
"""


if __name__ == "__main__":
    publish("robust_errors", measure)
