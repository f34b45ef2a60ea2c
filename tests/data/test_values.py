"""Numbers, times and labels mean what their writer meant, or are refused."""

import io
import json
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from perp_ope.core.labels import Space, bin_bounds, bin_labels, match
from tests.support.samples import HEADER, codes, counted, read, refusal, spelt


def rewards(file, *texts, mark="\t", **options):
    lines = (f"{place}{mark}{text}" for place, text in enumerate(texts))
    return read(file(f"action{mark}reward", *lines), **options).sample.logging.reward_sum.tolist()


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["TRUE", "false", "Yes"], [1, 0, 1]),
        (["$1,234.50", "-$2", "$-3", "($4.25)", "5-"], [1234.5, -2, -3, -4.25, -5]),
        (["1.234,5 €", "1.234", "2,500"], [1234.5, 1234, 2.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1 234", "1\u202f234,5", "1'234", "−2"], [1234, 1234.5, 1234, -2]),
        (["12.5%", "7 %", "1E-3", "+.5"], [0.125, 0.07, 0.001, 0.5]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1.234", "2"], [1.234, 2]),
        ([" $ -   ", " $ 1,234.50 ", " $  (3.00)", "USD 2", "US$4"], [0, 1234.5, -3, 2, 4]),
        ([" -   € ", "-   1,50 €", "2,50- €", "3 EUR"], [0, -1.5, -2.5, 3]),
        (["kr 12,-", "1.200,-", "-3,- NOK", "4,50-"], [12, 1200, -3, -4.5]),
        (["Fr. 12.–", "CHF 1’234.50"], [12, 1234.5]),
        (["Rp 15.000", "Rp 1.500.000"], [15_000, 1_500_000]),
        (["￥1,200,000", "1200円"], [1_200_000, 1200]),
        (["１，２３４．５", "－２"], [1234.5, -2]),
        (["VERO", "FALSO", "ONWAAR", "ИСТИНА"], [1, 0, 0, 1]),
    ],
)
def test_numbers(file, texts, values):
    assert rewards(file, *texts) == values


@pytest.mark.parametrize(
    ("text", "mark", "point", "comma"),
    [
        ("1,234", "\t", 1234, 1.234),
        ("1.234", ";", 1.234, 1234),
        ("€1.234", ",", 1.234, 1234),
        ("R$ 1.234", ",", 1.234, 1234),
        ("15.000 ₫", ",", 15, 15_000),
    ],
)
def test_ambiguous_number_asks_for_the_flag(file, text, mark, point, comma):
    with pytest.raises(ValueError, match=r"line 3, column 'reward'.*`decimal="):
        rewards(file, "7", text, mark=mark)
    assert rewards(file, text, mark=mark, decimal=".") == [point]
    assert rewards(file, text, mark=mark, decimal=",") == [comma]


def test_decimal_mark_is_decided_by_the_whole_column(file, small_blocks):
    assert set(rewards(file, *["1.500"] * 200, "1500,0")) == {1500}
    with pytest.raises(ValueError, match="both a decimal point"):
        rewards(file, *["1.5"] * 200, "1,5")


@pytest.mark.parametrize("text", ["", "NaN", "inf", "1e999", "1e200", "NA", "1.2.3", "--1", "1_0"])
def test_not_numbers(file, text):
    assert "log.csv, line 3, column 'reward'" in refusal(file("action,reward", "a,1", f"a,{text}"))


@pytest.mark.parametrize("texts", [("$5", "€5"), ("5 SEK", "5 NOK"), ("US$5", "CA$5")])
def test_currencies_are_not_added_up(file, texts):
    with pytest.raises(ValueError, match=r"line 3, column 'reward'.*different currencies"):
        rewards(file, *texts)


@pytest.mark.parametrize(
    ("text", "words"),
    [("NULL", "--missing-rewards"), ("\\N", "--missing-rewards"), ("-", "a missing value")],
)
def test_missing_reward_is_named_as_such(file, text, words):
    assert words in refusal(file("action,reward", f"a,{text}"))


def test_column_that_looks_like_integers_for_long(file):
    log = file("action,reward", *["7,1"] * 30_000, "007,0.4")
    assert counted(log) == {(1, "", "7", "end"): [30_000, 30_000], (1, "", "007", "end"): [1, 0.4]}


def actions_in_order(file, *times, **options):
    lines = [f'1,"{time}",s,{place},0' for place, time in enumerate(times)]
    return [key[2] for key in counted(file(HEADER, *reversed(lines)), **options)]


@pytest.mark.parametrize(
    "times",
    [
        ("2024-01-31", "2024-02-01"),
        ("2024-01-01 10:00:00.25", "2024-01-01T10:00:00.3"),
        ("2024-01-01T12:00:00+05:30", "2024-01-01T07:00:00Z", "2024-01-01T03:00:00-0500"),
        ("2024-01-01 12:00:00 CET", "2024-01-01 11:30:00 UTC", "2024-01-01 07:00:00.5 EST"),
        ("12/31/2023 11:00 PM", "1/1/2024 12:30 AM", "1/1/2024 9:00 AM", "1/1/2024 1:00 PM"),
        ("31.01.2024 09:00", "01.02.2024 08:00"),
        ("2024/1/9 9:05", "2024/1/10 8:00"),
        ("Wed, 31 Jan 2024 10:00:00 GMT", "Thu, 01 Feb 2024 09:00:00 +0100"),
        ("Wed Jan 31 10:00:00 2024", "Thu Feb  1 09:00:00 2024"),
        ("January 31, 2024", "1-Feb-24"),
        ("01/02/2024 09:00", "01/02/2024 10:00", "01/03/2024 08:00"),
        ("1700000000", "1700000060.5"),
        ("1700000000000", "1700000000250"),
        ("20240131", "20240201"),
        ("2023-12", "2024-01"),
        ("45669", "45669.3958", "45670.1"),
        ("20240131T235959Z", "20240201T000001Z"),
        ("13.01.2024. 10:00", "02.02.2024. 9:00", "01.03.2024. 8:00"),
        ("13/01/2024 Sat", "02/02/2024 Fri", "01/03/2024 Fri"),
        ("13 01 2024", "02 02 2024", "01 03 2024"),
        ("31/12/23", "01/01/24", "30/01/24"),
        ("31-JAN-24 10.00.00.000000 AM", "31-JAN-24 01.00.00.000000 PM", "01-FEB-24 09.00.00 AM"),
        ("2024-01-31-10.00.00.000001", "2024-01-31-10.00.00.000002"),
        ("31.1.2024 9.05", "31.1.2024 10.00", "1.2.2024 9.00"),
        ("31JAN2024:10:00:00", "01FEB2024:09:00:00"),
        ("31/Jan/2024:10:00:00 +0100", "31/Jan/2024:09:30:00 +0000"),
        ("Jan 31, 2024 @ 10:00:00.000", "Feb 1, 2024 @ 09:00:00.000"),
        ("31/01/2024 10:00 a. m.", "31/01/2024 01:00 p. m."),
        ("2024年1月31日 10:00", "2024年2月1日 9:00"),
        ("0 days 23:00:05", "1 days 00:01:00", "10 days"),
        ("2024-01-31 10:00 IST", "2024-01-31 11:00 IST"),
        ("2024-11-03 01:50 CDT", "2024-11-03 01:10 CST"),
        ("2024-01-31 10:30 EST", "2024-01-31 10:00 CST", "2024-01-31 16:30 UTC"),
        ("2024-07-01 15:00 SGT", "2024-07-01 09:30 Europe/Paris", "2024-07-01 08:00 UTC"),
    ],
)
def test_times_give_the_order(file, times):
    assert actions_in_order(file, *times) == [str(place) for place in range(len(times))]


def test_day_and_month_that_change_the_order_ask_for_the_flag(file):
    times = "02/01/2024", "01/02/2024"
    with pytest.raises(ValueError, match="`date_order="):
        actions_in_order(file, *times)
    assert actions_in_order(file, *times, date_order="dmy") == ["0", "1"]
    assert actions_in_order(file, *times, date_order="mdy") == ["1", "0"]


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (("2024-01-01 10:00", "2024-01-01 11:00Z"), "no time zone"),
        (("2024-01-01T11:00+01:00", "2024-01-01T10:00Z"), "same time twice"),
        (("2024-01-01", "2024-02-30"), "line 2, column 'step'"),
        (("2024-01-01", "Monday"), "line 2, column 'step'"),
        (("13/01/2024", "01/14/2024"), "column 'step'"),
        (("1", "1.5"), "neither a step number"),
        (("2024-01-31", "2024-31-01"), "line 2, column 'step'"),
        (("010224 10:00", "020124 10:00"), "neither a step number"),
        (("23:50", "00:10"), "line 2, column 'step': '00:10' has no date.*`step=''`"),
        (("11:50:00 PM", "12:10:00 AM"), "has no date"),
        (("2024-01-31 10:00 CST", "2024-01-31 03:00 UTC"), "line 3.*several zones.*in UTC"),
        (("2024-01-31 10:00 IST", "2024-01-31 03:00 EST"), "line 3.*several zones"),
        (("2024-01-31 10:00 UTC", "2024-01-31 11:00 Mars/Olympus"), "line 2.*zone that is not"),
    ],
)
def test_bad_times(file, times, cause):
    with pytest.raises(ValueError, match=cause):
        actions_in_order(file, *times)


def test_years_of_two_digits_that_may_come_first_ask_for_the_flag(file):
    times = "24/01/31 10:00", "24/02/01 09:00"
    with pytest.raises(ValueError, match="`date_order='ymd'`"):
        actions_in_order(file, *times)
    assert actions_in_order(file, *times, date_order="ymd") == ["0", "1"]
    assert actions_in_order(file, *times, date_order="dmy") == ["1", "0"]


def test_shared_zone_name_is_judged_by_the_whole_log(file, small_blocks):
    central = [f"{episode},2024-01-31 10:00 CST,s,a,0" for episode in range(50)]
    universal = "0,2024-01-31T03:00:00Z,s,b,0"
    assert "several zones" in refusal(file(HEADER, *central, universal))
    assert "several zones" in refusal([file(HEADER, *central), file(HEADER, universal, name="b")])
    settled = counted(file(HEADER, *central, "0,2024-01-31 10:30 EST,s,b,0"))
    assert settled[1, "s", "b", "s"] == [1, 0]


def test_stored_times_of_day_are_refused():
    steps = [datetime(2024, 1, 1, hour).time() for hour in (23, 0)]
    log = pa.table({"episode": [1, 1], "step": steps, "action": ["a", "b"], "reward": [0, 0]})
    assert "row 1, column 'step': '23:00:00' has no date" in refusal(log)
    assert [key[2] for key in counted(log, step="")] == ["a", "b"]


def test_times_as_objects():
    noon = datetime(2024, 1, 1, 12, tzinfo=timezone(timedelta(hours=5)))
    rows = [
        {"episode": 1, "step": datetime(2024, 1, 1, 8, tzinfo=UTC), "action": "b", "reward": 0},
        {"episode": 1, "step": noon, "action": "a", "reward": 0},
    ]
    frame = pd.DataFrame(rows)
    for log in (rows, frame, frame.assign(step=pd.to_datetime(frame["step"], utc=True))):
        assert [key[2] for key in counted(log)] == ["a", "b"]
        assert read(log).first_step is None


def test_id_that_went_through_a_float_is_refused():
    frame = pd.DataFrame({"episode": [1e18], "action": "a", "reward": 0})
    assert "lost its last digits" in refusal(frame)


def test_match():
    known = ["Busy", "7", "007", "ab", "AB"]
    assert match(["busy", "7.0", "07", "ab", "Ab"], known) == [0, 1, None, 3, None]


def test_labels_are_matched_between_logs_and_kept_apart_within_one():
    def log(*states):
        return [{"state": state, "action": np.float32(0.1), "reward": 0} for state in states]

    found = read(log("Busy", 1, "x", "X"), log("busy", "1.0", "x", "new"))
    assert found.space == Space(("state",), (("1",), ("Busy",), ("X",), ("new",), ("x",)), ("0.1",))
    assert {key[1] for key in spelt(found.sample.reference, found.space)} == {
        "1",
        "Busy",
        "x",
        "new",
    }
    assert codes(found) == ["one_step", "similar_labels"]
    assert "'X' and 'x'" in found.notices[1].message


def test_bins_hold_their_lower_edge():
    rows = [{"price": price, "action": "a", "reward": 1} for price in (-5, 3.9, 4, 7.5, "8")]
    found = read(rows, state="price", bin="Price=4,8")
    assert found.space.states == (("[-inf, 4)",), ("[4, 8)",), ("[8, inf)",))
    assert found.sample.logging.count.tolist() == [2, 2, 1]
    assert read(rows, state="price", bin={"price": [-np.inf, 4, 8, np.inf]}).space == found.space
    assert found.space.bin_tops == {"price": {"[-inf, 4)": 3.9, "[4, 8)": 7.5, "[8, inf)": 8}}
    assert bin_bounds(bin_labels([1e-7, 0.1 + 0.2])[1]) == (1e-7, 0.1 + 0.2)


def rows_paying(*rewards):
    return [{"action": "a", "reward": reward} for reward in rewards]


@pytest.mark.parametrize(
    "log",
    [
        rows_paying(1.234, 2),
        rows_paying(Decimal("1.234"), Decimal(2)),
        pa.Table.from_pylist(rows_paying(Decimal("1.234"), Decimal("2.000"))),
        json.dumps(rows_paying(1.234, 2)),
        "\n".join(map(json.dumps, rows_paying(1.234, 2))),
        rows_paying("1,234", 2.0),
    ],
    ids=["Python", "Decimal", "Arrow decimal", "JSON", "JSON Lines", "beside text"],
)
def test_a_decimal_comma_does_not_apply_to_stored_numbers(log):
    found = counted(io.StringIO(log) if isinstance(log, str) else log, decimal=",")
    assert list(found.values()) == [[2, pytest.approx(3.234)]]


@pytest.mark.parametrize("stored", [1.5, 1.234])
def test_stored_fractions_say_nothing_of_the_text_beside_them(stored):
    assert "--decimal" in refusal(rows_paying(stored, "1,234"))
    found = counted(rows_paying(stored, "1,234"), decimal=",")
    assert list(found.values()) == [[2, pytest.approx(stored + 1.234)]]
    assert "one way" in refusal(rows_paying(stored, "1.234", "0,5"))


def test_a_decimal_zero_is_the_label_zero():
    actions = pa.array([Decimal(0), Decimal(1)], pa.decimal128(38, 8))
    table = pa.table({"action": actions, "reward": [1, 1]})
    for log in (table, table.to_pandas()):
        assert read(log).space.actions == ("0", "1")


def test_binary_ids_are_not_trimmed():
    ids = [b"\x01 ", b"\x01\n", b"\x01", b" \xff", b"\xff", b"text", b"text "]
    log = pa.table({"episode": ids, "action": ["a"] * 7, "reward": [1] * 7})
    assert read(log).sample.logging.episodes == 6


def test_the_30th_of_february_is_no_day():
    log = {"episode": [1, 1], "step": [20240230, 20240302], "action": ["a"] * 2, "reward": [1, 1]}
    assert "20240230" in refusal(log)
