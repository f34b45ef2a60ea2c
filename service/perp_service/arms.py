"""A robust lease as plain ones: an arm is drawn for each episode, and the arms' logs are joined."""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from perp_service.client import Json, Lease, encode


def draw(lease: Lease) -> Iterator[tuple[str, list[Json], int]]:
    """Each arm that came up, with its rules and its episodes, in a random order."""
    shares, rules = lease.shares or {}, defaultdict(list)
    for row in lease.policy:
        rules[row["policy"]].append({name: row[name] for name in row if name != "policy"})
    chance = random.Random()  # Workers that have seeded `random` alike must not draw alike.
    drawn = Counter(chance.choices(list(shares), list(shares.values()), k=lease.episodes))
    for arm in chance.sample(list(drawn), len(drawn)):
        yield arm, rules[arm], drawn[arm]


def marked(played: Any, arm: str, first_id: int) -> list[Json]:
    """One arm's rows with its name, and with episode ids from `first_id` that no other arm has."""
    played = _read(played) if isinstance(played, Path) else played
    rows: list[Json] = json.loads(encode({"rows": played}, allow_nan=True))["rows"]
    ids: dict[Any, int] = {}
    for row in rows:
        for name in row:
            if name.strip().casefold() == "episode" and row[name] is not None:
                row[name] = ids.setdefault(row[name], first_id + len(ids))
        row.setdefault("arm", arm)  # A state column may have that name.
    return rows


def _read(file: Path) -> Any:
    import pandas as pd

    if ".parquet" in file.suffixes:
        return pd.read_parquet(file, dtype_backend="pyarrow")
    if {".jsonl", ".ndjson"} & {*file.suffixes}:
        return pd.read_json(file, lines=True, dtype=False, convert_dates=False, precise_float=True)
    return pd.read_csv(file, dtype=str, keep_default_na=False)
