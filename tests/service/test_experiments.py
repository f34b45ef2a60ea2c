import gzip
import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import perp_ope
from perp_ope.data.model_file import read_model
from perp_ope.data.write import counts_frame
from perp_service import Client, work
from perp_service.rebuilding import rebuild
from perp_service.settings import Settings
from tests.service.platforms import (
    ENDLESS,
    JSON,
    SMALL,
    Run,
    as_csv,
    episodes_in,
    play,
    refused,
    upload,
)
from tests.service.servers import eventually
from tests.support.paths import MODELS, TRUTH

pytestmark = pytest.mark.slow


def test_a_run_over_http_is_the_librarys_run(server, http):
    run, local = Run(http, SMALL), perp_ope.Experiment(**SMALL, limits=Settings().limits)
    sent = Counter()
    while (request := local.ask()) is not None:
        lease = run.lease()
        assert lease["episodes"] == request.episodes
        assert lease["policy"] == request.policy.to_dict("records")
        rows = run.answer(lease, seed=sent.total())
        local.tell(request.id, rows)
        sent += episodes_in(rows)
    state, expected = run.state(), local.result().to_dict()
    assert {name: state[name] for name in expected} == expected
    assert (state["status"], state["best"]) == ("finished", "busy_premium")
    assert "finished" in refused(run.ask(), 410)
    assert http.post(f"{run.path}/stop").json() == state
    assert list(run.log()[0]) == ["episode", "step", "state", "action", "reward"]
    assert episodes_in(run.log()) == sent
    assert rebuild(server.database_url, run.id).to_json() == local.to_json()


def test_a_round_is_split_and_a_short_answer_leaves_the_rest(http):
    run = Run(http)
    first, second = run.lease("a", max_episodes=25), run.lease("b")
    assert (first["episodes"], second["episodes"]) == (25, 15)
    assert run.lease("a", max_episodes=1) == first
    assert [lease["client"] for lease in run.state()["leases"]] == ["a", "b"]
    nothing = run.ask("c")
    assert (nothing.status_code, nothing.headers["retry-after"]) == (204, "1")
    run.answer(first, 10)
    assert (run.state()["episodes"], run.lease("c")["episodes"]) == (10, 15)


def test_the_same_answer_counts_once_and_another_is_refused(http):
    run = Run(http)
    lease = run.lease(max_episodes=5)
    rows = run.answer(lease)
    respelt = json.dumps({"rows": rows}, indent=1, sort_keys=True).encode()
    for request in (
        {"json": {"rows": rows}},
        {"content": respelt, "headers": JSON},
        {"content": gzip.compress(respelt), "headers": JSON | {"Content-Encoding": "gzip"}},
    ):
        assert run.put(lease, **request).json() == {"id": lease["id"], "episodes": 5}
    refused(run.put(lease, [rows[0] | {"reward": 0.5}, *rows[1:]]), 409)
    refused(run.put(lease, rows[:2]), 409)
    assert run.state()["episodes"] == 5
    assert episodes_in(run.log()) == episodes_in(rows)


def test_bad_rows_store_nothing_and_leave_the_lease_open(server, http):
    run = Run(http)
    lease = run.lease(max_episodes=3)
    rows = play(lease["policy"], 3)
    for bad, word in (
        ([rows[0] | {"state": "packed"}, *rows[1:]], "packed"),
        ([rows[0] | {"action": "free"}, *rows[1:]], "free"),
        ([rows[0] | {"reward": 7}, *rows[1:]], "7"),
        ([rows[0] | {"reward": None}, *rows[1:]], "reward"),
        ([rows[0] | {"reward": [1]}, *rows[1:]], "reward"),
        ([*rows, rows[0]], "episode"),
        (play(lease["policy"], 4), "4 episodes"),
        ([], "rows"),
        ("/etc/log.csv", "rows"),
        (["/etc/log.csv"], "rows"),
    ):
        assert word in refused(run.put(lease, bad), 422)
    nan = json.dumps({"rows": [rows[0] | {"reward": float("nan")}, *rows[1:]]})
    assert "NaN" in refused(run.put(lease, content=nan, headers=JSON), 422)
    ragged = as_csv(rows) + b"9,1\r\n"
    detail = refused(run.put(lease, content=ragged, headers={"Content-Type": "text/csv"}), 422)
    assert "line 8" in detail
    assert server.folder.name not in detail
    refused(Run(http).put(lease, rows), 404)
    assert (run.state()["episodes"], run.log(), run.lease()) == (0, [], lease)
    assert run.put(lease, content=as_csv(rows), headers={"Content-Type": "text/csv"}).is_success
    assert episodes_in(run.log()) == episodes_in(rows)


def test_late_answers_count_once_after_their_round_and_after_the_end(server, http):
    run, sent = Run(http, lease_seconds=0.05), Counter()
    slow = [eventually(lambda name=name: run.ask(name).content) for name in ("a", "b", "c")]
    first, second, prompt = map(json.loads, slow)
    assert first["episodes"] == second["episodes"] == prompt["episodes"] == 40
    sent += episodes_in(run.answer(prompt, seed=1))
    eventually(lambda: run.state()["round"] == 2)
    assert run.state()["lost"] == 80
    sent += episodes_in(run.answer(first, seed=2))
    sent += episodes_in(run.answer(run.lease("c"), 7, seed=3))
    stopped = http.post(f"{run.path}/stop").json()
    assert (stopped["status"], stopped["episodes"]) == ("stopped", 87)
    refused(run.ask("a"), 410)
    sent += episodes_in(run.answer(second, seed=4))
    run.answer(second, seed=4)
    run.answer(first, seed=2)
    assert (run.state()["status"], run.state()["episodes"]) == ("stopped", 127)
    assert episodes_in(run.log()) == sent
    eventually(lambda: rebuild(server.database_url, run.id).result().episodes == 127)


def test_the_log_is_counts_once_any_answer_was(http):
    run = Run(http)
    rows = run.answer(run.lease(max_episodes=10))
    lease = run.lease()
    more = [row | {"episode": f"b{row['episode']}"} for row in play(lease["policy"], 20, 1)]
    assert run.put(lease, content=perp_ope.counts(more).to_csv(index=False)).is_success
    pd.testing.assert_frame_equal(perp_ope.counts(run.log()), perp_ope.counts(rows + more))


def test_the_log_keeps_labels_and_cut_offs(http):
    states = [{"zone": zone, "tier": "007"} for zone in ("=1+1", 'a,"b"\nc', "NA")]
    policies = [{"policy": name, "action": name} for name in ("list", "twin")]
    run = Run(http, states=states, policies=policies)
    sent = [
        {"episode": "same", "step": 1, **state, "action": "list", "reward": 0.1 + 0.2}
        | {"done": state is not states[1]}
        for state in states
    ]
    for row in sent:
        assert run.put(run.lease(max_episodes=1), [row]).is_success
    log = run.log()
    assert len({row["episode"] for row in log}) == 3
    for row, original in zip(log, sent, strict=True):
        assert {name: row[name] for name in states[0]}.items() <= original.items()
        assert float(row["reward"]) == 0.1 + 0.2
        assert row["done"].lower() == str(original["done"]).lower()


def test_the_experiments_options_work(server, http):
    options = {
        "actions": ["list", "premium", "free"],
        "reference": "production",
        "forbidden": [{"action": "free"}],
        "stationary": True,
        "discount": 0.9,
        "return_range": [0, 2],
        "epsilon": 0.001,
        "delta": 1e-6,
        "min_batch": 5,
        "max_batch": 10,
        "max_episodes": 25,
    }
    pilot = play(None, 20)
    dataset = upload(http, as_csv(pilot))
    run = Run(http, SMALL, logs=dataset, **options)
    assert http.delete(f"/v1/datasets/{dataset}").status_code == 204
    local = perp_ope.Experiment(**SMALL | options, logs=pilot)
    while (request := local.ask()) is not None:
        lease = run.lease()
        assert not any(row["action"] == "free" and row["probability"] for row in lease["policy"])
        local.tell(request.id, run.answer(lease))
    expected = local.result().to_dict()
    assert {name: run.state()[name] for name in expected} == expected
    assert expected["status"] == "out_of_budget"
    assert rebuild(server.database_url, run.id).result().to_dict() == expected


def test_a_single_candidate_is_over_at_once(http):
    run = Run(http, SMALL, policies=SMALL["policies"][:1])
    assert (run.state()["status"], run.state()["best"]) == ("finished", "production")
    refused(run.ask(), 410)
    assert http.delete(run.path).status_code == 204
    refused(run.ask(), 404)
    refused(http.get(f"{run.path}/log"), 404)


@pytest.mark.parametrize(
    "change",
    [
        {"epsilon": 0},
        {"horizon": 10**12},
        {"states": []},
        {"reward_range": [1, 0]},
        {"policies": "/etc/policies.csv"},
        {"forbidden": [{"action": "list"}]},
        {"mode": "fast"},
    ],
)
def test_a_bad_experiment_gets_422(http, change):
    assert refused(http.post("/v1/experiments", json=ENDLESS | change), 422)


def test_paper_mode_finishes_on_counts(server):
    model, rng = read_model(MODELS / "figure1.json"), np.random.default_rng(0)
    states, actions = [state for (state,) in model.space.states], model.space.actions

    def draw(policy, episodes):
        chances = np.zeros(model.simulator.shape)
        for row in policy:
            cell = row["step"] - 1, states.index(row["state"]), actions.index(row["action"])
            chances[cell] = row["probability"]
        return counts_frame(model.simulator.counts(chances, episodes, rng), model.space)

    truth = TRUTH["figure1"]
    with Client(server.url) as client:
        experiment = client.create_experiment(
            MODELS / "figure1.policies.csv",
            states=states,
            actions=actions,
            horizon=model.simulator.shape.horizon,
            reward_range=(0, 1),
            epsilon=truth["epsilon"],
            mode="paper",
        )
        result = work(client, experiment, draw)
    assert result["status"] == "finished"
    assert result["best"] == max(truth["values"], key=truth["values"].get)
    assert result["episodes"] > 2**32


def test_a_worker_that_fails_gives_its_lease_back(server, http, tmp_path):
    run = Run(http, SMALL)
    with Client(server.url) as client:
        with pytest.raises(ZeroDivisionError):
            work(client, run.id, lambda *_: 1 / 0)
        assert run.state()["leases"] == []
        lease = client.lease(run.id, "next", max_episodes=4)
        client.submit(lease, pd.DataFrame(play(lease.policy, 4)))
        assert client.stop(run.id)["episodes"] == 4
        client.download_log(run.id, tmp_path / "log.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]
    assert len(pd.read_csv(tmp_path / "log.csv")) == 8
