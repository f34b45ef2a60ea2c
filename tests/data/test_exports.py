"""What real programs export is read as it was meant, or refused with its cause."""

import gzip
import io
import json
import pickle
import re
import shlex
import zipfile
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import perp_ope
from perp_ope import Limits
from perp_ope.core.labels import match
from perp_ope.data.opening import open_logs
from perp_ope.data.sources import NamedFile, open_table
from perp_ope.data.tables.numerals import numbers
from perp_ope.data.tables.table import Reading
from perp_ope.errors import InputError, LimitError
from perp_ope.options.reading import Dialect, ReadOptions
from perp_ope.policies.rules import read_rules
from tests.support.paths import ROOT
from tests.support.samples import HEADER, as_text, counted, expected, random_rows, read, refusal

EXPORTS = ROOT / "tests" / "fixtures" / "exports"
CASES = json.loads((EXPORTS / "expected.json").read_text())
REFUSED = {"rounded_ids", "error_cells", "hidden_sheet", "formulas", "total_row"}
ROWS = random_rows(0)


def values(arguments):
    logs, *flags = (shlex.split(part) for part in arguments.split(" --"))
    result = perp_ope.evaluate(logs, **dict(flags))
    return [policy["value"] for policy in result.to_dict()["policies"]]


@pytest.mark.parametrize("name", CASES)
def test_exported_file(name, monkeypatch):
    monkeypatch.chdir(EXPORTS)
    case = CASES[name]
    if name in REFUSED:
        with pytest.raises(InputError, match=case["or_refused_naming"]):
            values(case["arguments"])
    else:
        assert values(case["arguments"]) == pytest.approx(values(case["same_as"]), rel=1e-12)


def earned(logs, **options):
    return sum(entry[1] for entry in counted(logs, **options).values())


def in_order(logs, **options):
    return "".join(key[2] for key in counted(logs, **options))


def files(file, header, *parts):
    return [file(header, *lines, name=f"{index}.csv") for index, lines in enumerate(parts)]


@pytest.mark.parametrize("turn", [list, lambda names: names[::-1]])
class TestConventionsBelongToTheLog:
    def test_decimal_mark(self, file, turn):
        logs = files(file, "action\treward", ["a\t0,5"], ["a\t1.250"], ["a\t2,000"])
        assert earned(turn(logs)) == 1252.5

    def test_a_mark_is_not_borrowed_from_another_kind_of_file(self, file, turn):
        logs = [file("action;reward", "a;0,5"), file("action,reward", "a,1.250", name="b.csv")]
        assert "--decimal" in refusal(turn(logs))

    def test_files_that_each_prove_their_mark(self, file, turn):
        logs = files(file, "action\treward", ["a\t0,5"], ["a\t0.25"], ["a\t1.000"])
        assert earned(turn(logs[:2])) == 0.75
        assert "--decimal" in refusal(turn(logs))

    def test_currency(self, file, turn):
        logs = turn(files(file, "action,reward", ["a,$5"], ["a,¥500"]))
        assert "different currencies" in refusal(logs)
        assert "different currencies" in refusal(*logs)
        logs = files(file, "action,reward", ["a,$5"], ["a,5 USD"], ["a,5 CAD"])
        assert earned(turn(logs[:2])) == 10
        assert "different currencies" in refusal(turn(logs))

    def test_date_order(self, file, turn):
        unsure = ["1,02/01/2024,s,b,0", "1,01/02/2024,s,a,0"]
        assert in_order(turn(files(file, HEADER, unsure, ["1,03/13/2024,s,c,0"]))) == "abc"
        assert in_order(turn(files(file, HEADER, unsure, ["1,13/03/2024,s,c,0"]))) == "bac"

    def test_daily_files_with_short_years(self, file, turn):
        logs = files(file, HEADER, ["1,24/01/31,s,a,0"], ["1,24/02/01,s,b,0"])
        assert "--date-order ymd" in refusal(turn(logs))

    @pytest.mark.parametrize(
        "steps",
        [
            ("2024-01-31 10:30 EST", "2024-01-31 10:00 CST"),
            (2 * 10**9, 10**10),
            (8 * 10**12, 10**13),
            (3 * 10**9, 2 * 10**11),
            (1_700_000_000_000, 1_700_000_001),
            (45669, 45669.5),
        ],
    )
    def test_clock(self, file, turn, steps):
        logs = files(file, HEADER, [f"1,{steps[0]},s,a,0"], [f"1,{steps[1]},s,b,0"])
        assert in_order(turn(logs)) == "ab"

    @pytest.mark.parametrize("spelt", ["100000.0", "100000.000000000", "1e+05", "1.0E5"])
    def test_ids(self, file, turn, spelt):
        logs = files(file, HEADER, ["100000,1,s,a,0"], [f"{spelt},2,s,b,0"])
        assert in_order(turn(logs)) == "ab"


@pytest.mark.parametrize("count", [2, 40])
def test_a_file_that_is_sent_to_an_executor_keeps_the_conventions(file, count):
    parts = [["a\t0,5 €"], *([f"a\t{index} €"] for index in range(count)), ["a\t1.250"], ["a\t$1"]]
    named = [(name, NamedFile(Path(name), name)) for name in files(file, "action\treward", *parts)]
    *_, unsure, dollars = map(pickle.loads, map(pickle.dumps, open_logs([named], ReadOptions())[1]))
    assert numbers(next(unsure.blocks([1])).parse(), 1).tolist() == [1250]
    with pytest.raises(InputError, match="different currencies"):
        numbers(next(dollars.blocks([1])).parse(), 1)


def test_ids_that_only_look_like_floats_stay_apart(file):
    ids = ["1", "1.000", "01.0", "1.10", "1.1", "1e0", "a.0", "a"]
    log = file("episode,action,reward", *(f"{text},a,1" for text in ids))
    assert read(log).sample.logging.episodes == len(ids)


@pytest.mark.parametrize("text", ["1.2345678901234568E17", "1e+18", "9007199254740994.0", "#N/A"])
def test_ids_that_several_may_share_are_refused(file, text):
    assert "line 3, column 'episode'" in refusal(file(HEADER, "1,1,s,a,1", f"{text},1,s,a,1"))


def test_clusters_and_flags_that_were_written_as_floats(file):
    log = file("episode,action,reward,u,done", "1,a,1,1,0.000000000", "1,a,1,1.0,1.000000000")
    assert read(log, cluster="u").sample.logging.episodes == 1


def put_parts(folder, *keys):
    for index, key in enumerate(keys):
        (folder / key).mkdir(parents=True, exist_ok=True)
        (folder / key / f"{index}.csv").write_text(f"episode,action,reward\n{index},a,{index}\n")
    return sorted(folder.rglob("*.csv"))


def test_listed_parts_are_read_as_their_glob_is(tmp_path):
    listed = put_parts(tmp_path / "step=5000", "state=a", "state=b")
    (marker := tmp_path / "_committed_17").write_text('{"added": []}')
    assert counted([*listed, marker]) == {
        (1, "a", "a", "end"): [1, 0],
        (1, "b", "a", "end"): [1, 1],
    }
    assert read(listed[0]).space.state_columns == ()
    assert read(listed[0], state="state").space.states == (("a",),)


def test_listed_parts_of_a_table_that_keeps_earlier_versions(tmp_path, monkeypatch):
    listed = put_parts(tmp_path, "data", "data")
    (tmp_path / "_delta_log").mkdir()
    monkeypatch.chdir(tmp_path / "data")
    assert "Delta format" in refusal([path.name for path in listed])


@pytest.mark.parametrize("last", ["Total,,{}", "Grand Total,a,{}", ",Summe,{}"])
@pytest.mark.parametrize("large", [False, True])
def test_a_row_of_totals_is_no_decision(file, last, large, request):
    if large:
        request.getfixturevalue("small_blocks")
    lines = ["day,action,reward", *(f"Monday,a,{reward}" for reward in range(100))]
    assert re.search("line 102.*total", refusal(file(*lines, last.format(4950))))
    assert earned(file(*lines, "Monday,a,4950")) == 9900


def test_an_action_may_be_called_total(file):
    assert earned(file("action,reward", "total,1", "part,1", "total,2")) == 4


@pytest.mark.parametrize(
    ("states", "labels"),
    [
        (pd.period_range("2024-01", periods=2, freq="M"), ["2024-01", "2024-02"]),
        (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
        (np.array([0.7, 2], np.float16), ["0.7", "2"]),
        ([Decimal("14.500"), Decimal("100.000")], ["14.5", "100"]),
    ],
)
def test_typed_labels(tmp_path, states, labels):
    frame = pd.DataFrame({"state": states, "action": "a", "reward": 1})
    frame.to_parquet(tmp_path / "log")
    frame.to_feather(tmp_path / "log.arrow")
    for log in (frame, pa.table(frame), tmp_path / "log", tmp_path / "log.arrow"):
        assert [state for (state,) in read(log).space.states] == labels


def test_a_fraction_matches_itself_with_more_zeros_unless_both_occur():
    assert match(["14.50", "9.99"], ["9.990000", "14.5"]) == [1, 0]
    assert match(["1.1", "1.10"], ["1.1"]) == [0, None]
    assert match(["1.100"], ["1.1", "1.10"]) == [None]


@pytest.mark.parametrize("kind", [pa.decimal32(6, 3), pa.decimal64(12, 9), pa.decimal256(50, 20)])
def test_decimals_of_every_width(kind):
    rewards = pa.array([Decimal("1.234"), Decimal(0), Decimal(-20)], kind)
    assert earned(pa.table({"action": ["a"] * 3, "reward": rewards})) == pytest.approx(-18.766)


def test_a_json_nan_is_blank(file):
    assert "'state': it is blank" in refusal(file('{"state": NaN, "action": "a", "reward": 1}'))


def test_stored_numbers_and_text_in_different_blocks(file, small_blocks):
    rows = [{"action": "a", "reward": reward} for reward in [1.125] * 40 + ["0,5"]]
    assert earned(file(*map(json.dumps, rows))) == 45.5


def test_readers_that_give_tables(tmp_path):
    pq.write_table(pa.Table.from_pylist(ROWS), path := tmp_path / "log.parquet")
    options = {"chunksize": 7, "dtype": str, "keep_default_na": False}
    for log in (
        pd.read_csv(io.StringIO(as_text(ROWS)), **options),
        pq.ParquetFile(path),
        pq.ParquetFile(path).iter_batches(7),
        pq.ParquetDataset(path),
        pyarrow.dataset.dataset(path),
    ):
        assert counted(log) == expected(ROWS)


def workbook(path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_durations_as_steps(tmp_path):
    spans = timedelta(days=2), timedelta(hours=10), timedelta(seconds=90), timedelta(0)
    rows = [[1, span, "s", action, 0] for span, action in zip(spans, "dcba", strict=True)]
    assert in_order(workbook(tmp_path / "log.xlsx", HEADER.split(","), *rows)) == "abcd"
    assert in_order([dict(zip(HEADER.split(","), row, strict=True)) for row in rows]) == "abcd"


def test_wide_integers_from_polars(tmp_path):
    frame = pl.DataFrame(ROWS).cast({"episode": pl.Int128, "step": pl.Int128})
    frame.with_columns(unused=pl.col("episode") * -1).write_parquet(tmp_path / "log.parquet")
    assert counted(tmp_path / "log.parquet") == expected(ROWS)


def test_a_long_quoted_field_names_the_limit(file, small_blocks):
    log = file("action,reward,note", 'a,1,"' + "a line\n" * 500 + '"')
    with pytest.raises(LimitError, match=r"line 2.*`line_bytes`"):
        read(log, limits=Limits(line_bytes=1000))
    assert earned(log) == 1


def first_chunk(path, column, **reading):
    reading = Reading(Dialect(), Limits(), **reading)
    return next(open_table("log", NamedFile(Path(path), "log"), reading).blocks([column])).parse()


@pytest.mark.parametrize("cell", ["#REF!", "#DIV/0!", "#N/A", "=1+1"])
class TestCellsWithNoValue:
    @pytest.mark.parametrize("columns", [[0], [1], [2], [3], [0, 1, 2, 3]])
    def test_in_policies(self, tmp_path, cell, columns):
        row = [cell if index in columns else good for index, good in enumerate(["p", "s", "a", 1])]
        header = ["policy", "state", "action", "probability"]
        path = workbook(tmp_path / "p.xlsx", header, ["q", "*", "a", 1], row)
        with pytest.raises(InputError, match=rf"row 3.*{re.escape(cell)}"):
            read_rules(path)

    def test_is_never_a_missing_reward(self, tmp_path, file, cell):
        book = workbook(tmp_path / "log.xlsx", ["action", "reward"], ["a", None], ["a", cell])
        for log in (book, file("action,reward", "a,", f"a,{cell}")):
            with pytest.raises(InputError, match=rf" 3, column 'reward'.*{re.escape(cell)}"):
                numbers(first_chunk(log, 1), 1, np.nan)

    def test_in_an_unused_column(self, tmp_path, cell):
        assert earned(workbook(tmp_path / "a.xlsx", ["action", "reward", "x"], ["a", 2, cell])) == 2


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(old, data) for data in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, re.sub(old, new, data))
    return path


def test_formulas_that_were_calculated(tmp_path):
    path = workbook(tmp_path / "log.xlsx", ["action", "reward"], ["a", "=0"], ["a", "=3"])
    assert earned(rewritten(path, rb"<f>(.)</f><v ?/>", rb"<f>\1</f><v>\1</v>")) == 3
    rewritten(path, rb"<v>3</v>", b"<v>0</v>")
    assert "never been calculated" in refusal(path)
    assert earned(rewritten(path, b' fullCalcOnLoad="1"', b"")) == 0


def test_an_error_cell_that_cannot_be_placed(tmp_path):
    path = workbook(tmp_path / "log.xlsx", ["action", "reward"], ["#N/A", "#N/A"], ["a", 1])
    assert "blank or an error value" in refusal(rewritten(path, rb' r="[A-Z]\d"', b""))


def test_an_old_workbook_has_its_blanks_refused_only_if_it_has_an_error_cell():
    blank, failed = (first_chunk(EXPORTS / name, 1) for name in ("blank.xls", "error.xls"))
    np.testing.assert_equal(numbers(blank, 1, np.nan), [1, 2, np.nan])
    with pytest.raises(InputError, match=r"row 4.*blank or an error value"):
        numbers(failed, 1, np.nan)


def test_a_long_text_that_is_stored_once_is_not_copied_past_memory():
    actions = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int8), ["x" * 100_000])
    with pytest.raises(LimitError, match=r"column 'action'.*`memory_limit`"):
        read(pa.table({"action": actions, "reward": np.ones(100_000)}))


def test_words_for_a_missing_number(file):
    chunk = first_chunk(file("action,reward", "a,NA", "a,", "a,null", "a,$2"), 1)
    np.testing.assert_equal(numbers(chunk, 1, np.nan), [np.nan, np.nan, np.nan, 2])
    with pytest.raises(InputError, match="missing value"):
        numbers(chunk, 1, 1.0)


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = openpyxl.load_workbook(
        path := workbook(tmp_path / "a.xlsx", ["action", "reward"], ["a", 1])
    )
    old = book.copy_worksheet(book.active)
    old.title, old.sheet_state, old["B2"] = "old", "hidden", 5
    book.save(path)
    assert (earned(path), earned(path, sheet="old")) == (1, 5)


@pytest.mark.parametrize(
    ("cell", "limit"),
    [("NTQ1", "`columns`"), ("XFD5000", "`columns`"), ("NTP1048576", "`memory_limit`")],
)
def test_a_stray_cell_is_refused_before_its_rectangle_is_allocated(tmp_path, cell, limit):
    book = openpyxl.load_workbook(
        path := workbook(tmp_path / "a.xlsx", ["action", "reward"], ["a", 1])
    )
    book.active[cell].number_format = "0.0"
    book.save(path)
    assert earned(path) == 1
    book.active[cell] = "x"
    book.save(path)
    with pytest.raises(LimitError, match=limit):
        read(path)


def test_what_unpacks_past_memory_is_refused(file):
    with pytest.raises(LimitError, match="Unpack it first, or raise `memory_limit`"):
        first_chunk(file(gzip.compress(b"PAR1" + bytes(10**6))), 0, memory=10**6)


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_list_is_read_in_pieces(file, small_blocks, indent):
    rows = [row | {"note": {"text": "},{", "more": [{}, {}]}} for row in ROWS]
    text = json.dumps(rows, indent=indent)
    assert counted(file("# exported", text), limits=Limits(line_bytes=600)) == expected(ROWS)
    with pytest.raises(LimitError, match="`rows`"):  # Before the damage at its end is reached.
        read(file(text[:-30]), limits=Limits(rows=10))
    for damaged in (text[:-30], text[:-1], text + "[]", text.replace("},", "}", 9)):
        assert "not valid JSON" in refusal(file(damaged))
    assert "row 2 is not a JSON object" in refusal(file('[{"action": "a", "reward": 1}, 7]'))
    assert "no rows" in refusal(file("[ ]"))


@pytest.mark.parametrize("title", ["// by the export job", "Export of 1 March\n"])
def test_json_lines_under_a_title(file, title):
    assert counted(file(title, *map(json.dumps, ROWS))) == expected(ROWS)
