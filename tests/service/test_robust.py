"""Robust experiments, whose leases have arms."""

import json
import secrets
from collections import Counter
from itertools import count

import httpx
import pandas as pd
import pytest

from perp_service import Client, work
from perp_service.rebuilding import rebuild
from tests.service.platforms import ENDLESS, POLICIES, SMALL, Run, as_csv, episodes_in, play

pytestmark = pytest.mark.slow

ROBUST = SMALL | {"mode": "robust"}
NAMES = {row["policy"] for row in POLICIES}


def checked(policy):
    """A policy as a `play` function that knows nothing of arms needs it."""
    assert {tuple(row) for row in policy} == {("step", "state", "action", "probability")}
    totals = Counter()
    for row in policy:
        totals[row["step"], row["state"]] += row["probability"]
    assert list(totals.values()) == [1] * 4
    return policy


@pytest.mark.parametrize("form", ["rows", "frame", "file"])
def test_work_draws_the_arms_for_a_plain_play_function(server, http, tmp_path, form):
    run, seeds, sent = Run(http, ROBUST), count(), Counter()

    def platform(policy, episodes):
        rows = play(checked(policy), episodes, next(seeds))
        sent.update(episodes_in(rows))
        (tmp_path / "log.csv").write_bytes(as_csv(rows))
        return {"rows": rows, "frame": pd.DataFrame(rows), "file": tmp_path / "log.csv"}[form]

    with Client(server.url) as client:
        lease = client.lease(run.id, "w")
        assert set(lease.shares) == {row["policy"] for row in lease.policy} == NAMES
        result = work(client, run.id, platform, name="w")
    assert (result["status"], result["best"], result["warnings"]) == (
        "finished",
        "busy_premium",
        [],
    )
    assert (episodes_in(run.log()), {row["arm"] for row in run.log()}) == (sent, NAMES)
    rebuilt = rebuild(server.database_url, run.id).result().to_dict()
    assert {name: result[name] for name in rebuilt} == rebuilt
    page = http.get(f"/experiments/{run.id}").text
    assert "What the risk assumes" in page
    assert "an episode over production" in page


def test_the_first_releases_client_gets_one_arm_at_a_time(server, http):
    run, seeds = Run(http, ROBUST), count()
    with httpx.Client(base_url=server.url) as old:
        while True:
            ask, key = {"client": "w", "max_episodes": None}, secrets.token_hex(16)
            got = old.post(f"{run.path}/rollouts", json=ask, headers={"Idempotency-Key": key})
            if got.status_code == 410:
                break
            if got.status_code == 200:
                checked(got.json()["policy"])
                run.answer(got.json(), seed=next(seeds))
    state = run.state()
    assert (state["status"], state["best"], state["warnings"]) == ("finished", "busy_premium", [])
    assert {row["arm"] for row in run.log()} == NAMES


def test_a_drawn_arm_that_goes_unplayed_is_offered_again_as_that_arm(http):
    run = Run(http, ENDLESS, mode="robust", min_batch=200, max_batch=200)
    first = run.lease("a", one_arm=True)
    assert run.ask("b", one_arm=True).status_code == 204, "the other arm is kept for a"
    run.answer(first, 10)
    rest = run.lease("b", one_arm=True)
    assert (rest["shares"], rest["episodes"]) == (first["shares"], first["episodes"] - 10)
    http.delete(f"{run.path}/rollouts/{rest['id']}")
    assert run.lease("c", max_episodes=7)["shares"] == first["shares"]
    assert run.state()["outstanding"] == 190


def test_states_need_no_list_and_reach_the_log(server, http):
    run = Run(http, {name: ROBUST[name] for name in ROBUST if name != "states"})
    lease = run.lease(max_episodes=2)
    assert set(lease["shares"]) == {row["policy"] for row in lease["policy"]}
    states = ["new\rtown", json.dumps({"step": 1})]
    rows = [
        {"episode": i, "step": 1, "state": state, "action": "list", "reward": 1}
        for i, state in enumerate(states)
    ]
    assert run.put(lease, rows).is_success
    assert "Its arms" in http.get(f"/experiments/{run.id}").text
    assert http.post(f"{run.path}/stop").json()["error"] is None
    assert [row["state"] for row in run.log()] == states
