import json
from pathlib import Path

import pytest

from perp_ope import Experiment, InputError
from perp_ope.options import MODES
from tests.support.experiments import answer, counts_of, experiment_of, finish, rows_of

SAVED = sorted((Path(__file__).parent / "saved").glob("*.json"))
"""Half-run experiments of every format version. They are never rewritten."""


@pytest.mark.parametrize(
    ("platform", "options"),
    [
        (rows_of, {"epsilon": 1e-3, "max_batch": 200, "stationary": True, "discount": 0.9}),
        (counts_of, {"return_range": (0, 3), "forbidden": [{"state": "new", "action": "coupon"}]}),
        (counts_of, {"mode": "paper", "max_episodes": 10**8}),
        (rows_of, {"mode": "robust", "holdout": 0.1, "discount": 0.9, "stationary": True}),
        (rows_of, {"mode": "robust", "states": None, "max_batch": 150, "max_episodes": 600}),
    ],
)
def test_a_run_that_is_saved_and_loaded_at_every_round_equals_an_unbroken_one(
    platform, options, tmp_path
):
    unbroken, resumed, path = (
        experiment_of(**options),
        experiment_of(**options),
        tmp_path / "run.json",
    )
    finish(unbroken, platform)
    while (request := resumed.ask()) is not None:
        resumed.save(path)
        resumed = Experiment.load(path)
        assert resumed.ask() == request
        answer(resumed, request, platform)
    assert Experiment.from_json(resumed.to_json()).result() == unbroken.result()
    assert resumed.to_json() == unbroken.to_json()


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_experiments_saved_by_earlier_releases_load_and_finish(path):
    experiment = Experiment.load(path)
    before = experiment.result()
    assert before.status == "running"
    assert before.episodes > 0
    after = finish(experiment)
    assert (after.status, after.best) == ("finished", "reward_loyal")
    assert after.history[0].episodes == before.history[0].episodes


def test_every_mode_has_a_saved_experiment():
    assert {json.loads(path.read_text())["mode"] for path in SAVED} == set(MODES)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:200], "not a whole saved experiment"),
        (lambda text: "[]", "not a whole saved experiment"),
        (lambda text: text.replace('"history"', '"story"'), "not a whole saved experiment"),
        (lambda text: text.replace('"version":1', '"version":99', 1), "Upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_by_name(damage, cause, tmp_path):
    path = tmp_path / "run.json"
    path.write_text(damage(experiment_of().to_json()))
    with pytest.raises(InputError, match=f"run.json.*{cause}"):
        Experiment.load(path)
    with pytest.raises(InputError, match=r"absent\.json"):
        Experiment.load(tmp_path / "absent.json")
