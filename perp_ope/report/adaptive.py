"""Plans and rehearsals as text for people."""

import statistics
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.cells import cell_len

from perp_ope.notices import Notice
from perp_ope.report.text import WIDTH, percent, plain

if TYPE_CHECKING:
    from perp_ope.results.planning import MethodCost, Plan, Rehearsal

_METHODS = {
    "robust": ("Robust mode", "independent episodes"),
    "practical": ("Practical mode", "independent episodes, a Markov state and a steady platform"),
    "paper": ("Paper mode", "independent episodes, a Markov state and a steady platform"),
    "abn": ("Sequential A/B/n", "independent episodes"),
}


def render_plan(plan: "Plan") -> str:
    """Each method's cost and assumptions, the paper's measures, and the warnings."""
    costs = [(_METHODS[own.method][0], _episodes(own)) for own in plan.methods]
    measures = [
        ("Lower bound, rho", plan.complexity.rho),
        ("Reference cost, H*U/gap^2", plan.complexity.reference_cost),
        ("Each policy on its own (PEDEL)", plan.complexity.pedel),
    ]
    if plan.episodes == 0:
        meaning = "No candidate can be that much better than another, so none are needed."
    elif plan.abn_episodes >= 1.2 * plan.episodes:
        saving = plan.abn_episodes / plan.episodes
        meaning = (
            f"The A/B/n test needs {saving:,.{int(saving < 10)}f} times the traffic of "
            f"{plan.mode} mode."
        )
    else:
        meaning = f"{plan.mode.capitalize()} mode saves nothing to speak of on these candidates."
    return _page(
        f"To find a policy within {plan.epsilon:g} of the best, with a risk of "
        f"{percent(plan.delta)}:",
        [("", "Episodes"), *costs],
        _assumptions(plan.methods),
        f"{meaning} If the platform is as given, the best is {plain(plan.best)}.",
        [("Complexity", ""), *((name, _count(size)) for name, size in measures)],
        "These are the paper's measures. They omit constants, logarithms and the rewards' real "
        "variance, so they are no forecast, and the lower bound can exceed one.",
        *_warnings(plan.warnings),
    )


def render_rehearsal(rehearsal: "Rehearsal") -> str:
    """What the runs picked and what they cost."""
    runs = rehearsal.runs
    regrets = {run.best: run.regret for run in runs}
    picks = Counter(run.best for run in runs).most_common()
    costs: dict[str, Sequence[float]] = {
        "Episodes": [run.episodes for run in runs],
        "Rounds": [run.rounds for run in runs],
        "Reward given up": [run.reward_given_up for run in runs],
        "Regret bound": [run.regret_bound for run in runs],
    }
    summaries = (min, statistics.median, max)
    unfinished = sum(run.status != "finished" for run in runs)
    season = f" and a {rehearsal.season.partition(':')[0]} season" if rehearsal.season else ""
    compared = [
        (_METHODS[own.method][0], _episodes(own), f"{own.wrong_picks:,} of {own.runs:,}")
        for own in rehearsal.methods
    ]
    return _page(
        f"{len(runs):,} {'run' if len(runs) == 1 else 'runs'} in {rehearsal.mode} mode{season}, to "
        f"within {rehearsal.epsilon:g} of the best, with a risk of {percent(rehearsal.delta)}:",
        [
            ("Picked", "Runs", "True regret"),
            *((plain(name), f"{times:,}", f"{regrets[name]:.3g}") for name, times in picks),
        ],
        [
            ("", "Least", "Median", "Most"),
            *((name, *(_count(f(cost)) for f in summaries)) for name, cost in costs.items()),
        ],
        f"The best policy is {plain(rehearsal.best)}. Picks more than {rehearsal.epsilon:g} from "
        f"it: {rehearsal.wrong_picks:,} of {len(runs):,}."
        + (f" Runs that were out of budget: {unfinished:,}." if unfinished else ""),
        [("", "Median episodes", "Wrong picks"), *compared] if len(compared) > 1 else "",
        _assumptions(rehearsal.methods),
        *_warnings(rehearsal.warnings),
    )


def _episodes(own: "MethodCost") -> str:
    return "too many to simulate" if own.episodes is None else _count(own.episodes)


def _assumptions(methods: Sequence["MethodCost"]) -> str:
    return " ".join(
        "{} assumes {}".format(*_METHODS[own.method])
        + ("." if own.holds else ", which does not hold here.")
        for own in methods
    )


def _warnings(notices: Sequence[Notice]) -> list[str]:
    return [f"Warning ({notice.code}): {plain(notice.message)}" for notice in notices]


def _count(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def _page(*parts: str | Sequence[Sequence[str]]) -> str:
    """Paragraphs and tables."""
    return "\n\n".join(
        textwrap.fill(part, WIDTH) if isinstance(part, str) else _table(part)
        for part in filter(None, parts)
    )


def _table(rows: Sequence[Sequence[str]]) -> str:
    """Names on the left, and figures aligned to the right."""
    first, *rest = (max(map(cell_len, column)) for column in zip(*rows, strict=True))
    lines = (
        [name + " " * (first - cell_len(name)), *map(str.rjust, figures, rest)]
        for name, *figures in rows
    )
    return "\n".join(("  " + "   ".join(line)).rstrip() for line in lines)
