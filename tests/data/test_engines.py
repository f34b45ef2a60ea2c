"""What the reader relies on in DuckDB and Arrow, and how it stands their failures."""

import errno
import io
import os
import pickle
import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pyarrow as pa
import pytest

from perp_ope.data.engines.sorting import sort_large
from perp_ope.data.scratch import Kept, Packer, Scratch
from perp_ope.errors import InputError
from tests.support.samples import counted, expected, random_rows

CONNECT = duckdb.connect
IDS = ["a", "A", "á", "a\0", "007", "7", "7.0", "NULL", "ß", "ss", "x" * 40 + "1", "x" * 40 + "2"]
ROWS = pa.record_batch(
    {
        "episode": IDS * 2,
        "cluster": IDS[::-1] * 2,
        "reference": [False] * 24,
        "order": [2**62 + 1] * 12 + [2**62] * 12,
        "propensity": [np.nan] * 24,
    }
)


def sort(folder, batches=(ROWS,)):
    return pa.concat_batches(list(sort_large(iter(batches), len(ROWS), 0, folder)))


class Rewritten:
    """A connection that runs another query in place of the sort."""

    def __init__(self, query):
        self.database, self.query = CONNECT(), query
        self.execute, self.interrupt = self.database.execute, self.database.interrupt

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.database.close()

    def register(self, *_):
        return self

    def sql(self, _):
        return self.database.sql(self.query)


@pytest.mark.parametrize("settings", [{}, {"arrow_large_buffer_size": True}])
def test_a_sort_keeps_ids_apart_and_values_exact(settings, tmp_path, monkeypatch):
    monkeypatch.setattr("duckdb.connect", lambda config: CONNECT(config=config | settings))
    found = sort(tmp_path / "it's [a]*, é")
    ids = found["episode"].to_pylist()
    assert found.schema == ROWS.schema
    assert ids[::2] == ids[1::2] and sorted(ids[::2]) == sorted(IDS)
    assert found["order"].to_pylist() == [2**62, 2**62 + 1] * 12
    assert not found["propensity"].null_count


def test_a_sort_may_fetch_no_extension(tmp_path, monkeypatch):
    def connect(config):
        database = CONNECT(config=config)
        query = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions'"
        assert database.sql(query).fetchall() == [("false",)] * 2
        return database

    monkeypatch.setattr("duckdb.connect", connect)
    assert len(sort(tmp_path)) == len(ROWS)


def test_sorts_in_threads_do_not_meet(small_blocks):
    logs = [sorted(random_rows(seed), key=lambda row: row["step"]) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(counted, logs)) == list(map(expected, logs))


@pytest.mark.parametrize("failure", [MemoryError, FileNotFoundError])
def test_a_failure_while_feeding_a_sort_keeps_its_type(failure, tmp_path):
    def batches():
        yield ROWS
        raise failure

    with pytest.raises(failure):
        sort(tmp_path, batches())


def test_ctrl_c_during_a_sort_is_an_interrupt(tmp_path, monkeypatch):
    slow = Rewritten("SELECT sum(hash(i)) FROM range(10_000_000_000) AS t(i)")
    monkeypatch.setattr("duckdb.connect", lambda config: slow)
    began = time.monotonic()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            sort(tmp_path)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert time.monotonic() - began < 10


def test_a_sort_that_fails_once_rows_flow_gives_the_cure(tmp_path, monkeypatch):
    late = "SELECT if(i < 3_000_000, i, error('no room')) AS n FROM range(4_000_000) AS t(i)"
    monkeypatch.setattr("duckdb.connect", lambda config: Rewritten(late))
    with pytest.raises(InputError, match=r"no room\. Raise `memory_limit`"):
        sort(tmp_path, [pa.record_batch({"n": [0]})])


def test_a_full_disk_is_named_with_the_cure(tmp_path, monkeypatch):
    def dump(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(Packer, "dump", dump)
    with Scratch() as scratch, pytest.raises(OSError, match=r"perp-ope-.*No space.*TMPDIR"):
        Kept(ROWS, 1, scratch)


@pytest.mark.parametrize(
    "values",
    [
        pa.array([-(2**31), 2**31 - 1], pa.int32()),
        pa.array([-128, 127], pa.int8()),
        pa.array([-(2**63), 2**63 - 1]),
        pa.array([2**62, 2**62 + 1]),
        pa.array([1.0, np.nan, np.inf]),
        pa.array([1.0, 1 + 2**-52]),
        pa.array(["a", "b", "b", "é"])[1:],
        pa.array([], pa.string()),
    ],
)
def test_spilled_columns_come_back_exactly(values):
    Packer(file := io.BytesIO(), protocol=5).dump(values)
    found = pickle.loads(file.getvalue())
    assert found.type == values.type
    assert repr(found.to_pylist()) == repr(values.to_pylist())
