"""The command line, as a user and as a script meet it."""

import io
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import perp_ope
from perp_ope.cli import app
from perp_ope.cli.output import flagged
from tests.support.paths import ROOT

RULES = ["--policies", "policies.csv", "--state", "rooms", "--state", "demand"]
EVALUATE = ["evaluate", "explore.csv", *RULES, "--reference", "production", "--no-cross-checks"]
SIMULATE = ["simulate", "--model", "model.json", "--episodes", "20"]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}


@pytest.fixture(autouse=True)
def example(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets" / "rentals", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")


def run(*arguments, code=0):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_json_is_the_librarys_result_and_warnings_go_to_standard_error():
    result = run(*EVALUATE, "--format", "json", "--reward-range", "-1", "2", "--horizon", "5")
    expected = perp_ope.evaluate(
        "explore.csv",
        "policies.csv",
        state=["rooms", "demand"],
        reference="production",
        reward_range=(-1, 2),
        horizon=5,
        cross_checks=False,
    )
    expected = replace(expected, warnings=flagged(expected.warnings))
    assert json.loads(result.stdout) == expected.to_dict()
    assert expected.warnings
    assert result.stderr.splitlines() == [
        f"Warning ({notice.code}): {notice.message}" for notice in expected.warnings
    ]


def test_the_name_of_the_output_picks_the_format():
    for name in ("out.json", "out.csv", "out.txt"):
        assert run(*EVALUATE, "--output", name).stdout == ""
    policies = json.loads(Path("out.json").read_text())["policies"]
    table = pd.read_csv("out.csv", dtype=str)
    assert list(map(float, table["difference"])) == [row["difference"] for row in policies]
    assert Path("out.txt").read_text(encoding="utf-8") == run(*EVALUATE).stdout


def test_a_report_brings_the_cross_checks():
    result = run(*EVALUATE[:-1], "--report", "r.html", "--format", "json")
    assert json.loads(result.stdout)["cross_checks"]
    assert Path("r.html").read_text(encoding="utf-8").startswith("<!DOCTYPE html>")


def test_counts_give_the_estimates_of_their_log():
    run("counts", "explore.csv", *RULES[2:], "--output", "counts.csv.gz")
    rows, sums = (
        pd.read_csv(io.StringIO(run("evaluate", log, *EVALUATE[2:], "--format", "csv").stdout))
        for log in ("explore.csv", "counts.csv.gz")
    )
    assert sums["value"].tolist() == pytest.approx(rows["value"].tolist(), abs=1e-10)


def test_counts_say_what_was_left_out():
    result = run("counts", "explore.csv", "--horizon", "2", "--output", "-")
    assert set(pd.read_csv(io.StringIO(result.stdout))["step"]) == {1, 2}
    assert "horizon" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["evaluate", "nowhere.csv", *RULES], "nowhere.csv"),
        ([*EVALUATE, "--reward", "revenue"], "revenue"),
        ([*EVALUATE, "--reference", "prod"], "no policy named 'prod'"),
        ([*EVALUATE, "--confidence", "95"], "0.95"),
        ([*EVALUATE, "--discount", "nan"], "discount"),
        ([*EVALUATE, "--limit", "states=3"], "limit"),
        ([*EVALUATE, "--limit", "colour=3"], "NAME=N"),
        ([*EVALUATE, "--output", "missing/out.json"], "no folder missing"),
        ([*EVALUATE, "--output", "."], "is a folder"),
        ([*EVALUATE, "--output", "result.xlsx"], "Name a .csv"),
        ([*EVALUATE, "--output", "result.html"], "--report"),
        ([*EVALUATE, "--report", "result.pdf"], "Name a .html"),
        (["counts", "explore.csv", "--output", "counts.json"], "Name a .csv"),
        ([*SIMULATE, "--policies", "policies.csv", "--output", "-"], "with --policy"),
        ([*SIMULATE, "--output", "log.csv.zip"], "Name a .csv"),
        ([*EVALUATE, "--output", "a", "--report", "./a"], "two outputs"),
        ([*EVALUATE, "--output", "./explore.csv"], "one of the inputs"),
        ([*EVALUATE, "--report", "policies.csv"], "one of the inputs"),
        (["counts", "e*.csv", "--output", "explore.csv"], "one of the inputs"),
        (["counts", "explore.csv", "--action", "x", "--output", "production.csv"], "'x'"),
        ([*SIMULATE, "--output", "model.json"], "one of the inputs"),
        ([*SIMULATE, "--seed", "-1", "--output", "production.csv"], "seed"),
    ],
)
def test_bad_input_gives_one_message_and_changes_no_file(arguments, said):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(*arguments, code=2)
    (message,) = result.stderr.splitlines()
    assert message.startswith("Error: ")
    assert said in message
    assert result.stdout == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "cure"),
    [
        (["--reference-logs", "production.csv", "model.json"], "a glob in quotes"),
        (["--reference-logs=production.csv", "model.json"], "a glob in quotes"),
        (["--state", "rooms", "demand"], "--state ... --state demand"),
    ],
)
def test_a_flags_second_value_is_not_taken_for_a_log(more, cure):
    assert cure in run(*EVALUATE, *more, code=2).stderr


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (["--where", "rooms > 0", "--where=demand = 'busy'"], "Join the conditions with AND"),
        (["--reward", "rooms", "--reward", "reward"], "Give other outcomes as --metric"),
        (["--reward-range", "0", "2", "--reward-range", "0", "1"], "--reward-range was given"),
        (["--format", "csv", "--format", "json"], "--format was given"),
        (["--reward-range", "0", "1", "--reward-range", "0", "1", "--reward=reward"], None),
    ],
)
def test_a_flag_that_overrides_itself_is_warned_of(more, said):
    warned = run(*EVALUATE, *more).stderr
    assert said in warned if said else "more than once" not in warned


def test_the_log_may_follow_any_flag():
    flags = [*EVALUATE[2:], "--reward-range", "-1", "1", "--reference-logs", "production.csv"]
    assert "2,000 logged and 4,000 reference" in run("evaluate", *flags, "explore.csv").stdout


def test_standard_output_by_name_is_appended_to():
    Path("all.csv").write_text("kept\n")
    with Path("all.csv").open("a") as file:
        command = ["perp-ope", *SIMULATE, "--output", "/dev/stdout"]
        subprocess.run(command, stdout=file, check=True, env=ENVIRONMENT)
    assert Path("all.csv").read_text().startswith("kept\nepisode,step,")


def test_version_and_usage():
    assert run("--version").stdout == f"perp-ope {perp_ope.__version__}\n"
    assert "--epsilon" in run("plan", "--policies", "policies.csv", code=2).stderr


@pytest.mark.slow
def test_a_pipe_into_a_terminal_without_unicode():
    Path("rules.csv").write_text("policy,action\n価格\x1b[2J,list\n", encoding="utf-8")
    done = subprocess.run(
        "perp-ope simulate --model model.json --episodes 200 --output - | "
        f"'{sys.executable}' -m perp_ope evaluate - --policies rules.csv --state demand",
        shell=True,
        capture_output=True,
        env=ENVIRONMENT | {"PYTHONIOENCODING": "ascii"},
    )
    assert done.returncode == 0, done.stderr
    assert b"\\u4fa1\\u683c\\x1b[2J" in done.stdout
    assert b"\\u25" not in done.stdout
    assert b"\x1b" not in done.stdout + done.stderr


@pytest.mark.slow
def test_the_example_is_what_its_script_makes():
    logs = {name: Path(name).read_bytes() for name in ("explore.csv", "production.csv")}
    for name in logs:
        Path(name).unlink()
    subprocess.run(["sh", "remake.sh"], check=True, env=ENVIRONMENT)
    assert {name: Path(name).read_bytes() for name in logs} == logs


def test_the_demo_evaluates_the_example_and_runs_an_experiment():
    shown = run("demo")
    table = run(*EVALUATE, "--reference-logs", "production.csv", "--reward-range", "0", "1").stdout
    assert table in shown.stdout
    assert "A/B/n" in shown.stdout
    assert shown.stderr == ""


def test_piped_counts_are_utf8_in_any_locale():
    Path("log.csv").write_text("action,reward\nскидка,1\n", encoding="utf-8")
    command = ["perp-ope", "counts", "log.csv", "--output", "-"]
    ascii_only = ENVIRONMENT | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, env=ascii_only, capture_output=True, check=True)
    assert "1,all,скидка,,1" in done.stdout.decode()
