"""The files of Arrow, Stata, SPSS, SAS and R."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.parser import RObjectType

import perp_ope
from perp_ope import Limits
from perp_ope.data.sources import NamedFile, open_table, read_table
from perp_ope.data.tables.table import Reading
from perp_ope.errors import LimitError
from perp_ope.options.reading import Dialect
from tests.support.samples import counted, expected, random_rows, read, refusal

ROWS = random_rows(0, states=("007", "7", "NA", "a,b"))
WRITERS = {
    "Parquet": pd.DataFrame.to_parquet,
    "Feather": lambda frame, path: frame.to_feather(path, chunksize=50),
    "Polars IPC": lambda frame, path: pl.from_pandas(frame).write_ipc(path),
    "Arrow stream": lambda frame, path: pl.from_pandas(frame).write_ipc_stream(path),
    "Stata 114": lambda frame, path: frame.to_stata(path, version=114),
    "Stata 118": lambda frame, path: frame.to_stata(path, version=118, convert_strl=["state"]),
    "SPSS": pyreadstat.write_sav,
    "SPSS zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "SPSS portable": pyreadstat.write_por,
    "SAS": pyreadstat.write_sas7bdat,
    "SAS transport": pyreadstat.write_xport,
    "RDS": lambda frame, path: rdata.write_rds(path, for_r(frame), compression=None),
    "RData": lambda frame, path: rdata.write_rda(path, {"log": for_r(frame)}, compression=None),
    "xlsx": lambda frame, path: frame.to_excel("a.xlsx") or Path("a.xlsx").rename(path),
}


def for_r(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), object))


@pytest.mark.parametrize("form", WRITERS)
def test_form_is_known_by_its_content(form, file, small_blocks):
    WRITERS[form](pd.DataFrame(ROWS).astype({"step": "int32"}), "log")
    data = Path("log").read_bytes()
    assert counted("log") == expected(ROWS)
    assert counted(file(gzip.compress(data))) == expected(ROWS)
    assert refusal(file(data[: len(data) // 2 + 1])).startswith("log.csv")
    with pytest.raises(LimitError, match="`rows`"):
        read("log", limits=Limits(rows=10))


def opened(path, **reading):
    return open_table("log", NamedFile(Path(path), "log"), Reading(Dialect(), Limits(), **reading))


@pytest.mark.parametrize("form", ["Feather", "Stata 118", "SAS transport", "RDS"])
def test_what_is_loaded_whole_is_held_to_the_memory(form, tmp_path):
    WRITERS[form](pd.DataFrame(ROWS).astype({"step": "int32"}), str(tmp_path / "log"))
    with pytest.raises(LimitError, match="`memory_limit`"):
        list(opened(tmp_path / "log", memory=1000).blocks([0, 1, 2, 3, 4]))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_are_labels_and_their_codes_are_numbers(tmp_path, write):
    frame = pd.DataFrame({"action": [0, 1, 2, 3, 4], "reward": [1, 2, 2, 1, 5], "bought": 2})
    labels = {
        "action": {0: "control", 1: "mail", 2: "other", 3: "other"},
        "reward": {1: "poor", 5: "excellent"},
        "bought": {1: "Yes", 2: "No"},
    }
    write(frame, path := str(tmp_path / "log"), variable_value_labels=labels)
    earned = {key[2]: entry[1] for key, entry in counted(path).items()}
    assert earned == {"control": 1, "mail": 2, "other (2)": 2, "other (3)": 1, "4": 5}
    assert not read(path, reward="bought").sample.logging.reward_sum.any()
    assert len(next(pickle.loads(pickle.dumps(opened(path))).blocks([0])).parse()) == 5


def test_a_missing_value_that_the_user_declared_is_no_reward(tmp_path):
    frame = pd.DataFrame({"action": "a", "reward": [1, -99]})
    pyreadstat.write_sav(frame, path := str(tmp_path / "log"), missing_ranges={"reward": [-99]})
    assert "row 2, column 'reward'" in refusal(path)


def test_statas_floats_and_dates(tmp_path):
    days = pd.to_datetime(["2024-02-01", "2024-01-31"])
    log = {"episode": 1, "step": days, "state": np.float32([0.7, 0.1]), "action": "a", "reward": 0}
    pd.DataFrame(log).to_stata(tmp_path / "log", convert_dates={"step": "td"})
    assert list(counted(tmp_path / "log")) == [(1, "0.1", "a", "0.7"), (2, "0.7", "a", "end")]


def test_national_supported_work(public_data):
    found = counted(public_data / "nsw" / "nsw_mixtape.dta", action="treat", reward="re78")
    (controls, unaided), (treated, aided) = found.values()
    assert (controls, treated, round(aided / treated - unaided / controls)) == (260, 185, 1794)


def with_attributes(vector, **attributes):
    """An R vector of a class that the writer does not know."""
    made = convert_python_to_r_object(vector)
    made.attributes = convert_python_to_r_data(attributes, file_type="rda").object
    made.info.attributes, made.info.object = True, "class" in attributes
    return made


def test_rs_classes(tmp_path):
    named = with_attributes(np.array([0.0, 1.0]), names=np.array(["control", "mail"]))
    vectors = {
        "day": (np.array([19753.0, np.nan]), {"class": "Date"}),
        "moment": (np.array([0.5, 60.0]), {"class": np.array(["POSIXct", "POSIXt"])}),
        "span": (np.array([1.5, 2.0]), {"class": "difftime", "units": "mins"}),
        "id": (np.array([10**18 + 1, -(2**63)]).view(float), {"class": "integer64"}),
        "arm": (np.array([1.0, 0.0]), {"class": "haven_labelled", "labels": 0}),
    }
    frame = pd.DataFrame(dict.fromkeys(vectors, (0.0, 0.0)))
    frame["level"], frame["flag"] = pd.Categorical([None, "b"]), pd.array([True, None])
    data = convert_python_to_r_data(frame)
    assert data.object.info.type is RObjectType.VEC
    for index, (vector, attributes) in enumerate(vectors.values()):
        data.object.value[index] = with_attributes(vector, **attributes)
    second = data.object.value[4].attributes.value[1]
    second.value = named, second.value[1]
    rdata.unparser.unparse_file(tmp_path / "log.rds", data)
    table = read_table(tmp_path / "log.rds")
    assert {column: table.text(column) for column in table.columns} == {
        "day": ["2024-01-31", ""],
        "moment": ["1970-01-01 00:00:00.500000+00:00", "1970-01-01 00:01:00+00:00"],
        "span": ["0:01:30", "0:02:00"],
        "id": ["1000000000000000001", ""],
        "arm": ["mail", "control"],
        "level": ["", "b"],
        "flag": ["true", ""],
    }


@pytest.mark.parametrize("ending", ["rda", "rds"])
def test_a_frame_that_r_itself_wrote(ending):
    table = read_table(str(rdata.TESTDATA_PATH / f"test_dataframe.{ending}"))
    assert (table.text("class"), table.numbers("value").tolist()) == (["a", "b", "b"], [1, 2, 3])


def test_one_of_several_data_frames(tmp_path):
    log, path = for_r(pd.DataFrame({"action": ["a"], "reward": [1.0]})), tmp_path / "study.RData"
    rdata.write_rda(path, {"other": pd.DataFrame({"x": [1.0]}), "log": log, "seed": 7})
    assert list(counted(path).values()) == [[1, 1]]
    rdata.write_rda(path, {"march": log, "april": log.assign(reward=2.0)})
    assert "--sheet" in refusal(path)
    assert list(counted(path, sheet="april").values()) == [[1, 2]]
    rdata.write_rds(path, 7)
    assert "no data frame" in refusal(path)


def test_arrow_text_whose_offsets_are_damaged(file):
    table = pa.table({"action": ["abc", "defg"], "reward": [1, 2]})
    with pa.ipc.new_file("log", table.schema) as writer:
        writer.write(table)
    sound, damaged = (np.int32([0, middle, 7]).tobytes() for middle in (3, 10**9))
    assert "damaged" in refusal(file(Path("log").read_bytes().replace(sound, damaged)))


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("log", "rules", "idle"),
    [
        ("frame", "frame", ["encoding", "delimiter", "sheet"]),
        ("Parquet", "frame", ["encoding", "delimiter", "sheet"]),
        ("Stata 118", "frame", ["delimiter", "sheet"]),
        ("CSV", "frame", ["sheet"]),
        ("frame", "CSV", ["sheet"]),
        ("xlsx", "frame", ["encoding", "delimiter"]),
        ("CSV", "xlsx", []),
    ],
)
def test_a_dialect_that_suits_no_input_is_warned_of(log, rules, idle, stream, tmp_path):
    def stored(frame, form, name):
        if form == "frame":
            return frame
        path = tmp_path / f"{name}.xlsx"
        write = {"CSV": pd.DataFrame.to_csv, "xlsx": pd.DataFrame.to_excel}.get(form)
        (write or WRITERS[form])(frame, path)
        return path

    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"action": rng.choice(["A", "B"], 400), "reward": rng.random(400)})
    always = pd.DataFrame({"policy": ["a", "b"], "action": ["A", "B"]})
    result = perp_ope.evaluate(
        stored(rows, log, "log"),
        stored(always, rules, "rules"),
        stream=stream,
        encoding="cp1252",
        delimiter=",",
        sheet="Sheet1",
    )
    assert [
        w.message.split()[0].strip("`") for w in result.warnings if w.code == "option_unused"
    ] == idle
