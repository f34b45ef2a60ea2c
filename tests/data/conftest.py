from pathlib import Path

import pytest

from perp_ope.tuning import TUNING


@pytest.fixture
def file(tmp_path, monkeypatch):
    """Writes lines, or bytes, to a file in the working folder and returns its name."""
    monkeypatch.chdir(tmp_path)

    def write(*lines, name="log.csv"):
        data = lines[0] if isinstance(lines[0], bytes) else ("\n".join(lines) + "\n").encode()
        Path(name).write_bytes(data)
        return name

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a few hundred rows take the paths of millions: blocks, threads and DuckDB's sort."""
    monkeypatch.setattr(TUNING, "block_bytes", 256)
    monkeypatch.setattr(TUNING, "block_rows", 37)
    monkeypatch.setattr(TUNING, "batch_rows", 50)
    monkeypatch.setattr(TUNING, "sorted_in_memory", 0)
    monkeypatch.setattr(TUNING, "dense_rows", 40)
