"""An example of every option, on tiny logs that have a column for everything."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

from perp_ope.registry import ESTIMATORS

RULES = [
    {"policy": "A", "state": "*", "action": "A"},
    {"policy": "B", "state": "*", "action": "B"},
]
MIXED = [
    {"policy": "mixed", "state": "1..", "action": "B"},
    {"policy": "mixed", "state": "*", "action": "A"},
]
CHANCES = {"A": 0.0, "shy": 0.1, "bold": 0.2}
"""Candidates that nearly tie, so that no experiment ends early: their chances of B in state 1."""
CLOSE = [
    {"policy": name, "step": "*", "state": state, "action": action, "probability": chance}
    for name, b in CHANCES.items()
    for state, action, chance in (("1..", "B", b), ("1..", "A", 1 - b), ("*", "A", 1))
    if chance
]
PARTIAL = [{"policy": "partial", "step": "1", "state": "*", "action": "A", "probability": 1}]
MODEL = {
    "horizon": 2,
    "start": [{"state": state, "probability": 0.5} for state in "01"],
    "outcomes": [
        {"step": "*", "state": state, "action": action, "next_state": str(won), "reward": won}
        | {"probability": chance if won else 1 - chance}
        for state, action, chance in zip("0011", "ABAB", (0.25, 0.5, 0.5, 0.5625), strict=True)
        for won in (0, 1)
    ],
}
_ROWS = 360


@cache
def log_with(traits):
    """B pays more than A. The traits say how actions were drawn, and what went unrecorded."""
    rng = np.random.default_rng(0)
    steps = 3 if "steps" in traits or "one step" not in traits else 1
    steps = _ROWS // 2 if traits & {"stream", "blocks"} else steps
    row = np.arange(_ROWS * 3 // 2 if "reference" in traits else _ROWS)
    episode, step = row // steps, row % steps + 1

    def drawn(values, per=row, p=None):
        return rng.choice(values, per.max() + 1, p=p)[per]

    twins = row // 3 if steps == 1 else row  # Rows that are alike, so that they can be summed.
    unit = twins if steps == 1 or steps > 3 else episode
    log = pd.DataFrame(
        {
            "episode": episode,
            "step": step,
            "state": drawn([0, 1], twins),
            "group": np.where((unit % 3 == 2) & ("reference" in traits), "control", "test"),
            "hour": row // 6,
            "market": unit // 4,
            "region": drawn(["north", "south"], unit),
            "day": drawn(["2025-03-04", "2025-04-03"], unit) if steps <= 3 else row // 90,
            "sampled": drawn([1, 2], unit),
            "age": drawn([20, 30, 40, 50], twins),
            "open": np.where(drawn([0, 0, 0, 1], twins) & ("closed" in traits), "A", "A|B"),
            "choice": drawn(["A", "B"], twins),
            "new": "B",
        }
    )
    per = row // 6 if "blocks" in traits else unit if "arms" in traits else twins
    log["variant"] = drawn(["A", "B"], per)
    log.loc[log["group"] == "control", "variant"] = "A"
    log["action"] = log["variant"].where(log["open"] != "A", "A")
    log["propensity"] = np.where(log["open"] == "A", 1.0, 0.5)
    chance = 0.15 + 0.3 * (log["action"] == "B") + 0.1 * log["state"] + (log["age"] - 20) / 100
    if "even" in traits:
        chance = 0.5
    if "crossed" in traits:  # Which action pays depends on both the state and the step.
        chance = 0.05 + 0.9 * ((log["action"] == "B") == ((log["state"] + step) % 2 == 0))
    amount = 1 if "binary" in traits else rng.uniform(1, 4, len(row)).round(2)
    log["reward"] = (rng.random(len(row)) < chance) * amount * 1.0
    log["clicks"] = 1 * (rng.random(len(row)) < 0.9 - chance / 2)
    log["visits"] = log["clicks"] | rng.integers(0, 2, len(row))
    if "blanks" in traits:
        log.loc[drawn([True, False], twins, [0.1, 0.9]) & (log["open"] != "A"), "reward"] = np.nan
    if "arms" in traits and steps > 1:
        del log["propensity"]
    if "cut" in traits:
        log = log[(step < 3) | (episode % 4 > 0)]
        log["finished"] = log["step"] == 3
    return log.drop(columns=["episode", "step"]) if steps == 1 else log


@dataclass(frozen=True, eq=False)
class Example:
    """Some options, which must change the result.

    With `rewrite`, they must instead undo what that does to the log, and give the same result.
    """

    options: dict = field(default_factory=dict)
    traits: str = ""
    """What the log must be like, with commas between."""
    needs: tuple[str, ...] = ()
    """The examples without which it means nothing."""
    rewrite: Callable | None = None
    """From the log and the options, which it may change, to the log as it is given."""
    exact: bool = True
    """False where a rewritten log gives the same estimates, with other intervals."""
    same_as: Callable | None = None
    """From the result, and a function that runs the call again without these options, to two
    sets of figures that must be equal."""
    unless: tuple[str, ...] = ()
    """The examples with which `same_as` does not hold."""
    on: str = ""
    """The commands, if not all that take its options."""


def estimates(result):
    return [[row["difference"], row["value"]] for row in result["policies"]]


def is_rough(result):
    """Whether the estimates depend on folds that the log's content draws, or on its spread."""
    return bool(result["adjustment"]) or result["estimator"] in ("dr", "mixture", "carryover")


def _with_errors(result):
    return [[row["difference"], row["difference_stderr"]] for row in result["policies"]]


def _only_intervals(result, again):
    return estimates(result), estimates(again())


def _as_negated(result, again):
    def told(result, sign):
        parts = [result, *result["segments"]]
        rows = [row for part in parts for row in part["policies"]]
        ends = [sorted(sign * end for end in row["simultaneous_interval"] or ()) for row in rows]
        judged = [[row["verdict"], row["guardrails"], sign * row["difference"]] for row in rows]
        return [result["recommended"], result["contenders"], result["regret_bound"], ends, judged]

    if is_rough(result):  # The same figures, with the verdicts turned round.
        turned = {"better": "worse", "worse": "better"}
        plain = again()["policies"]
        return result["policies"], [
            r | {"verdict": turned.get(r["verdict"], r["verdict"])} for r in plain
        ]
    return told(result, 1), told(again(lambda log: log.assign(reward=-log["reward"])), -1)


def _as_reward(column):
    def pair(result, again):
        (metric,) = (own for own in result["metrics"] if own["name"] == column)
        other = again(lambda log: log.assign(reward=log[column]), cap=None)  # No cap binds it.
        return _with_errors(metric), _with_errors(other)

    return pair


def _as_quotient(result, again):
    (ratio,) = (own for own in result["metrics"] if own["name"] == "rate")
    top, bottom = again(metric=["clicks", "visits"], cap=None)["metrics"][:2]
    rows = zip(top["policies"], bottom["policies"], strict=True)
    return [row["value"] for row in ratio["policies"]], [a["value"] / b["value"] for a, b in rows]


def _as_filtered(result, again):
    def north(log):
        return log[log["region"] == "north"]

    return _with_errors(result["segments"][0]), _with_errors(again(north))


def _as_discounted(result, again):
    def discounted(log):
        return log.assign(reward=log["reward"] * 0.5 ** (log["step"] - 1))

    return estimates(result), estimates(again(discounted))


def _as_capped(result, again):
    def capped(log):
        return log.assign(
            reward=log["reward"].clip(upper=log["reward"][log["reward"] > 0].quantile(0.8))
        )

    return _with_errors(result), _with_errors(again(capped))


def _as_repeated(result, again):
    def repeated(log):
        more = log[log["sampled"] == 2]
        return pd.concat(
            [log, more.assign(episode=more["episode"] + 5000) if "episode" in log else more]
        )

    return estimates(result), estimates(again(repeated))


def _as(**options):
    return lambda result, again: (result["policies"], again(**options)["policies"])


def _with_strays(log, options):
    """More episodes, which pay nothing and which the condition leaves out."""
    strays = log[log["market"] % 3 == 0].assign(bot=True, reward=0.0)
    if "episode" in log:
        strays["episode"] += 10_000
    return pd.concat([log.assign(bot=False), strays])


def _with_more_steps(log, options):
    if "step" not in log:
        return log
    late = log[log["step"] == 3].assign(step=4)
    if "finished" in log:
        log = log.assign(finished=False)
    return pd.concat([log, late]).sort_values(["episode", "step"])


def _summed(log, options):
    sums = ["reward", "clicks", "visits"]
    groups = log.groupby(log.columns.difference(sums).tolist(), sort=False)
    found = groups[sums].sum(min_count=1).assign(n=groups.size(), spread=groups["reward"].var())
    return found.reset_index()


def _blurred(log, options):
    return log.assign(state=log["state"] + np.arange(len(log)) % 7 / 8)


def _in_two_columns(log, options):
    return log.assign(price=2 * log["reward"], cost=log["reward"]).drop(columns="reward")


_NAMES = {"state": "stage", "action": "shown", "reward": "paid", "propensity": "chance"}
_IDS = {"episode": "user", "step": "turn"}


def _renamed(names):
    def rewrite(log, options):
        if "bin" in options and "state" in names:
            options["bin"] = ["stage=1"]
        if "column" in options and "reward" in names:
            options["column"] = ["paid=price - cost"]
        if "propensity" in names and "propensity" not in log:
            options.pop("propensity", None)
        return log.rename(columns=names)

    return rewrite


def _constant(**columns):
    return lambda log, options: log.assign(**columns)


def _unchanged(log, options):
    return log


def _day_first(log, options):
    return log.replace({"day": {"2025-03-04": "04/03/2025", "2025-04-03": "03/04/2025"}})


def _by_step(rows):
    return np.where(rows["step"] == 1, "B", "A")


_DIALECT = {"encoding": "cp1252", "delimiter": ";", "decimal": ",", "date_order": "dmy"}
_ROBUST = ("robust",)

EXAMPLES = {
    # What is compared, and on which kind of log.
    "one step": Example(traits="one step", rewrite=_unchanged, on="evaluate counts learn plan"),
    "rules": Example({"policies": RULES + MIXED}, on="evaluate learn"),
    "functions": Example(
        {"policies": {"A": "A", "first": _by_step}}, needs=("reference",), on="evaluate"
    ),
    "policy_column": Example(
        {"policy_column": ["chosen=choice", "newest=new"]}, needs=("reference",)
    ),
    "reference": Example({"reference": "A"}, on="evaluate learn"),
    "second reference": Example({"reference": "bold"}, on="plan rehearse experiment"),
    "reference_logs": Example({"reference_logs": "control"}, "reference"),
    "arm": Example(
        {"arm": "group=control"},
        "reference",
        same_as=_as(reference_logs="control"),
        unless=("assigned",),  # A log apart was not drawn with the arms, and so is not scored.
    ),
    "assigned": Example({"assigned": "variant"}, "arms", needs=("reference",), on="evaluate learn"),
    "assigned pilot": Example({"assigned": "variant"}, "arms", on="plan rehearse"),
    "stream": Example({"stream": True}, "stream"),
    "block": Example({"block": "hour"}, "blocks"),
    "burn_in": Example({"burn_in": 3}, needs=("block",)),
    "lags of a stream": Example({"lags": 5}, needs=("stream",)),
    "lags": Example({"lags": 1}, "steps", needs=("carryover",)),
    **{
        name: Example({"estimator": name}, needs=("assigned",) * (name == "mixture"))
        for name in ESTIMATORS
    },
    "feature": Example({"feature": ["age"]}),
    "outcome_model": Example({"outcome_model": "none"}),
    "propensity_model": Example({"propensity_model": "logistic"}),
    # What a value is.
    "stationary": Example({"stationary": True}, "steps"),
    "discount": Example(
        {"discount": 0.5}, "steps", same_as=_as_discounted, unless=("stationary", "cap")
    ),
    "minimize": Example({"minimize": True}, same_as=_as_negated),
    "cap": Example({"cap": 0.8}, same_as=_as_capped, unless=("weight",)),
    "weight": Example(
        {"weight": "sampled"}, same_as=_as_repeated, unless=("cap", "arm", "reference_logs")
    ),
    "period": Example({"period": "day"}),
    "available": Example({"available": "open"}, "closed"),
    "missing_rewards": Example({"missing_rewards": "skip"}, "blanks"),
    "done": Example({"done": "finished"}, "steps,cut"),
    "cut_off": Example({"cut_off": "all"}, "steps,cut", same_as=_as(done="finished")),
    "metric": Example({"metric": ["visits"]}, same_as=_as_reward("visits"), on="evaluate learn"),
    "ratio": Example({"metric": ["rate=clicks/visits"]}, same_as=_as_quotient, on="evaluate learn"),
    "guardrail": Example(
        {"guardrail": ["clicks>=-1%"]}, same_as=_as_reward("clicks"), on="evaluate learn"
    ),
    "segment": Example({"segment": ["region"]}, same_as=_as_filtered, unless=("cap",)),
    # How surely.
    "cluster": Example({"cluster": "market"}, same_as=_only_intervals),
    "confidence": Example({"confidence": 0.8}, same_as=_only_intervals),
    "sequential": Example({"sequential": 1000}, same_as=_only_intervals),
    "reward_range": Example(
        {"reward_range": (-9, 9)}, same_as=_only_intervals, on="evaluate learn plan experiment"
    ),
    "return_range": Example(
        {"return_range": (-12, 12)},
        needs=("reward_range",),
        same_as=_only_intervals,
        on="evaluate learn plan",
    ),
    # In a short run, a return's range binds only where rewards cannot cancel.
    "gains only": Example({"reward_range": (0, 12)}, on="rehearse"),
    "bounded return": Example({"return_range": (0, 12)}, needs=("gains only",), on="rehearse"),
    "cross_checks": Example({"cross_checks": True}, same_as=_only_intervals),
    "split": Example({"split": "A=0.1,B=0.9"}, same_as=_only_intervals),
    # Learning.
    "max_rules": Example({"max_rules": 1}, "crossed"),
    "test_share": Example({"test_share": 0.6}),
    # Experiments.
    "model": Example({"model": MODEL}),
    "robust": Example({"mode": "robust"}),
    "paper mode": Example({"mode": "paper"}),
    "search": Example({"search": True}),
    "delta": Example({"delta": 0.2}),
    "holdout": Example({"holdout": 0.7}, needs=_ROBUST),
    "explore": Example({"explore": "candidates"}),
    "forbidden": Example({"forbidden": [{"state": "..<1", "action": "B"}]}),
    "max_episodes": Example({"max_episodes": 110}),
    "min_batch": Example({"min_batch": 140}),
    "max_batch": Example({"max_batch": 70}),
    "batch": Example({"min_batch": 80, "max_batch": 80}),
    "runs": Example({"runs": 2}),
    "seed": Example({"seed": 1}),
    "season": Example({"season": "weekly:20"}),
    "compare": Example({"compare": True}),
    "earlier logs": Example({"logs": "earlier"}, on="experiment"),
    "short returns": Example({"return_range": (0, 1)}, "one payment", on="experiment"),
    "watched": Example({"metric": ["clicks"], "metric_range": {"clicks": (0, 1)}}, needs=_ROBUST),
    "guarded": Example(
        {"guardrail": ["clicks>=-0.3"], "metric_range": {"clicks": (0, 1)}}, needs=_ROBUST
    ),
    "guardrail_tolerance": Example({"guardrail_tolerance": {"clicks": 5}}, needs=("guarded",)),
    "no states": Example({"states": None}, needs=_ROBUST, rewrite=_unchanged, exact=False),
    # The same log, written another way. These are applied in order.
    "horizon": Example(
        {"horizon": 3}, "steps", rewrite=_with_more_steps, on="evaluate counts learn plan rehearse"
    ),
    "where": Example({"where": "NOT bot"}, rewrite=_with_strays),
    "trials": Example({"trials": "n"}, "one step,binary", rewrite=_summed),
    "reward_variance": Example(
        {"trials": "n", "reward_variance": "spread"}, "one step", rewrite=_summed, exact=False
    ),
    "equal weights": Example({"weight": "three"}, rewrite=_constant(three=3)),
    "one period": Example({"period": "always"}, rewrite=_constant(always="now")),
    "all open": Example({"available": "both"}, rewrite=_constant(both="A|B")),
    "bin": Example({"bin": ["state=1"]}, rewrite=_blurred),
    "column": Example({"column": ["reward=price - cost"]}, rewrite=_in_two_columns),
    "names": Example(_NAMES, rewrite=_renamed(_NAMES)),
    "names to count": Example(
        {n: _NAMES[n] for n in ("state", "action", "reward")}, rewrite=_renamed(_NAMES), on="counts"
    ),
    "ids": Example(_IDS, "steps", rewrite=_renamed(_IDS)),
    "dialect": Example(
        _DIALECT | {"engine": "duckdb", "memory_limit": "200MB"}, rewrite=_day_first
    ),
    "sheet": Example({"sheet": "log"}, rewrite=_unchanged),
}

LOOSENING = {
    *("functions", "policy_column", "feature", "outcome_model", "propensity_model", "crossfit"),
    *("assigned", "mixture", "dr", "carryover", "lags", "cap", "reward_variance", "no states"),
}
"""The examples beside which some identity holds only roughly, or not at all."""
