"""The scorecard and the long form, in every place that shows them."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import perp_ope
from perp_ope.cli import app
from perp_ope.report.scorecard import Scoreboard
from perp_ope.report.spreadsheet import render_csv
from perp_ope.report.summary import Summary
from perp_ope.report.terminal import render_table
from tests.support.metrics import ab_log, named
from tests.support.results import AWKWARD, campaign


def words(result):
    return " ".join(render_table(result).plain.split())


def test_segments_that_differ_are_told_by_their_gains_though_lifts_rank_them_otherwise():
    log = pd.DataFrame(
        {
            "keen": [0, 0, 1, 1],
            "action": ["A", "B", "A", "B"],
            "reward": [100, 400, 3000, 5000],
            "users": 10_000,
        }
    )
    said = words(perp_ope.evaluate(log, reference="A", trials="users", segment="keen"))
    assert re.search(r"gain is \+0\.030* where keen is 0 and \+0\.20* where keen is 1", said)


def test_a_column_is_in_percent_only_if_all_its_segments_can_be():
    def shown(least):
        sums = {"reward": [least, 400, 3000, 5000], "users": 10_000}
        log = pd.DataFrame({"keen": [0, 0, 1, 1], "action": ["A", "B", "A", "B"], **sums})
        result = perp_ope.evaluate(log, reference="A", trials="users", segment="keen")
        ((_, board),) = Scoreboard(Summary(result)).segments(1)
        return ["%" in tile.figure for tile in board.columns[0].tiles]

    assert (shown(100), shown(0)) == ([True, True], [False, False])


def test_the_summary_says_why_higher_earners_were_passed_over():
    result = campaign()
    needed = next(g for g in result.guardrails if g.policy == "push_loyal").episodes_needed
    said = words(result)
    assert "Adopt coupon_then_mail" in said
    assert "push_all earns more (+52.3%), but breaks a guardrail: unsubscribed moves by" in said
    assert f"About {needed:,} more episodes would pass it" in said
    assert "mail_all earns" not in said
    assert "differs by device" in said
    assert "No effect is shown to differ by country" in said
    assert max(map(len, render_table(result).plain.split("\n"))) <= 80


@pytest.mark.parametrize(
    ("rule", "advice"),
    [
        ("visits<=-0.1", "Keep A: every candidate that clearly earns more breaks a guardrail."),
        ("quit<=0.001", "Keep A for now: no candidate that clearly earns more has yet passed"),
        ("quit<=0.02", "It keeps every guardrail."),
    ],
)
def test_the_advice_names_the_guardrail_as_the_reason(rule, advice):
    assert advice in words(perp_ope.evaluate(ab_log(10_000), reference="A", guardrail=rule))


def test_the_long_form_has_a_row_for_each_segment_metric_and_policy():
    result = campaign()
    frame = result.to_frame()
    assert len(frame) == (1 + 5 + 2) * 7 * 8
    assert not frame.duplicated(["segment_column", "segment", "metric", "policy"]).any()
    row = frame.query("segment == 'DE' and metric == 'basket' and policy == 'mail_all'").iloc[0]
    own = named(named(result.segments[0].metrics, "basket").policies, "mail_all")
    assert (row.difference, row.lift_low) == (own.difference, own.lift_interval[0])
    whole = frame[frame.segment_column.isna() & (frame.policy == "push_all")]
    statuses = whole.set_index("metric").guardrail.dropna().to_dict()
    assert statuses == named(result.policies, "push_all").guardrails
    sheet = pd.read_csv(io.StringIO(render_csv(result)))
    np.testing.assert_allclose(sheet.lift_high, frame.lift_high)
    assert set(sheet.policy[sheet.recommended]) == {result.recommended}


def test_names_stay_text_in_the_page_the_terminal_and_the_sheet():
    log = ab_log(3_000).assign(kind=np.resize(AWKWARD, 3_000))
    log = log.rename(columns={"quit": AWKWARD[1], "spend": "@SUM(1)", "kind": AWKWARD[0]})
    options = {"metric": "@SUM(1)", "guardrail": f"{AWKWARD[1]}<=1%", "segment": AWKWARD[0]}
    result = perp_ope.evaluate(log, reference="A", **options)
    for page in result.to_html(), result._repr_html_():
        assert 'class="board"' in page
        assert "Gains against" in page
        assert not any(tag in page for tag in ("<script", "<img"))
    assert "\x1b" not in repr(result)
    cells = pd.read_csv(io.StringIO(render_csv(result)))[["segment", "metric"]].stack().dropna()
    assert not cells.str.match("[=@]").any()


def test_the_command_line_takes_every_option(tmp_path):
    ab_log(3_000).to_csv(log := tmp_path / "log.csv", index=False)
    flags = "--reference A --metric spend --metric r=spend/reward --guardrail quit<=+0.05 "
    flags += "--segment country --cap 0.99 --sequential 5000 --format json"
    done = CliRunner().invoke(app, ["evaluate", str(log), *flags.split()])
    found = json.loads(done.stdout)
    assert [metric["name"] for metric in found["metrics"]] == ["spend", "r", "quit"]
    assert found["policies"][1]["guardrails"] == {"quit": "passed"}
    assert sum(segment["episodes"] for segment in found["segments"]) == 3_000
    assert found["segments"][0]["policies"][1].keys() == found["policies"][1].keys()
