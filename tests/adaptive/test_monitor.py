"""Practical mode on platforms that break its assumptions, and `explore`."""

from dataclasses import replace

import numpy as np
import pytest

from perp_ope import Experiment
from perp_ope.adaptive.packing import pack, unpack
from perp_ope.core.counts import Shape
from perp_ope.diagnostics.dose_response import DoseSums
from tests.support.assigned import Bundled
from tests.support.episodes import uniform
from tests.support.experiments import always, experiment_of, finish, rows_of


@pytest.fixture(scope="module")
def fatigue():
    return Bundled("fatigue")


def test_a_hidden_effect_is_said_first_to_void_the_risk(fatigue):
    outcomes = [fatigue.outcome(seed) for seed in range(4)]
    warned = [outcome for outcome in outcomes if outcome.warnings]
    assert len(warned) >= 3
    for outcome in warned:
        assert (outcome.status, outcome.warnings[0].code) == ("finished", "carryover")
        for first in (outcome.warnings[0].message, outcome.assumes[0]):
            assert first.startswith("The risk delta = 0.05 no longer holds")
            assert "robust" in first


def test_a_hint_is_followed_up_within_the_budget_and_across_saves(fatigue):
    unbroken = fatigue.outcome(0)
    first = next(r for r in unbroken.history if r.regret_bound <= fatigue.epsilon)
    assert first.total_episodes < unbroken.episodes <= 1_500
    short = fatigue.outcome(0, max_episodes=first.total_episodes)
    assert (short.status, short.episodes) == ("finished", first.total_episodes)
    resumed, rng = fatigue.experiment(), np.random.default_rng(0)
    while (request := resumed.ask()) is not None:
        resumed = Experiment.from_json(resumed.to_json())
        fatigue.answer(resumed, request, rng)
    assert resumed.result() == unbroken


def test_the_p_value_is_that_of_a_permutation_within_cells(fatigue):
    shape, rng = fatigue.known.shape, np.random.default_rng(3)
    batch = fatigue.known.episodes(uniform(shape), 120, rng)
    played = batch.action.reshape(-1, 6) == 0
    dose, cell = (
        (played.cumsum(axis=1) - played).ravel(),
        batch.step * 4 + batch.state * 2 + batch.action,
    )
    dose = dose - (np.bincount(cell, dose) / np.bincount(cell))[cell]
    order = np.argsort(cell, kind="stable")
    null = [dose[order] @ batch.reward[np.lexsort((rng.random(720), cell))] for _ in range(3000)]
    halves = [DoseSums.of(batch.part(*ends), shape, (0, 1)) for ends in ((0, 50), (50, 120))]
    found = (halves[0] + halves[1]).effect(shape, np.zeros(shape[:2])).p_value
    assert found == pytest.approx(np.mean(np.abs(null) >= abs(dose @ batch.reward)), abs=0.02)


@pytest.mark.parametrize("states", [None, 5000])
def test_rare_rewards_raise_no_more_alarms_than_the_level(states):
    known, rng = Bundled("winback").known, np.random.default_rng(0)
    shape = Shape(6, states or known.shape.states, 3)
    policy, p_values = np.broadcast_to([0.94, 0.05, 0.01], known.shape), []
    for _ in range(300):
        batch = known.episodes(policy, 200, rng)
        batch = replace(batch, reward=1.0 * (rng.random(len(batch.reward)) < 0.005))
        p_values.append(
            DoseSums.of(batch, shape, (0, 1)).effect(shape, np.zeros(shape[:2])).p_value
        )
    assert np.mean(np.array(p_values) < 0.01) <= 0.02


def test_the_sums_are_stored_with_an_answer():
    answer = experiment_of().reader.read(rows_of(always("ad"), 50, np.random.default_rng(0)))
    assert unpack(pack(answer)).doses.state() == answer.doses.state()


def test_exploration_can_keep_to_the_candidates_actions():
    def offered(**options):
        played = set()

        def platform(policy, episodes, rng):
            played.update(zip(policy["state"], policy["action"], strict=True))
            return rows_of(policy, episodes, rng)

        saved = experiment_of(**options).to_json()
        assert finish(Experiment.from_json(saved), platform).best == "reward_loyal"
        return played

    assert offered() - offered(explore="candidates") == {("new", "coupon")}
