"""Every pair of options works together or is refused by name, alike through every front end.

Every pair is run, many to a call. That each of the two has its effect, and the right one, takes
calls of their own, so that is a seeded sample. With ALL_PAIRS=1 it is all, which takes ten minutes.
"""

import itertools
import json
import os
import random
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import perp_ope
from perp_ope.cli import app
from perp_ope.errors import as_flag, spelt
from perp_ope.options import OPTIONS, options_of
from perp_ope.options.conflicts import CONFLICTS
from tests.service.servers import Server
from tests.support.option_examples import EXAMPLES
from tests.support.option_pairs import (
    USUAL,
    Calls,
    Refusal,
    can_meet,
    closed,
    covering,
    difference,
    examples_of,
    figures,
    is_declared_refusal,
    options_in,
    spread,
    traits_of,
)

COMMANDS = list(USUAL)
PARTNERS = dict.fromkeys(COMMANDS, 1) | {"counts": 99}
"""Beside how many others each example's effect is tested."""

_PILOTS = {"cluster", "block", "assigned pilot"}
ALWAYS_REFUSED = {
    "learn": {"stream", "block", "burn_in", "lags of a stream", "assigned", "mixture"}
    | {"sequential", "policy_column", "reward_variance"},
    "plan": _PILOTS | {"paper mode"},
    "rehearse": _PILOTS,
}


def both(ones, others):
    return {frozenset(pair) for pair in itertools.product(ones, others)}


_IN_STEPS = [name for name in EXAMPLES if "steps" in traits_of(closed([name]))]
_BY_ROW = ["functions", "policy_column", "crossfit", "feature", "outcome_model", "propensity_model"]
_OF_A_MODEL = {*options_of("experiment"), "model", "runs", "seed", "season", "compare"}
_OF_A_LOG = [n for n, own in EXAMPLES.items() if own.options.keys() - _OF_A_MODEL or own.rewrite]
REFUSED_ON_READING = (
    both(["trials", "reward_variance"], [*_IN_STEPS, "ratio"])
    | both(["stationary"], _BY_ROW)
    | both(["rules"], ["block", "burn_in"])
    | both(["done"], ["cut_off"])
    | both(["min_batch"], ["max_batch"])
)
"""Those that depend on the inputs, and so are not in the table of conflicts."""

_ROBUST = [name for name in EXAMPLES if "robust" in closed([name])]
IMPLIED = (
    both(["stream"], ["block", "burn_in"])
    | both(["explore"], [*_ROBUST, "forbidden"])
    | both(["watched"], ["guarded", "guardrail_tolerance"])
    | both(["forbidden"], _ROBUST)
    | both(["min_batch", "delta"], ["paper mode"])
    | both(["earlier logs"], ["max_batch", "max_episodes"])
    | both(["guardrail_tolerance"], ["stationary", "max_episodes"])
)
"""Where one does all that the other asks for, or keeps a short run from where the other matters."""
IDLE_BESIDE = {
    # Of its rules, `learn` takes only the reference, which all these give. The ban is on the action
    # that pays more.
    "learn": {
        *itertools.product(["rules", "reference"], ["rules", "reference", "reference_logs", "arm"]),
        ("forbidden", "minimize"),
    },
    # There a reference only settles ties, once the search is about to finish.
    "rehearse": {("second reference", "search")},
}
"""Where the first has no effect in one command. The second still must."""


def pairs_of(command):
    """Those that must work, and those that must be refused."""
    names = [name for name in examples_of(command) if name not in ALWAYS_REFUSED.get(command, ())]
    pairs = filter(can_meet, itertools.combinations(names, 2))
    pairs = [pair for pair in pairs if not ("model" in pair and {*pair} & {*_OF_A_LOG})]
    refused = [
        pair
        for pair in pairs
        if is_declared_refusal(pair, command)
        or frozenset(pair) in REFUSED_ON_READING
        or (command == "learn" and frozenset(pair) in both(["trials"], ["metric", "guardrail"]))
    ]
    return [pair for pair in pairs if pair not in refused], refused


PAIRS = {command: pairs_of(command) for command in COMMANDS}
GROUPS = {command: list(covering(PAIRS[command][0])) for command in COMMANDS}


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    return {command: Calls(command, tmp_path_factory.mktemp(command)) for command in COMMANDS}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_has_an_example_and_every_pair_a_call(command):
    shown = {option for name in examples_of(command) for option in EXAMPLES[name].options}
    assert options_of(command).keys() - shown - USUAL[command].keys() <= {"logs"}
    met = {pair for group in GROUPS[command] for pair in itertools.combinations(group, 2)}
    assert met == set(PAIRS[command][0])


def test_the_table_of_conflicts_names_real_options():
    for conflict in CONFLICTS:
        for term in f"{conflict.options} {conflict.others}".split():
            name, _, value = term.partition("=")
            assert value in ("", "functions", *OPTIONS[name].choices), term


@pytest.mark.parametrize("command", COMMANDS)
def test_what_cannot_work_is_refused_by_name(command, calls):
    faults = []
    for group in [*PAIRS[command][1], *zip(sorted(ALWAYS_REFUSED.get(command, ())))]:
        found = calls[command](group)
        if not isinstance(found, Refusal):
            faults.append((group, "is not refused"))
        elif not all(found.names & options_in([name]) for name in group):
            faults.append((group, str(found.error)))
    assert not faults, "\n".join(map(str, faults))


@pytest.mark.parametrize("command", ["plan", "rehearse"])
def test_an_option_for_logs_beside_a_model_is_refused_or_warned_of(command, calls):
    faults = []
    for name in {*examples_of(command)} & {*_OF_A_LOG} - ALWAYS_REFUSED[command] - {"one step"}:
        found = calls[command](["model", name])
        said = (
            [found.names] if isinstance(found, Refusal) else [n["names"] for n in found["warnings"]]
        )
        cause = set() if name == "sheet" else {"model"}  # That is also for the rules' file.
        if not any(cause <= {*names} and options_in([name]) & {*names} for names in said):
            faults.append(name)
    assert not faults


@pytest.mark.parametrize(
    ("command", "group"),
    [pytest.param(c, g, id=f"{c}-{n}") for c in COMMANDS for n, g in enumerate(GROUPS[c])],
)
def test_the_others_run_together_and_a_rewritten_log_gives_the_same(command, group, calls):
    assert not (faults := calls[command].faults_together(group)), f"{faults} in {group}"


@pytest.mark.parametrize("command", COMMANDS)
def test_each_of_two_has_its_effect_or_is_warned_of(command, calls):
    call, faults = calls[command], []
    pairs = [pair for pair in PAIRS[command][0] if not any(EXAMPLES[n].rewrite for n in pair)]
    if not os.environ.get("ALL_PAIRS"):
        # A plan is slow, and reads its pilot as a rehearsal does.
        pairs = [pair for pair in pairs if command != "plan" or not {*pair} & {*_OF_A_LOG}]
        pairs = spread(pairs, PARTNERS[command])
    for pair in pairs:
        if found := call.faults_together(pair):
            faults.append((pair, found))
            continue
        for name, other in (pair, pair[::-1]):
            is_idle = frozenset(pair) in IMPLIED or (name, other) in IDLE_BESIDE.get(command, ())
            if not is_idle and not call.has_effect(name, other):
                faults.append(f"{name} has no effect with {other}")
            if detail := call.broken_identity(name, other):
                faults.append(f"{name} is wrong with {other}: {detail}")
    assert not faults, "\n".join(map(str, faults))


def sampled(command, working, refused):
    """The arguments of some calls, of those that need no Python object."""
    rng = random.Random(0)
    for groups, size in ((GROUPS[command], working), (PAIRS[command][1], refused)):
        groups = [group for group in groups if "functions" not in group]
        yield from map(closed, rng.sample(groups, min(size, len(groups))))


def with_files(call, group):
    given = call.arguments(group, traits_of(group))
    for name, value in given.items():
        if OPTIONS[name].form in ("table", "tables", "file") and not isinstance(value, str):
            path = call.folder / f"{name}.{'json' if name == 'model' else 'csv'}"
            path.write_text(
                json.dumps(value) if name == "model" else pd.DataFrame(value).to_csv(index=False)
            )
            given[name] = str(path)
    return given


def flags(given):
    for name, value in given.items():
        flag = as_flag(name, None)
        if name == "logs":
            yield value
        elif isinstance(value, bool):
            yield flag if value else f"--no-{flag[2:]}"
        elif isinstance(value, tuple):
            yield from (flag, *map(str, value))
        else:
            yield from (f"{flag}={one}" for one in (value if isinstance(value, list) else [value]))


def assert_alike(found, expected, group):
    found = found["evaluation"] | {"policy": found["policy"]} if "evaluation" in found else found
    assert [own["code"] for own in found["warnings"]] == [
        own["code"] for own in expected["warnings"]
    ]
    assert difference(figures(found), figures(expected)) is None, group


@pytest.mark.parametrize("command", sorted({*COMMANDS} - {"experiment"}))
def test_the_command_line_does_as_python_does(command, calls):
    call = calls[command]
    for group in sampled(command, 4 if command == "evaluate" else 1, 6):
        given = with_files(call, group)
        expected = call.run(given)
        written = ["--output", "-"] if command == "counts" else ["--format", "json"]
        done = CliRunner().invoke(app, [command, *flags(given), *written])
        if isinstance(expected, Refusal):
            assert (done.exit_code, done.stderr) == (
                2,
                f"Error: {spelt(expected.error, as_flag)}\n",
            )
        elif command == "counts":
            assert done.stdout == perp_ope.counts(**given).to_csv(index=False, lineterminator="\n")
        else:
            assert_alike(json.loads(done.stdout), expected, group)


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server")) as server:
        yield server.http


ROUTES = {"evaluate": "evaluations", "learn": "learnings", "experiment": "experiments"}


@pytest.mark.parametrize("command", ROUTES)
def test_http_does_as_python_does(command, calls, http):
    call = calls[command]
    for group in sampled(command, 4 if command == "evaluate" else 1, 6):
        given = with_files(call, group)
        body = {name: value for name, value in given.items() if OPTIONS[name].remote}
        for name in (name for name in body if OPTIONS[name].form in ("table", "tables")):
            file = Path(body[name])
            stored = http.post("/v1/datasets", files={"file": (file.name, file.read_bytes())})
            body[name] = stored.raise_for_status().json()["id"]
        answer = http.post(f"/v1/{ROUTES[command]}", json=body)
        if isinstance(expected := call.run(given, traits_of(group)), Refusal):
            assert answer.status_code in (400, 422), group
            assert all(f'"{name}"' in answer.json()["detail"] for name in expected.names), group
        elif command == "experiment":
            own = answer.raise_for_status().json()
            assert own["wanted"] == expected["asked"][0][0], group
        else:
            assert_alike(answer.raise_for_status().json()["result"], expected, group)
