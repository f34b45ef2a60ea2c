"""The terminal table and the spreadsheet."""

import csv
import io
import re
from dataclasses import replace

import pytest
from rich.cells import cell_len

import perp_ope
from perp_ope.notices import Notice
from perp_ope.report.spreadsheet import render_csv
from perp_ope.report.terminal import render_table
from perp_ope.report.text import Digits, listed, percent
from tests.support.results import AWKWARD, awkward, bandit, example


def table(result, *options):
    return render_table(result, *options).plain


def prose(result):
    return " ".join(table(result).split())


def test_rows_are_ranked_and_carry_the_results_figures():
    result = example()
    lines = {line.split()[0]: line for line in table(result).splitlines()[4:11]}
    ranked = sorted(result.policies, key=lambda row: -row.difference)
    assert list(lines) == [row.policy for row in ranked]
    for row in ranked:
        shown = [float(n) for n in re.findall(r"[-+]?\d+\.?\d*", lines[row.policy])]
        lift = 100 * row.difference / result.reference.value
        if row.verdict != "reference":
            assert shown.pop(2) == pytest.approx(lift, abs=0.05)
            expected = [row.value, row.difference, *row.simultaneous_interval]
            assert shown == pytest.approx(expected, abs=0.0005)
    assert f"Adopt {result.recommended}: it earns" in prose(result)


@pytest.mark.parametrize("width", [80, 120])
def test_the_drawn_interval_crosses_zero_only_where_the_verdict_is_open(width):
    result = bandit({"base": 0.5, "up": 0.62, "same": 0.51, "down": 0.0}, rows=2000)
    drawn = {line.split()[-1]: line for line in table(result, width, False).splitlines()[4:8]}
    assert re.search(r"\| *-*o-* +better$", drawn["better"])
    assert re.search(r"o-* *\| +worse$", drawn["worse"])
    assert "|" not in drawn["undecided"]


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: bandit({"a": 0.6, "b": 0.2}), "Keep a: every candidate earns less"),
        (lambda: bandit({"a": 0.5, "b": 0.45}), "Keep a for now.*b could be better, by at most"),
        (lambda: bandit({"a": 0.5}), "Keep a: there is no other policy"),
        (lambda: bandit({"a": 0, "b": 0}), "not enough data.*Keep a: there is not enough data"),
        (lambda: bandit({"a": 0.5}, unlogged=["z"]), "unsupported Keep a for now"),
        (lambda: bandit({"a": 0.6, "b": 0.2}, scale=-1), r"\+\d\d\.\d%.*Adopt b"),
        (lambda: bandit({"a": 0, "b": 0.5}), r"Adopt b: it earns about [\d.]+ more"),
    ],
)
def test_advice(make, advice):
    assert re.search(advice, prose(make()))


def test_a_failed_check_is_said_beside_the_advice():
    assert "check failed" not in prose(example())
    doubtful = replace(example(), warnings=(Notice("not_markov", "The past matters."),))
    assert "read the warning not_markov before you act" in prose(doubtful)
    assert "Adopt" not in prose(doubtful)
    assert "The past matters." in repr(doubtful)


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1, 1e5, 1e15])
def test_any_size_of_reward_fits_and_keeps_its_digits(scale):
    result = bandit({"production": 0.3, "a_rather_long_name_for_a_policy": 0.6}, scale=scale)
    assert max(map(cell_len, table(result).splitlines())) <= 80
    gain = re.search(r"about ([\d.,e+-]+)", prose(result))[1]
    assert float(gain.replace(",", "")) == pytest.approx(result.policies[1].difference, rel=0.01)


def test_labels_stay_text_in_the_terminal():
    shown = repr(awkward())
    assert "[bold red]x[/] :smile: \\x1b[2J\\u202e" in shown
    assert not set(shown) & {"\x1b", "\u202e"}


@pytest.mark.parametrize("delimiter", ",;")
def test_no_cell_of_the_spreadsheet_is_a_formula(delimiter):
    cells = [
        cell
        for row in csv.reader(io.StringIO(render_csv(awkward())), delimiter=delimiter)
        for cell in row
    ]
    assert "'=HYPERLINK" in "".join(cells)
    assert not [cell for cell in cells if re.match(r"[=@]|[-+]\D", cell)]


def test_the_spreadsheet_keeps_the_files_order_and_every_digit():
    rows = list(csv.DictReader(io.StringIO(render_csv(awkward()))))
    assert [row["policy"].replace("'=", "=").replace("'@", "@") for row in rows[:-1]] == AWKWARD
    assert [float(row["value"]) for row in rows] == [p.value for p in awkward().policies]
    assert [row["policy"] for row in rows if row["recommended"] == "True"] == [AWKWARD[0]]


def test_a_single_episode_shows_no_certainty():
    result = perp_ope.evaluate([{"action": "a", "reward": 1}], [{"policy": "p", "action": "a"}])
    assert "there is not enough data" in prose(result)
    assert "●" not in table(result)
    assert "0%" not in table(result)


def test_wording_of_numbers_and_lists():
    assert Digits(2).interval((0.0004, 1234.5), "+") == "+0.0004 to +1,234.50"
    assert [percent(s, "+") for s in (0, 0.0004, -0.123, 25)] == [
        "0%",
        "+0.04%",
        "-12.3%",
        "+2,500%",
    ]
    assert [listed(list("abcd"[:n])) for n in (1, 3, 4)] == ["a", "a, b and c", "a, b and 2 others"]
