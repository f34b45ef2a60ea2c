"""Which episodes count does not depend on how they turned out."""

import random
from itertools import count

import pytest

from examples.rentals_platform import MODELS, Platform
from perp_service import Client
from perp_service.rebuilding import rebuild
from tests.service.platforms import Run
from tests.service.servers import eventually
from tests.support.paths import TRUTH
from tests.support.slow_users import shop

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("mode", "silent"), [("practical", 0), ("practical", 0.1), ("robust", 0.1)]
)
def test_the_policy_that_pays_soonest_has_no_edge(tmp_path, mode, silent):
    with shop(tmp_path) as opened:
        end = opened.run(2, silent, mode=mode)
    assert (end["status"], end["best"], end["outstanding"]) == ("finished", "patient", 0)
    assert (end["lost"] > 0) == ("never answered" in end["assumes"][-1]) == (silent > 0)


def test_it_has_one_if_nothing_is_waited_for(tmp_path):
    with shop(tmp_path) as opened:
        assert opened.run(2, answer_seconds=0.2)["best"] == "quick"


@pytest.mark.parametrize("mode", ["practical", "paper", "robust"])
def test_a_full_round_waits_and_a_stop_allows_for_what_is_outstanding(server, http, mode):
    run = Run(http, mode=mode, lease_seconds=0.05, answer_seconds=3600)
    run.lease("slow", max_episodes=3)
    eventually(lambda: not run.state()["leases"])
    run.answer(run.lease())
    state = run.state()
    assert (state["round"], state["answered"], state["outstanding"]) == (1, 40, 3)
    assert "It waits for 3 more" in http.get(f"/experiments/{run.id}").text
    stopped = http.post(f"{run.path}/stop").json()
    assert (stopped["missing"], stopped["error"]) == (3, None)
    assert rebuild(server.database_url, run.id).result().missing == 3


def test_lost_episodes_can_be_bounded_until_they_are_found(server, http):
    run = Run(http, lease_seconds=0.05, answer_seconds=0.05, bound_lost=True)
    slow = run.lease("slow", max_episodes=3)
    eventually(lambda: not run.state()["leases"])
    run.answer(run.lease())
    eventually(lambda: run.state()["round"] == 2)
    assert (run.state()["lost"], run.state()["missing"]) == (3, 3)
    run.answer(slow, seed=1)
    run.answer(run.lease(), seed=2)
    eventually(lambda: run.state()["round"] == 3)
    rebuilt = rebuild(server.database_url, run.id).result()
    assert (run.state()["lost"], run.state()["missing"], rebuilt.missing) == (0, 0, 0)


def test_rentals_finishes_though_batch_workers_crash(server):
    platform, chance = Platform(0), random.Random(1)
    values, epsilon = TRUTH["rentals"]["values"], TRUTH["rentals"]["epsilon"]
    with Client(server.url) as client:
        experiment = client.create_experiment(
            MODELS / "rentals.policies.csv",
            epsilon=epsilon,
            lease_seconds=0.2,
            **platform.describe(),
        )
        for worker in count():
            if (lease := client.lease(experiment, f"w{worker}", max_episodes=1000)) is None:
                break
            if chance.random() > 0.2:
                client.submit(lease, platform.play(lease.policy, lease.episodes))
        end = client.experiment(experiment)
    assert (end["status"], end["lost"] > 0) == ("finished", True)
    assert values[end["best"]] >= max(values.values()) - epsilon
