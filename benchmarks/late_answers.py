"""Whether the service picks the policy that pays soonest, when every answer is late."""

import statistics
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.harness import publish, table
from tests.support.slow_users import shop

CASES: list[tuple[str, int, dict[str, Any]]] = [
    ("Practical, every answer comes", 100, {}),
    ("Practical, a tenth never answer", 100, {"silent": 0.1}),
    ("Robust, every answer comes", 25, {"mode": "robust"}),
    ("Robust, a tenth never answer", 25, {"mode": "robust", "silent": 0.1}),
    ("The same, with `bound_lost`", 10, {"mode": "robust", "silent": 0.1, "bound_lost": True}),
    ("Practical, `answer_seconds` far too short", 20, {"answer_seconds": 0.2}),
]


def measure(quick: bool) -> str:
    rows = []
    with TemporaryDirectory() as folder, shop(Path(folder)) as opened:
        for name, runs, options in CASES:
            seeds = range(1 if quick else runs)
            ends = [opened.run(seed, max_episodes=3000, **options) for seed in seeds]
            finished = sum(end["status"] == "finished" for end in ends)
            wrong = sum(end["best"] == "quick" for end in ends)
            medians = (statistics.median(end[key] for end in ends) for key in ("episodes", "days"))
            rows.append((name, len(ends), finished, wrong, *(f"{m:,.0f}" for m in medians)))
    return (
        "## Slow and lost answers\n\nUnder `quick`, 3 users in 10 buy on day one. Under `patient`, "
        "6 in 10 buy on day three. The rest leave after day six. Up to 120 users arrive a day, "
        "each with a lease that expires in a fifth of a day and is answered when the episode ends. "
        "ε is 0.1, δ is 0.05, `return_range` is (0, 1) and the budget 3,000 episodes. The "
        "service's storage and planner run on a simulated clock. In the last row a lease is given "
        "up as soon as it expires, so nothing is waited for.\n\n"
        + table(
            ["Case", "Runs", "Finished", "Picked `quick`", "Median episodes", "Median days"], rows
        )
    )


if __name__ == "__main__":
    publish("late_answers", measure)
