"""A small labelled platform for tests of `Experiment`, with no code in common with the product."""

import numpy as np
import pandas as pd

from perp_ope.hosting import HostedExperiment

PAYS = {("new", "ad"): 0.3, ("new", "coupon"): 0.3, ("new", "call"): 0.1}
PAYS |= {("loyal", "ad"): 0.4, ("loyal", "coupon"): 0.6, ("loyal", "call"): 0.5}
STAYS = 0.8
"""After any action a user is loyal with this chance, and else gone."""

POLICIES = [
    {"policy": "production", "state": "*", "action": "ad"},
    {"policy": "reward_loyal", "state": "loyal", "action": "coupon"},
    {"policy": "always_call", "state": "*", "action": "call"},
]
VALUES = {
    "production": 0.3 + 1.44 * 0.4,
    "reward_loyal": 0.3 + 1.44 * 0.6,
    "always_call": 0.1 + 1.44 * 0.5,
}
SETTINGS = {
    "states": ["new", "loyal"],
    "actions": ["ad", "coupon", "call"],
    "horizon": 3,
    "reward_range": (0, 1),
    "epsilon": 0.02,
}


def experiment_of(policies=POLICIES, **changes):
    return HostedExperiment(policies, **SETTINGS | changes)


def counts_of(policy, episodes, rng, pays=PAYS):
    """Count rows for a frame of step, state, action and probability."""
    rules, rows, state = policy.to_dict("records"), [], "new"
    for step in (1, 2, 3):
        here = [row for row in rules if int(row["step"]) == step and row["state"] == state]
        played = rng.multinomial(episodes, [row["probability"] for row in here])
        stayed = rng.binomial(played, STAYS * (step < 3))
        for row, n, stay in zip(here, played, stayed, strict=True):
            for after, count in (("loyal", stay), ("", n - stay)):
                paid = rng.binomial(count, pays[state, row["action"]])
                rows += [(step, state, row["action"], after, count, paid, paid)] * int(count > 0)
        episodes, state = stayed.sum(), "loyal"
    columns = ["step", "state", "action", "next_state", "count", "reward_sum", "reward_sq_sum"]
    return pd.DataFrame(rows, columns=columns)


def rows_of(policy, episodes, rng, moody=False):
    """Log rows. `moody` users are each either keen or not, which the state does not say."""
    rules, parts, state = policy.to_dict("records"), [], "new"
    episode, mood = np.arange(episodes), rng.choice([-0.3, 0.3], episodes) * moody
    for step in (1, 2, 3):
        here = [row for row in rules if int(row["step"]) == step and row["state"] == state]
        chances = [row["probability"] for row in here]
        action = rng.choice([row["action"] for row in here], len(episode), p=chances)
        reward = (
            rng.random(len(episode)) < np.array([PAYS[state, a] for a in action]) + mood[episode]
        )
        part = {"episode": episode, "step": step, "state": state, "action": action}
        parts.append(pd.DataFrame(part | {"reward": reward.astype(float)}))
        episode, state = episode[rng.random(len(episode)) < STAYS], "loyal"
    return pd.concat(parts, ignore_index=True)


def always(action):
    """The frame of a policy that plays one action."""
    rows = [(step, state, action, 1.0) for step in (1, 2, 3) for state in SETTINGS["states"]]
    return pd.DataFrame(rows, columns=["step", "state", "action", "probability"])


def finish(experiment, platform=counts_of, seed=0):
    """Answer every request. Each answer's draws depend only on the seed and the round."""
    while (request := experiment.ask()) is not None:
        answer(experiment, request, platform, seed)
    return experiment.result()


def answer(experiment, request, platform=counts_of, seed=0):
    rng = np.random.default_rng([seed, int(request.id.partition("-")[0])])
    if request.shares:
        experiment.tell(request.id, arm_rows(request, rng))
    else:
        experiment.tell(request.id, platform(request.policy, request.episodes, rng))


def arm_rows(request, rng, shares=None, **options):
    """Log rows for a robust request, with each episode's `arm`."""
    shares, parts, first = shares or request.shares, [], 0
    drawn = rng.multinomial(request.episodes, list(shares.values()))
    for name, episodes in zip(shares, drawn, strict=True):
        rows = rows_of(table_of(name), episodes, rng, **options)
        parts.append(rows.assign(episode=rows["episode"] + first, arm=name))
        first += episodes
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def table_of(name):
    """One of `POLICIES`, in every step and state."""
    frame = always("call" if name == "always_call" else "ad")
    if name == "reward_loyal":
        frame.loc[frame["state"] == "loyal", "action"] = "coupon"
    return frame
