"""Metrics and guardrails in the service's experiments, leased and live."""

import random
from itertools import count

import pytest

from perp_service import Client, work
from perp_service.live import joining
from perp_service.live.messages import DecisionRequest
from perp_service.rebuilding import rebuild
from tests.service.platforms import SMALL, Run, play, refused
from tests.support.live_users import site

GUARDED = {"guardrail": ["quit<=+0.2"], "metric_range": {"quit": [0, 1]}}


def statuses(state):
    return {row["policy"]: row["guardrails"]["quit"] for row in state["estimates"]}


@pytest.mark.slow
def test_a_leased_experiment_passes_over_its_best_earner(server, http):
    assert "robust" in refused(http.post("/v1/experiments", json=SMALL | GUARDED), 422)
    more = {"metric": "each=quit/reward", "guardrail_tolerance": {"quit": 0.1}, "min_batch": 400}
    run, seeds, quits = Run(http, SMALL | GUARDED, mode="robust", **more), count(), []
    assert 'id="metrics"' in http.get(f"/experiments/{run.id}").text

    def platform(policy, episodes):
        rows = play(policy, episodes, next(seeds))
        for row in rows:
            row["quit"] = int((row["state"], row["action"]) == ("busy", "premium"))
        quits.extend(row["quit"] for row in rows)
        return rows

    with Client(server.url) as client:
        result = work(client, run.id, platform, name="w")
    assert (result["status"], result["best"]) == ("finished", "production")
    assert statuses(result)["busy_premium"] == "failed"
    low, high = result["metrics"][1]["policies"][1]["interval"]
    assert low < 1 < high
    assert sum(float(row["quit"]) for row in run.log()) == sum(quits)
    rebuilt = rebuild(server.database_url, run.id).result().to_dict()
    assert {name: result[name] for name in rebuilt} == rebuilt
    page = http.get(f"/experiments/{run.id}").text
    assert "Shown to break a guardrail" in page
    assert "at most +0.2" in page


def test_a_live_candidate_that_fails_gets_no_new_episode(tmp_path):
    costs, rng = {"usual": 0.7, "better": 0.5, "harmful": 0.1}, random.Random(0)
    request = GUARDED | {
        "policies": [{"policy": name, "state": "*", "action": name} for name in costs],
        "actions": list(costs),
        "horizon": 1,
        "reward_range": [0, 1],
        "epsilon": 0.02,
        "minimize": True,
        "live": {"episode_seconds": 60, "reward_seconds": 60},
    }
    with site(tmp_path) as opened:
        experiment, failed = opened.create(request), []
        for hour in range(30):
            keys = [f"{hour}-{n}" for n in range(150)]
            asks = [DecisionRequest(episode=key, step=1, state="s") for key in keys]
            actions = [made["action"] for made in joining.decide(opened.database, experiment, asks)]
            assert ("harmful" in actions) == (not any(failed))
            events = [
                {"id": "r", "type": "reward", "episode": key, "step": 1}
                | {"value": float(rng.random() < costs[action])}
                for key, action in zip(keys, actions, strict=True)
            ]
            for event, action in zip(events, actions, strict=True):
                if action == "harmful":
                    event["metrics"] = {"quit": 1}
            if hour == 0:
                events[0]["metrics"] = {"quit": 9}
            joining.take_events(opened.database, experiment, events)
            opened.now += 3600
            state = opened.look(experiment)
            failed.append(statuses(state)["harmful"] == "failed")
            if state["status"] != "running":
                break
    assert any(failed[:-1])
    assert (state["status"], state["best"]) == ("finished", "better")
    assert state["live"]["set_aside"] == {"out_of_range": 1}
    assert state["gain"]["interval"][0] < -0.2 < state["gain"]["interval"][1]
