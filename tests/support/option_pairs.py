"""Go through every pair of a command's examples, several pairs to a call."""

import itertools
import json
import math
import os
import random
import warnings
import zlib
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

import perp_ope
from perp_ope.errors import spelt
from perp_ope.notices import respelt
from perp_ope.options import options_of
from perp_ope.options.conflicts import CONFLICTS
from perp_ope.registry import ESTIMATORS
from tests.support.option_examples import (
    CHANCES,
    CLOSE,
    EXAMPLES,
    LOOSENING,
    PARTIAL,
    estimates,
    is_rough,
    log_with,
)

USUAL = {
    "evaluate": {"cross_checks": False},
    "learn": {"cross_checks": False},
    "counts": {},
    "plan": {"policies": [r for r in CLOSE if r["policy"] != "shy"] + PARTIAL, "epsilon": 0.15},
    "rehearse": {"policies": CLOSE + PARTIAL, "epsilon": 0.01, "max_episodes": 200}
    | {"compare": False},
    "experiment": {"policies": CLOSE, "epsilon": 0.01, "states": [0, 1], "actions": ["A", "B"]}
    | {"horizon": 2, "reward_range": (0, 1)},
}
"""What every call of a command has, unless an example replaces it."""
_ECHOES = {"warnings", "settings", "estimator", "confidence", "sequential", "minimize", "reward"}
_ECHOES |= {"epsilon", "delta", "mode", "season", "features", "name", "id", "search"}
_ECHOES |= {"state", "stage", "both", "when"}
"""What a result only repeats of its call and of its log's labels."""
_ONLY_CLOSE = (
    # Scores that stand in for blanks differ by rounding, which is enough to draw other folds.
    ({"missing_rewards"}, {"cross_checks", "equal weights", *LOOSENING}),
    # A constant column moves the penalised models of two logs a little.
    ({"arm", "reference_logs"}, {"one period", "all open"}, LOOSENING),
)
_PLAYED, _ROUNDS = 150, 3


class Refusal(NamedTuple):
    error: perp_ope.InputError

    @property
    def names(self):
        return named(lambda speller: spelt(self.error, speller))


def named(spell):
    """The options that a message mentions."""
    found = set()
    spell(lambda name, value: found.add(name) or name)
    return found


def examples_of(command):
    taken = options_of(command).keys()
    return [
        name
        for name, own in EXAMPLES.items()
        if own.options.keys() <= taken and command in (own.on or command).split()
    ]


def closed(group):
    """With the examples that these need, in the order in which they apply."""
    more = {need for name in group for need in closed(EXAMPLES[name].needs)}
    return tuple(name for name in EXAMPLES if name in group or name in more)


def traits_of(group):
    return frozenset(filter(None, (t for n in group for t in EXAMPLES[n].traits.split(","))))


def options_in(group):
    linked = {"episode", "step"} if "steps" in traits_of(group) else set()
    return linked | {option for name in closed(group) for option in EXAMPLES[name].options}


def can_meet(pair):
    """Whether one call can hold both: they give no option two values, and one log suits them."""
    group, values = closed(pair), {}
    for option, value in (item for name in group for item in EXAMPLES[name].options.items()):
        if values.setdefault(option, value) != value:
            return False
    is_twice = {"trials", "reward_variance"} <= {*group}
    return not is_twice and not (
        "one step" in group and traits_of(group) & {"steps", "stream", "blocks"}
    )


def figures(found):
    """A result without what it repeats of its call."""
    if isinstance(found, dict):
        return {key: figures(value) for key, value in found.items() if key not in _ECHOES}
    return [*map(figures, found)] if isinstance(found, list | tuple) else found


def difference(one, other, slack=1e-9, place=""):
    """Where two results first differ by more than rounding and `slack`, or None."""
    if isinstance(one, dict) and isinstance(other, dict) and one.keys() == other.keys():
        found = (difference(one[key], other[key], slack, f"{place}.{key}") for key in one)
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        found = (
            difference(*two, slack, f"{place}[{k}]")
            for k, two in enumerate(zip(one, other, strict=True))
        )
    else:
        numbers = all(type(value) in (int, float) for value in (one, other))
        share = 1e-3 if place.startswith(".complexity") else 1e-6  # A solver finds those.
        same = math.isclose(one, other, rel_tol=share, abs_tol=slack) if numbers else one == other
        return None if same else f"{place}: {one!r:.80} and {other!r:.80}"
    return next(filter(None, found), None)


def nonsense(found):
    """Intervals that are upside down or miss their estimate, and errors below 0."""
    if isinstance(found, list):
        yield from itertools.chain.from_iterable(map(nonsense, found))
    for key, value in found.items() if isinstance(found, dict) else ():
        if key.endswith("interval") and value and not value[0] <= value[1]:
            yield f"{key} is {value}"
        elif key == "difference_interval" and value and found.get("usable", True):
            if not value[0] - 1e-9 <= found["difference"] <= value[1] + 1e-9:
                yield f"{found['difference']} is outside {value}"
        elif key.endswith("stderr") and value is not None and value < 0:
            yield f"{key} is {value}"
        else:
            yield from nonsense(value)


def played(request, traits, rng):
    """Episodes of two steps for a request, in which B pays more than A."""
    size, rows = min(request.episodes, _PLAYED), []
    state, paid = rng.integers(0, 2, size), np.zeros(size, dtype=bool)
    if request.shares:
        arm = rng.choice(list(request.shares), size, p=list(request.shares.values()))
    for step in (1, 2):
        if request.shares:
            is_b = rng.random(size) < pd.Series(CHANCES)[arm].to_numpy() * state
        else:
            own = request.policy.query("action == 'B'")
            own = own[own["step"].astype(int) == step]
            chance = np.bincount(own["state"].astype(int), own["probability"], minlength=2)
            is_b = rng.random(size) < chance[state]
        reward = (rng.random(size) < 0.3 + 0.2 * is_b) & ~(paid & ("one payment" in traits))
        columns = {"episode": range(size), "step": step, "state": state, "reward": 1 * reward}
        more = {"action": np.where(is_b, "B", "A"), "clicks": rng.integers(0, 2, size)}
        rows.append(pd.DataFrame(columns | more))
        state, paid = rng.integers(0, 2, size), paid | reward
    return pd.concat(rows)


class Calls:
    """One command, run with groups of examples."""

    def __init__(self, command, folder):
        self.command, self.folder, self._made = command, folder, {}
        self._files = itertools.count()

    def arguments(self, group, traits, edit=None, **changes):
        # A rehearsal that ends early shows little of its options, so there the actions pay alike.
        log = log_with(traits | {"even"} if self.command == "rehearse" else traits)
        given = dict(USUAL[self.command])
        for name in group:
            given |= EXAMPLES[name].options
        given |= changes
        if self.command == "experiment":
            if "logs" in given:
                request = perp_ope.Request("", None, 100, {"A": 0.5, "bold": 0.5})
                given["logs"] = played(request, traits, np.random.default_rng(1))
            return given
        if not given.keys() & {"arm", "reference_logs"}:
            log = log[log["group"] == "test"]
        log = edit(log) if edit else log
        for name in group:
            log = EXAMPLES[name].rewrite(log, given) if EXAMPLES[name].rewrite else log
        if "reference_logs" in given:
            given["reference_logs"] = self._stored(log[log["group"] == "control"], given)
            log = log[log["group"] == "test"]
        return given if "model" in given else given | {"logs": self._stored(log, given)}

    def _stored(self, log, given):
        path = self.folder / str(next(self._files))
        if "sheet" in given:
            path = self.folder / f"{zlib.crc32(log.to_csv(index=False).encode())}.xlsx"
            if not path.exists():  # It is slow to write.
                with pd.ExcelWriter(path) as book:
                    log[:9].to_excel(book, sheet_name="sample", index=False)
                    log.to_excel(book, sheet_name="log", index=False)
        elif "delimiter" in given:
            log = log.assign(café="é")
            log.to_csv(path, sep=";", decimal=",", encoding="cp1252", index=False)
        else:
            return log
        return str(path)

    def __call__(self, group, traits=None):
        """The result as JSON, or a `Refusal`."""
        key = closed(group), traits_of(closed(group)) if traits is None else traits
        if key not in self._made:
            self._made[key] = self.run(self.arguments(*key), key[1])
        return self._made[key]

    def run(self, given, traits=()):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "(?i).*paper")
                found, notices = self._result(given, traits)
        except perp_ope.InputError as error:
            return Refusal(error)
        found["warnings"] = [
            {
                "code": n.code,
                "names": sorted(named(lambda s, n=n: respelt(n, s))),
                "message": n.message,
            }
            for n in notices
        ]
        return json.loads(json.dumps(found, allow_nan=False))

    def _result(self, given, traits):
        if self.command == "counts":
            frame = perp_ope.counts(**given)
            if "done" in frame:  # Only a horizon says that the longest episodes are whole.
                frame["done"] |= frame["step"] == 3
            states = frame.columns[
                frame.columns.str.match("(next_)?(sta[tg]e|day|open|always|both)$")
            ]
            sums = frame.drop(columns=states).to_numpy().tolist()
            return {
                "rows": sorted(
                    sums, key=lambda row: [round(x, 6) if type(x) is float else x for x in row]
                )
            }, ()
        if self.command == "experiment":
            experiment, asked = perp_ope.Experiment(**given), []
            for number in range(_ROUNDS):
                if request := experiment.ask():
                    asked.append([request.episodes, request.shares or request.policy.to_csv()])
                    experiment.tell(
                        request.id, played(request, traits, np.random.default_rng(number))
                    )
            result = experiment.result()
            assert perp_ope.Experiment.from_json(experiment.to_json()).result() == result
            return result.to_dict() | {"asked": asked}, result.warnings
        result = getattr(perp_ope, self.command)(**given)
        if self.command == "learn":
            found = result.to_dict()
            return found["evaluation"] | {"policy": found["policy"]}, result.evaluation.warnings
        return result.to_dict(), result.warnings

    def faults_together(self, group):
        """A refusal, nonsense, or a rewritten log that gives another result."""
        group = closed(group)
        rewriting = [name for name in group if EXAMPLES[name].rewrite]
        if self.command == "plan" and not os.environ.get("ALL_PAIRS"):
            rewriting = []  # A plan is slow, and reads its pilot as a rehearsal does.
        if self.command == "learn" and {*group} & {"trials", *ESTIMATORS} - {
            "difference",
            "crossfit",
        }:
            rewriting = []  # Trials are held out one by one, and the estimators are `evaluate`'s.
        whole, plain = self(group), self({*group} - {*rewriting}, traits_of(group))
        if refusals := [str(own.error) for own in (whole, plain) if isinstance(own, Refusal)]:
            return refusals
        exact = all(EXAMPLES[name].exact for name in rewriting) and not any(
            all({*group} & kind for kind in kinds) for kinds in _ONLY_CLOSE
        )
        if exact:
            unlike = difference(figures(whole), figures(plain))
        elif self.command == "evaluate":
            unlike = difference(estimates(whole), estimates(plain), _slack(plain))
        else:
            unlike = difference(whole.get("best"), plain.get("best"))
        return [*nonsense(whole), *filter(None, [unlike])]

    def broken_identity(self, name, other):
        """Where an example's result, beside another, is not what it must equal."""
        own, group = EXAMPLES[name], closed([name, other])
        if self.command != "evaluate" or not own.same_as or {*group} & {*own.unless}:
            return None
        traits, rest = traits_of(group), closed({*group} - {name})

        def again(edit=None, **changes):
            if edit or changes:
                return self.run(self.arguments(rest, traits, edit, **changes))
            return self(rest, traits)

        return difference(*own.same_as(self(group), again), _slack(self(group)))

    def has_effect(self, name, other):
        """Whether an example changes the result beside another, or a new warning names it."""
        options, group = EXAMPLES[name].options, closed([name, other])
        result, without = self(group), self({*group} - {name}, traits_of(group))
        if "estimator" in options:
            return result["estimator"] == options["estimator"]
        if name in closed([other]) or isinstance(without, Refusal):
            return True
        new = (notice for notice in result["warnings"] if notice not in without["warnings"])
        is_warned = any(options.keys() & notice["names"] for notice in new)
        return is_warned or bool(difference(figures(result), figures(without)))


def _slack(result):
    """One standard error where another drawing of the folds would move the estimates."""
    errors = [row["difference_stderr"] or 0 for row in result["policies"]]
    return max(*errors, 1e-9) if is_rough(result) else 1e-9


def is_declared_refusal(pair, command):
    """Whether the table of conflicts has this pair."""
    terms = {"mode=practical"} if "mode" in options_of(command) else set()
    for name in closed(pair):
        for option, value in EXAMPLES[name].options.items():
            terms -= {"mode=practical"} if option == "mode" else set()
            terms |= {option, f"{option}={'functions' if name == 'functions' else value}"}
    return any(
        terms & {*conflict.options.split()} and terms & {*conflict.others.split()}
        for conflict in CONFLICTS
        if conflict.relation == "does not go with"
    )


def covering(pairs):
    """Few groups that hold each of the pairs, and no other pair.

    Pairs whose results must be equal are never left to a group in which they are only close.
    """
    rng, fitting = random.Random(0), {*map(frozenset, pairs)}
    names = [name for name in EXAMPLES if any(name in pair for pair in fitting)]
    waiting = sorted(rng.sample(pairs, len(pairs)), key=lambda pair: len(LOOSENING & {*pair}))
    left = set(fitting)
    for first in (pair for pair in waiting if frozenset(pair) in left):
        group = []
        gains = {n: 0 for n in names if LOOSENING & {*first} or n not in LOOSENING}
        while len(group) < 2 or any(gains.values()):
            group.append(
                added := first[len(group)] if len(group) < 2 else max(gains, key=gains.get)
            )
            gains = {
                name: gain + (frozenset((name, added)) in left)
                for name, gain in gains.items()
                if frozenset((name, added)) in fitting
            }
        left -= {*map(frozenset, itertools.combinations(group, 2))}
        yield tuple(name for name in names if name in group)


def spread(pairs, times):
    """A seeded sample of the pairs, in which each example occurs at least so many times."""
    seen, shuffled = Counter(), random.Random(0).sample(pairs, len(pairs))
    for wanted in (all, any):
        for pair in shuffled:
            if wanted(seen[name] < times for name in pair):
                seen.update(pair)
                yield pair
