"""`perp-ope demo`."""

from importlib.resources import as_file, files
from typing import Annotated

from typer import Option

import perp_ope
from perp_ope.cli import output as out

EXPLORING_EPISODES = 2_000
PRODUCTION_EPISODES = 4_000
_EPSILON = 0.02
_RUNS = 5


def demo(
    report: Annotated[
        str | None, Option(metavar="FILE.html", help="Also write the evaluation's report.")
    ] = None,
) -> None:
    """Evaluate a simulated example, then run an experiment on it."""
    from rich.text import Text

    from perp_ope.report.terminal import render_table

    out.check_outputs([report], {})
    out.check_report(report)
    with as_file(files("perp_ope.data") / "models") as folder:
        model, policies = folder / "rentals.json", folder / "rentals.policies.csv"
        out.show(Text("1. Which pricing policy should replace production?\n", "bold"))
        out.show(
            "A simulated guest house has eight days to let its rooms, at a discount, the list "
            "price or a premium. One log tried prices at random; the other is production's.\n"
        )
        result = perp_ope.evaluate(
            perp_ope.simulate(model, episodes=EXPLORING_EPISODES, seed=1),
            policies,
            reference_logs=perp_ope.simulate(
                model, policies=policies, policy="production", episodes=PRODUCTION_EPISODES, seed=2
            ),
            reference="production",
            state=["rooms", "demand"],
            reward_range=(0, 1),
        )
        out.warn(result.warnings)
        out.show(render_table(result, out.width(), out.has_unicode()))
        if report:
            out.write(result.to_html(), report)

        out.show(
            Text("\n2. With no logs at all, how much traffic finds the best policy?\n", "bold")
        )
        rehearsal = perp_ope.rehearse(model, policies, epsilon=_EPSILON, runs=_RUNS)
        forecast = perp_ope.plan(policies=policies, model=model, epsilon=_EPSILON)
    adaptive, split = rehearsal.median_episodes, forecast.abn_episodes
    out.show(
        f"Adaptive experiment  {adaptive:>9,} episodes (the median of {_RUNS} simulated runs)\n"
        f"A/B/n test           {split:>9,} episodes (forecast, by the same stopping rule)\n\n"
        f"The A/B/n test needs {split / adaptive:.0f} times the traffic. The best policy is in "
        f"truth {rehearsal.best}, and {_RUNS - rehearsal.wrong_picks} of the {_RUNS} runs picked "
        f"one within {_EPSILON} of it.\n\n"
        "For your own logs, see: perp-ope evaluate --help"
    )
