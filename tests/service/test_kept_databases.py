"""Every release's database must still open, and its experiments finish."""

import gzip
import sqlite3
from contextlib import closing
from itertools import count

import pytest

from perp_service import Client, work
from perp_service.rebuilding import rebuild
from tests.service.keep_database import CURRENT, KEPT
from tests.service.platforms import POLICIES, play
from tests.service.servers import Server


def test_this_release_has_kept_one():
    assert CURRENT.exists(), "run python -m tests.service.keep_database"


def go_on_live(server, client, experiment):
    """However long ago it was kept, its open episode is still there to be scored."""
    assert client.decide(experiment, 9, 1, "slow")["enrolled"]
    client.send_events(experiment, [{"id": "e", "episode": 9, "type": "end"}])
    after = client.stop(experiment)
    assert after["episodes"] == rebuild(server.database_url, experiment).result().episodes == 10
    assert [done["action"] for done in after["controls"]] == ["traffic", "stop"]


@pytest.mark.slow
@pytest.mark.parametrize("kept", sorted(KEPT.glob("*.db.gz")), ids=lambda path: path.name)
def test_a_half_run_experiment_is_finished(kept, tmp_path):
    (tmp_path / "perp-ope.db").write_bytes(gzip.decompress(kept.read_bytes()))
    with closing(sqlite3.connect(tmp_path / "perp-ope.db")) as connection:
        away = dict(
            connection.execute("SELECT experiment_id, id FROM leases WHERE client = 'away'")
        )
    seeds, played = count(10), []

    def platform(policy, episodes):
        played.append(episodes)
        return play(policy, episodes, next(seeds))

    with Server(tmp_path) as server, Client(server.url) as client:
        (dataset,), (evaluation,) = client.items("datasets"), client.items("evaluations")
        earlier = server.http.get(f"/v1/evaluations/{evaluation['id']}").json()["result"]
        assert client.evaluate(dataset["id"], POLICIES)["episodes"] == earlier["episodes"]

        endings = {}
        for before in client.items("experiments"):
            if before["name"] == "live":
                go_on_live(server, client, before["id"])
                continue
            played.clear()
            lease = client.lease(before["id"], "away")
            assert lease.id == away[before["id"]]
            client.submit(lease, platform(lease.policy, lease.episodes))
            after = work(client, before["id"], platform)
            assert after["episodes"] == before["episodes"] + sum(played) > sum(played)
            assert rebuild(server.database_url, before["id"]).result().episodes == after["episodes"]
            endings[after["mode"]] = after
    assert (endings["practical"]["status"], endings["practical"]["best"]) == (
        "finished",
        "busy_premium",
    )
    assert endings["paper"]["status"] == "out_of_budget"
