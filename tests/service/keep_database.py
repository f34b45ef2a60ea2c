"""Keep a database of this release, with half-run experiments, for later releases to finish.

Run `python -m tests.service.keep_database` once for each release and schema, and never change the
old ones.
"""

import gzip
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from alembic.script import ScriptDirectory

from perp_ope import __version__
from perp_service.storage.migrate import MIGRATIONS
from tests.service.platforms import POLICIES, SMALL, Run, as_csv, play, upload
from tests.service.servers import Server, eventually

KEPT = Path(__file__).parent / "databases"
CURRENT = KEPT / f"{__version__}-{ScriptDirectory(str(MIGRATIONS)).get_current_head()}.db.gz"


def fill(http):
    """Closed rounds, part of a round, an open lease, a dataset and an evaluation."""
    logs = upload(http, as_csv(play(None, 50)))
    http.post("/v1/evaluations", json={"logs": logs, "policies": POLICIES}).raise_for_status()
    for mode, options in (("practical", {}), ("paper", {"max_episodes": 200})):
        run = Run(http, SMALL, name=mode, mode=mode, epsilon=0.02, max_batch=20, **options)
        for seed in range(2):
            run.answer(run.lease(), seed=seed)
        lease = run.lease(max_episodes=5)
        run.put(lease, content=as_csv(play(lease["policy"], 5, 2))).raise_for_status()
        run.lease("away", max_episodes=5)
        assert run.state()["status"] == "running"


def fill_live(http):
    """Episodes that are scored, one that is open, a reward without a decision, and a control."""
    live = {"episode_seconds": 1e8, "reward_seconds": 0}
    run = Run(http, SMALL, name="live", epsilon=0.2, live=live)
    decide = partial(http.post, f"{run.path}/decisions")
    for episode in range(10):
        decide(json={"episode": episode, "step": 1, "state": "busy"}).raise_for_status()
    events = [{"id": "e", "episode": episode, "type": "end"} for episode in range(9)]
    events += [{"id": "r", "episode": "early", "type": "reward", "step": 1, "value": 1}]
    http.post(f"{run.path}/events", json={"events": events}).raise_for_status()
    http.post(f"{run.path}/traffic", json={"traffic": 0.9}).raise_for_status()
    eventually(lambda: run.state()["episodes"] == 9)


def main():
    with TemporaryDirectory() as name:
        folder = Path(name)
        with Server(folder, lease_seconds=1) as server:
            fill(server.http)
            fill_live(server.http)
        with closing(sqlite3.connect(folder / "perp-ope.db")) as connection:
            connection.execute("VACUUM INTO ?", [str(folder / "copy.db")])
        KEPT.mkdir(exist_ok=True)
        packed = gzip.compress((folder / "copy.db").read_bytes(), mtime=0)
        CURRENT.write_bytes(packed)


if __name__ == "__main__":
    main()
