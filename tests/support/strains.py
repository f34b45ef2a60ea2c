"""Small requests that cost a great deal if they are taken at their word."""

import gzip
import io
import json
import random
import zipfile
from functools import cache
from typing import Any

BASE: dict[str, Any] = {
    "policies": [{"policy": action, "action": action} for action in "ab"],
    "states": ["s"],
    "actions": ["a", "b"],
    "horizon": 1,
    "reward_range": [0, 1],
    "epsilon": 0.1,
}
GZIP = {"Content-Type": "application/json", "Content-Encoding": "gzip"}
ROWS = [{"state": "s", "action": "ab"[i % 2], "reward": i % 3 // 2} for i in range(10)]


def packed(document: Any) -> bytes:
    return gzip.compress(json.dumps(document, separators=(",", ":")).encode(), 1)


@cache
def refused_requests() -> dict[str, tuple[str, bytes]]:
    """By name, the route and the gzip body of each."""
    evaluation = {"logs": ROWS, "policies": BASE["policies"]}
    wide = {"states": list(range(50)), "actions": list("abcdefghij")}
    bodies = {
        "600,000 null actions": ("experiments", BASE | {"actions": [None] * 600_000}),
        "2 million null actions": ("experiments", BASE | {"actions": [None] * 2_000_000}),
        "2 million null state columns": ("evaluations", evaluation | {"state": [None] * 2_000_000}),
        "200,000 unknown members": ("experiments", BASE | dict.fromkeys(map(str, range(200_000)))),
        "10,000 steps, 50 states, 10 actions": ("experiments", BASE | wide | {"horizon": 10_000}),
        "a label of 20,000 characters": ("experiments", BASE | {"states": ["s" * 20_000]}),
    }
    return {name: (f"/v1/{route}", packed(body)) for name, (route, body) in bodies.items()}


def empty_rows() -> bytes:
    """A submission of 44 million of them."""
    million = gzip.compress(b"{}," * 1_000_000)
    return gzip.compress(b'{"rows":[') + million * 44 + gzip.compress(b"{}]}")


def stray_cells() -> bytes:
    """A workbook of 12 sheets, each with a cell at AF1000000."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
        for sheet in range(12):
            cells = '<row><c r="A1"><v>1</v></c></row><row><c r="AF1000000"><v>1</v></c></row>'
            archive.writestr(f"xl/worksheets/sheet{sheet}.xml", cells)
    return file.getvalue()


def slow_evaluation() -> dict[str, Any]:
    """Ten rows, 200 policies and a horizon of 10,000."""
    policies = [
        {"policy": f"p{i}", "action": action, "probability": chance}
        for i in range(200)
        for action, chance in (("a", i / 200), ("b", 1 - i / 200))
    ]
    logs = [row | {"episode": i // 2, "step": i % 2 + 1} for i, row in enumerate(ROWS)]
    return {"logs": logs, "policies": policies, "horizon": 10_000, "stationary": True}


def heavy_experiment() -> dict[str, Any]:
    """1,000 states, two steps, `stationary` and 2,000 policies, which asks for 100,000 episodes."""
    policies = [{"policy": "base", "state": "*", "step": "*", "action": "a"}]
    policies += [
        {"policy": f"p{i}", "state": f"s{i // 2}", "step": str(i % 2 + 1), "action": "b"}
        for i in range(1999)
    ]
    sizes = {"states": [f"s{i}" for i in range(1000)], "horizon": 2, "min_batch": 100_000}
    return BASE | sizes | {"policies": policies, "stationary": True}


def heavy_answer(seed: int = 0) -> bytes:
    """Those episodes, as CSV."""
    rng = random.Random(seed)
    lines = (
        f"{episode},{step},s{rng.randrange(1000)},{rng.choice('ab')},{rng.randrange(2)}\n"
        for episode in range(100_000)
        for step in (1, 2)
    )
    return f"episode,step,state,action,reward\n{''.join(lines)}".encode()
