"""Logs and counts as frames, and frames as files that read back exactly."""

import gzip
import io
import json
import os
import secrets
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from perp_ope.core.arrays import Ints
from perp_ope.core.counts import CUT_OFF, Counts
from perp_ope.core.episodes import Episodes
from perp_ope.core.labels import Space
from perp_ope.errors import InputError


def log_frame(episodes: Episodes, space: Space, first_id: int = 1) -> pd.DataFrame:
    """One row a decision. It has `done` only if an episode was cut off."""
    columns = {
        "episode": np.repeat(np.arange(len(episodes)) + first_id, episodes.lengths),
        **_cells(episodes, space),
        "reward": episodes.reward,
    }
    if episodes.propensity is not None:
        columns["propensity"] = episodes.propensity
    return pd.DataFrame(columns | _done(episodes.next_state))


def counts_frame(counts: Counts, space: Space) -> pd.DataFrame:
    """One row for each step, state, action and next state. Without state columns, all is `all`."""
    if not space.state_columns:
        space = Space(("state",), (("all",),), space.actions)
    whole = bool((counts.count % 1 == 0).all())
    columns = {
        **_cells(counts, space),
        **_states(counts.next_state, space, "next_"),
        "count": counts.count.astype(np.int64) if whole else counts.count,
        "reward_sum": counts.reward_sum,
        "reward_sq_sum": counts.reward_sq_sum,
        "reward_min": counts.reward_min,
        "reward_max": counts.reward_max,
    }
    return pd.DataFrame(columns | _done(counts.next_state))


def write_table(
    frames: pd.DataFrame | Iterable[pd.DataFrame], path: str | os.PathLike[str]
) -> None:
    """Write CSV, or the TSV, JSON Lines, gzip or Parquet that the name asks for. `-` is stdout."""
    parts = iter([frames] if isinstance(frames, pd.DataFrame) else frames)
    name = Path(path).name.lower()
    if str(path) == "-":
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # Whatever the locale, labels stay exact.
        _write_text(parts, sys.stdout, name)
        return
    with atomic(Path(path)) as temporary:
        if name.endswith(".parquet"):
            _write_parquet(parts, temporary)
        else:
            opener = gzip.open if name.endswith(".gz") else open
            with opener(temporary, "wt", encoding="utf-8", newline="") as file:
                _write_text(parts, file, name.removesuffix(".gz"))


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A place to write, which becomes `path` only if the block succeeds."""
    target = Path(path)
    special = target.exists() and not target.is_file() and not target.is_dir()
    if special or str(target).startswith(("/dev/std", "/dev/fd/")):
        yield target  # A device or a pipe must not be replaced.
        return
    target = target.resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name[-100:]}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _cells(rows: Episodes | Counts, space: Space) -> dict[str, Any]:
    return {
        "step": rows.step.astype(np.int64) + 1,
        **_states(rows.state, space),
        "action": _texts(space.actions, rows.action),
    }


def _states(codes: Ints, space: Space, prefix: str = "") -> dict[str, Any]:
    return {
        prefix + column: _texts([*(state[index] for state in space.states), "", ""], codes)
        for index, column in enumerate(space.state_columns)
    }


def _texts(labels: Iterable[str], codes: Ints) -> Any:
    return pd.Index(list(labels), dtype=str).array.take(codes)


def _done(next_state: Ints) -> dict[str, Any]:
    cut = next_state == CUT_OFF
    return {"done": (next_state < 0) & ~cut} if cut.any() else {}


def _write_text(parts: Iterator[pd.DataFrame], file: IO[Any], name: str) -> None:
    for index, frame in enumerate(parts):
        if name.endswith((".jsonl", ".ndjson")):
            file.writelines(json.dumps(row) + "\n" for row in frame.to_dict("records"))
            continue
        options: dict[str, Any] = {"header": not index, "sep": "\t" if ".tsv" in name else ","}
        text = frame.to_csv(index=False, lineterminator="\n", **options)
        if "\r" in text:  # A label's carriage return is quoted only where lines end in one.
            text = frame.to_csv(index=False, lineterminator="\r\n", **options)
        file.write(text)


def _write_parquet(parts: Iterator[pd.DataFrame], path: Path) -> None:
    from pyarrow.parquet import ParquetWriter

    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in parts)
    first = next(tables)
    with ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
