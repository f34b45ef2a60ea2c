"""Whole experiments on platforms that others made."""

import numpy as np
import pandas as pd

from perp_ope import Experiment

LAKE = {
    "careful": "0333000031000210",
    "shortest": "1210101021100220",
    "right_at_start": "2333000031000210",
    "down_at_the_fork": "0333000011000210",
    "rushes_the_goal": "0333000031000220",
}
"""Each policy's action in FrozenLake's 16 states."""


def finish(experiment, platform):
    while (request := experiment.ask()) is not None:
        experiment.tell(request.id, platform(request.policy, request.episodes))
    return experiment.result()


def frozen_lake(seed, epsilon=0.02, horizon=50):
    """One run in the real environment, and each policy's exact value from its own table."""
    import gymnasium

    from perp_ope.gym import GymPlatform

    env, values = gymnasium.make("FrozenLake-v1"), {}
    for name, moves in LAKE.items():
        value = np.zeros(16)
        for _ in range(horizon):
            outcomes = [env.unwrapped.P[state][int(move)] for state, move in enumerate(moves)]
            value = [
                sum(p * (r + value[s] * (not end)) for p, s, r, end in row) for row in outcomes
            ]
        values[name] = value[0]
    lake = GymPlatform(env, horizon=horizon, seed=seed)
    rules = [
        {"policy": name, "state": state, "action": move}
        for name, moves in reversed(LAKE.items())
        for state, move in enumerate(moves)
    ]
    ranges = {"reward_range": (0, 1), "return_range": (0, 1)}
    experiment = Experiment(
        rules,
        states=lake.states,
        actions=lake.actions,
        horizon=horizon,
        stationary=True,
        epsilon=epsilon,
        **ranges,
    )
    return finish(experiment, lake.run), values


def hillstrom(folder, seed, epsilon=0.001):
    """One run on customers drawn with replacement, and each policy's exact value among them."""
    data = pd.read_csv(folder / "hillstrom.csv").astype({"mens": str, "womens": str})
    state, rng = ["mens", "womens"], np.random.default_rng(seed)
    share = data.groupby(state).size() / len(data)
    visits = data.groupby([*state, "segment"]).visit.mean()

    def platform(policy, episodes):
        rows = policy.drop(columns="probability").assign(next_mens="", next_womens="")
        chance = share[pd.MultiIndex.from_frame(policy[state])].to_numpy() * policy.probability
        count = rng.multinomial(episodes, chance / chance.sum())
        paid = rng.binomial(count, visits[pd.MultiIndex.from_frame(policy[[*state, "action"]])])
        return rows.assign(count=count, reward_sum=paid, reward_sq_sum=paid)[count > 0]

    mails = visits.unstack()
    names = {"No E-Mail": "no_mail", "Mens E-Mail": "mens_mail", "Womens E-Mail": "womens_mail"}
    earned = mails.rename(columns=names)
    earned["targeted"] = earned.womens_mail.where(earned.index == ("0", "1"), earned.mens_mail)
    experiment = Experiment(
        folder / "policies.csv",
        states=share.index.to_frame().to_dict("records"),
        actions=list(names),
        horizon=1,
        reward_range=(0, 1),
        epsilon=epsilon,
    )
    return finish(experiment, platform), (share @ earned).to_dict()
