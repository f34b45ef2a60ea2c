"""Every ordinary way to save a log gives the counts of the clean rows."""

import bz2
import csv
import gzip
import io
import json
import lzma
import struct
import sys
import unicodedata
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from perp_ope.data.sources import NamedFile, peek_columns, read_table
from perp_ope.errors import InputError
from perp_ope.options.reading import Dialect
from perp_ope.policies.rules import read_rules
from tests.support.samples import (
    HEADER,
    as_text,
    codes,
    counted,
    expected,
    random_rows,
    read,
    refusal,
)

ROWS = random_rows(0)


def in_random_dialect(rows, rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    mark, end = pick(",", ";", "\t", "|"), pick("\n", "\r\n", "\r")
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    form = "NFC" if encoding == "cp1252" else pick("NFC", "NFD")
    money = pick("{}", "{:.2f}", "{:,.2f}", "{:,.2f} €", "{:.0%}", "{:e}")
    marks = str.maketrans(".,", pick(".,", ",."))
    step, pad = pick("{}", "{}.0", "2024-03-0{}T10:00:00Z", "0{}/25/2024"), pick("", " ")
    heading, spare, index = pick(str, str.upper, " {} ".format), pick(0, 2), pick(0, 1)
    order = rng.permutation(5)
    table = [[heading(name) for name in rows[0]]] + [
        [
            pad + row["episode"],
            step.format(row["step"]),
            unicodedata.normalize(form, row["state"]) + pad,
            row["action"],
            money.format(row["reward"]).translate(marks),
        ]
        for row in pick(rows, list(rng.permutation(rows)))
    ]
    text = io.StringIO()
    text.write(pick("", f"sep={mark}{end}") + pick("", f"Export, week 3{end}{end}"))
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    for number, cells in enumerate(table):
        line = io.StringIO()
        csv.writer(line, delimiter=mark, quoting=quoting).writerow(
            [number or ""] * index + [cells[i] for i in order] + [""] * spare
        )
        text.write(line.getvalue()[:-2] + end)
        if rng.random() < 0.02:
            text.write(pick("", mark * 4, "  ") + end)
    data = pick(str, lambda text: text.removesuffix(end))(text.getvalue()).encode(encoding)
    return pick(bytes, gzip.compress)(data)


@pytest.mark.parametrize("seed", range(120))
def test_random_dialects(seed, file, request):
    if seed % 4 == 0:
        request.getfixturevalue("small_blocks")
    rows = random_rows(seed)
    assert counted(file(in_random_dialect(rows, np.random.default_rng(seed)))) == expected(rows)


def test_csv_spectrum(public_data):
    cases = sorted((public_data / "csv_spectrum" / "csvs").glob("*.csv"))
    assert cases
    for case in cases:
        table = read_table(case)
        cells = zip(*map(table.text, table.columns), strict=True)
        wanted = json.loads((case.parent.parent / "json" / f"{case.stem}.json").read_bytes())
        assert [dict(zip(table.columns, row, strict=True)) for row in cells] == wanted


@pytest.mark.parametrize(
    "make",
    [
        list,
        iter,
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        pa.Table.from_pylist,
        lambda rows: pd.DataFrame(rows, dtype=object),
        lambda rows: pd.DataFrame(rows).astype("category"),
        lambda rows: pd.DataFrame(rows).convert_dtypes(),
        lambda rows: pd.DataFrame(rows).astype({"episode": "int64", "step": float}),
        lambda rows: pd.DataFrame(rows).set_index(["episode", "step"]),
        lambda rows: pl.DataFrame(rows).cast({"state": pl.Categorical, "reward": pl.Decimal(9, 2)}),
        lambda rows: pl.DataFrame(rows).cast({"episode": pl.Int128}),
        lambda rows: pl.DataFrame(rows).with_columns(ignored=pl.Series([object()] * len(rows))),
        lambda rows: [row | {"ignored": {"nested": [1]}} for row in rows],
        lambda rows: [rows[:7], pd.DataFrame(rows[7:])],
        lambda rows: io.StringIO(as_text(rows)),
    ],
)
def test_tables_in_memory(make):
    assert counted(make(ROWS)) == expected(ROWS)


def test_standard_input(monkeypatch):
    data = gzip.compress(as_text(ROWS).encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert counted("-") == expected(ROWS)


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/", "")
        archive.writestr("export/log.csv", data)
        archive.writestr("__MACOSX/export/._log.csv", "\0")
    return file.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        zipped,
        lzma.compress,
        lambda data: bz2.compress(data, 1),
        lambda data: pa.compress(data, "zstd", asbytes=True),
    ],
)
def test_compressed_text(file, small_blocks, pack):
    data = pack(as_text(ROWS).encode())
    assert counted(file(data)) == expected(ROWS)
    assert refusal(file(data[:-20])).startswith("log.csv")


def test_json_keys_inside_objects_are_named_by_their_paths(file):
    events = [
        {"episode": row["episode"], "step": row["step"], "event": {"was": row, "tags": []}}
        for row in ROWS
    ]
    roles = {role: f"event.was.{role}" for role in ("state", "action", "reward")}
    assert counted(file(*map(json.dumps, events)), **roles) == expected(ROWS)
    events[3]["event"] = None
    assert "line 4, column 'event.was.action'" in refusal(file(*map(json.dumps, events)), **roles)


def test_json_keeps_long_ids_exact(file):
    rows = [row | {"episode": int(row["episode"]) * 1000} for row in ROWS]
    assert counted(file(*map(json.dumps, rows))) == expected(ROWS)
    assert counted(file(json.dumps(rows, indent=1))) == expected(ROWS)


def test_json_key_that_comes_late_is_not_ignored(file, small_blocks):
    rows = [*ROWS[:-1], ROWS[-1] | {"done": False}]
    assert f"line {len(rows)}: the key 'done'" in refusal(file(*map(json.dumps, rows)))


def test_parquet_file_folder_and_glob(tmp_path):
    frame = pd.DataFrame(ROWS)
    frame.to_parquet(tmp_path / "log[1].parquet")
    frame.to_parquet(tmp_path / "parts", partition_cols=["action"])
    (tmp_path / "parts" / "_SUCCESS").write_text("{}")
    for source in ("log[1].parquet", "parts", "parts/*/*.parquet"):
        assert counted(str(tmp_path / source)) == expected(ROWS)


def put(file, action):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(f"action,reward\n{action},1\n")


@pytest.mark.parametrize("pattern", ["", "**/*.csv"])
def test_a_folder_is_read_whole_without_its_unfinished_parts(tmp_path, pattern):
    folder = tmp_path / "export[1]"
    put(folder / "a.csv", "top")
    put(folder / "_day=1" / "a.csv", "keyed")
    put(folder / "_temporary" / "0" / "a.csv", "unfinished")
    put(tmp_path / "export1" / "a.csv", "matched by the brackets")
    put(tmp_path / "elsewhere" / "a.csv", "linked")
    (folder / "link").symlink_to(tmp_path / "elsewhere")
    if not pattern:
        (folder / "latest").symlink_to(folder / "_day=1")
        (tmp_path / "elsewhere" / "up").symlink_to(tmp_path)
    assert {key[2] for key in counted(folder / pattern)} == {"top", "keyed", "linked"}


@pytest.mark.parametrize("pattern", ["", "data/*.csv"])
@pytest.mark.parametrize("mark", ["_delta_log/0.json", ".hoodie/a", "metadata/v1.metadata.json"])
def test_a_table_that_keeps_its_earlier_versions_is_refused(tmp_path, mark, pattern):
    put(tmp_path / "data" / "a.csv", "superseded")
    put(tmp_path / mark, "")
    assert "since changed or deleted" in refusal(tmp_path / pattern)


def test_a_parquet_page_that_fails_its_checksum_is_refused(tmp_path):
    file, plainly = tmp_path / "log.parquet", {"compression": None, "write_statistics": False}
    frame = pd.DataFrame({"action": ["a"], "reward": [1.5]})
    frame.to_parquet(file, write_page_checksum=True, **plainly)
    file.write_bytes(file.read_bytes().replace(*(struct.pack("<d", x) for x in (1.5, 9.5))))
    assert "damaged" in refusal(file)


def test_a_far_time_in_an_old_parquet_file_does_not_wrap_round(tmp_path):
    times = pa.array([datetime(2020, 1, 1), datetime(9999, 12, 31)])
    table = pa.table({"episode": [1, 1], "step": times, "action": ["a", "b"], "reward": [1, 1]})
    file = tmp_path / "log.parquet"
    pq.write_table(table, file, use_deprecated_int96_timestamps=True, store_schema=False)
    assert "between 1678 and 2261" in refusal(file)


def test_folders_of_text_files_are_columns_too(tmp_path):
    for (step, action), rows in pd.DataFrame(ROWS).groupby(["step", "action"]):
        folder = tmp_path / f"step=2024-03-0{step} 10:00 CST" / f"action={action}"
        folder.mkdir(parents=True)
        rows.drop(columns=["step", "action"]).to_csv(folder / "part.csv", sep=";")
    assert counted(tmp_path, decimal=".") == expected(ROWS)


def test_merged_cells_belong_to_each_of_their_rows(tmp_path):
    pd.DataFrame(ROWS).set_index(["episode", "step"]).to_excel(tmp_path / "log.xlsx")
    assert counted(tmp_path / "log.xlsx") == expected(ROWS)


def test_merged_reward_is_not_counted_on_each_row(tmp_path):
    rows = pd.DataFrame({"reward": [1, 5, 5], "action": ["a", "b", "c"], "state": "s"})
    rows.set_index(["reward", "action"]).to_excel(tmp_path / "log.xlsx")
    assert "row 3, column 'reward': the cell is merged" in refusal(tmp_path / "log.xlsx")


def test_one_workbook_holds_the_log_and_the_policies(tmp_path):
    path = tmp_path / "study.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(ROWS).to_excel(book, sheet_name="Log")
        pd.DataFrame({"policy": ["p"], "action": ["5"]}).to_excel(book, sheet_name="Rules")
    assert counted(path, sheet="Log") == expected(ROWS)
    assert read_rules(path, dialect=Dialect(sheet="Log")).names == ("p",)


@pytest.mark.parametrize("header", ["action reward", '"action,reward"', "action\x01reward"])
def test_header_that_is_one_field_points_to_the_delimiter(file, header):
    assert "--delimiter" in refusal(file(header, "a"))


def test_list_of_columns_in_one_name():
    assert "repeat the option" in refusal(ROWS, state="state, step")


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("March")
    for row in [["Weekly export"], [], list(ROWS[0]), *(list(row.values()) for row in ROWS)]:
        sheet.append(row)
    book.save(path)
    assert counted(path) == expected(ROWS)
    book.copy_worksheet(sheet)["E5"] = "#N/A"
    book.save(path)
    assert "--sheet" in refusal(path)
    assert counted(path, sheet="march") == expected(ROWS)
    assert "sheet 'March Copy', row 5, column 'reward'" in refusal(path, sheet="March Copy")


def test_episode_split_over_files_with_other_column_orders(file):
    turned = [dict(reversed(row.items())) for row in ROWS[1::2]]
    files = [file(as_text(ROWS[::2])), file(as_text(turned, delimiter=";"), name="b.csv")]
    assert counted([*files, file(HEADER, name="empty.csv")]) == expected(ROWS)


@pytest.mark.parametrize("title", ["Action", "Action,export", "For A, B, C, D, E, F and G"])
def test_titles_that_look_like_headers(file, title):
    assert counted(file(title, as_text(ROWS))) == expected(ROWS)


def test_code_pages(file):
    def log(state, encoding):
        return file(f"{HEADER}\n1,1,{state},a,1\n".encode(encoding))

    western = read(log("Größe", "cp1252"))
    assert (western.space.states, codes(western)) == ((("Größe",),), ["encoding_assumed"])
    message = refusal(log("Москва", "cp1251"))
    assert "line 2" in message
    assert "--encoding" in message
    assert read(log("Москва", "cp1251"), encoding="cp1251").space.states == (("Москва",),)
    assert "line 3" in refusal(file(f"{HEADER}\n1,1,é,a,1\n".encode() + b"2,1,\xe9,a,1\n"))


def test_spaces_around_quotes_and_quotes_inside_fields(file):
    log = file("state, action, reward", '"a,b" , 5" screen, 1', ' "c", x, 2')
    assert counted(log) == {(1, "a,b", '5" screen', "end"): [1, 1], (1, "c", "x", "end"): [1, 2]}


def test_named_file_hides_its_path(file):
    path = Path(file(HEADER, "1,1,s,a,x", name="secret")).absolute()
    assert peek_columns(NamedFile(path, "upload")) == HEADER.split(",")
    assert refusal(NamedFile(path, "upload")).startswith("upload, line 2, column 'reward'")


def test_small_table_over_two_files(file):
    one = file(",policy,Action,probability", "0,p,a,", "", "1,q,b,50%")
    other = file("action;probability;policy", "c;0,25;r", name="b.csv")
    table = read_table([one, other])
    assert table.columns == ("policy", "Action", "probability")
    assert table.text(table.find("action")) == ["a", "b", "c"]
    assert table.numbers("probability", blank=1.0).tolist() == [1, 0.5, 0.25]
    assert [table.where(1), table.where(2)] == ["log.csv, line 4", "b.csv, line 2"]
    with pytest.raises(InputError, match="no column 'step'"):
        read_table([one, file("policy,action,probability,step", "p,a,1,1", name="c.csv")])
