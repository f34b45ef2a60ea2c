from pathlib import Path

import pytest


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
    monkeypatch.setattr("perp_ope.data.tables.text.BLOCK_BYTES", 256)
    monkeypatch.setattr("perp_ope.data.tables.frames.BLOCK_ROWS", 37)
    monkeypatch.setattr("perp_ope.data.logs.BATCH_ROWS", 50)
    monkeypatch.setattr("perp_ope.data.rows.local.SMALL_ROWS", 0)
    monkeypatch.setattr("perp_ope.data.rows.tally._FEW_ROWS", 40)
