import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.wrappers import TimeLimit

from perp_ope import Experiment, InputError
from perp_ope.gym import GymPlatform
from tests.support.outside import frozen_lake, hillstrom


def test_it_finds_the_best_policy_on_frozen_lake():
    outcome, values = frozen_lake(seed=0, epsilon=0.04)
    assert outcome.status == "finished"
    assert values[outcome.best] >= max(values.values()) - 0.04
    for row in outcome.estimates:
        assert row.interval[0] <= values[row.policy] - values[outcome.reference] <= row.interval[1]


def test_it_finds_the_best_policy_on_hillstroms_customers(public_data):
    outcome, values = hillstrom(public_data / "hillstrom", seed=0)
    assert values["targeted"] == pytest.approx(0.184051, abs=1e-6)
    assert (outcome.status, outcome.best) == ("finished", "targeted")


def test_a_tuple_observation_becomes_several_state_columns():
    table = GymPlatform(gymnasium.make("Blackjack-v1"), horizon=3, seed=0)
    rules = [
        {"policy": "always_hit", "state_0": "*", "action": 1},
        {"policy": "stick_at_17", "state_0": "17..", "action": 0},
    ]
    log = table.run(rules[:1], 50)
    assert log.groupby("episode").done.last().all()
    assert (log.action == 1).all()
    experiment = Experiment(
        rules,
        states=table.states,
        actions=table.actions,
        horizon=3,
        reward_range=(-1, 1),
        epsilon=0.1,
    )
    request = experiment.ask()
    experiment.tell(request.id, table.run(request.policy, request.episodes))
    assert experiment.result().episodes == request.episodes


def test_the_same_seed_gives_the_same_log():
    rules = [{"policy": "p", "action": a, "probability": 0.5} for a in (1, 2)]
    first, second = (
        GymPlatform(gymnasium.make("FrozenLake-v1"), seed=5).run(rules, 20) for _ in "ab"
    )
    assert first.equals(second)
    assert set(first.action) == {1, 2}


@pytest.mark.parametrize(
    ("name", "horizon", "cause"),
    [
        ("CartPole-v1", None, "observations"),
        ("Pendulum-v1", None, "actions"),
        ("Blackjack-v1", None, "Give a horizon"),
        ("FrozenLake-v1", 101, "stops after 100"),
    ],
)
def test_an_environment_that_does_not_fit_is_refused(name, horizon, cause):
    with pytest.raises(InputError, match=cause):
        GymPlatform(gymnasium.make(name), horizon=horizon)


class Still(gymnasium.Env):
    """Always shows `seen`, and pays the action's number."""

    action_space = Discrete(3, start=-1)

    def __init__(self, space, seen):
        self.observation_space, self.seen = space, seen

    def reset(self, *, seed=None, options=None):
        return self.seen, {}

    def step(self, action):
        return self.seen, action, False, False, {}


def test_the_horizon_is_the_shortest_time_limit_of_any_wrapper():
    assert GymPlatform(TimeLimit(Still(Discrete(1), 0), 7)).horizon == 7
    lake = gymnasium.make("FrozenLake-v1", max_episode_steps=5)
    assert GymPlatform(TimeLimit(lake, 9)).horizon == 5
    assert GymPlatform(TimeLimit(lake, 3)).horizon == 3


def test_spaces_may_start_anywhere_and_fill_their_type():
    space = MultiDiscrete([2, 8], start=[-1, 120], dtype=np.int8)
    still = GymPlatform(Still(space, np.array([-1, 127], dtype=np.int8)), horizon=2)
    assert (still.actions, len(still.states)) == ([-1, 0, 1], 16)
    log = still.run([{"policy": "p", "action": -1}], 1)
    assert log.to_numpy().tolist() == [
        [1, 1, -1, 127, -1, -1, False],
        [1, 2, -1, 127, -1, -1, True],
    ]


def test_too_many_observations_or_one_outside_the_space_are_refused():
    with pytest.raises(InputError, match="1,000,000,000,000 observations"):
        GymPlatform(Still(MultiDiscrete([100] * 6), None), horizon=1)
    with pytest.raises(InputError, match="observation 2, which is not in"):
        GymPlatform(Still(Discrete(2), 2), horizon=1).run([{"policy": "p", "action": 0}], 1)
