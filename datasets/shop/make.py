"""A simulated shop that sends its customers nothing, a mail or a coupon.

Run as `python make.py [episodes] [steps] > shop.csv`.
"""

import sys

import numpy as np
import pandas as pd

ACTIONS = np.array(["none", "mail", "coupon"])
FEATURES = ["x0", "x1", "x2", "x3", "x4", "region"]
REGIONS = np.array(["north", "east", "south", "west"])


def production(rows):
    return np.where(rows["x0"] > 1, "mail", "none")


def wider_mail(rows):
    return np.where(rows["x0"] > 0.2, "mail", "none")


def coupons(rows):
    return np.where(rows["x0"] > 1, "mail", np.where(rows["x1"] < -0.5, "coupon", "none"))


def model(rows):
    rest = np.where(rows["x1"] + 0.2 * rows["x3"] < -0.8, "coupon", "none")
    return np.where(rows["x0"] + 0.3 * rows["x2"] > 0.5, "mail", rest)


POLICIES = {policy.__name__: policy for policy in (production, wider_mail, coupons, model)}


def shop(episodes=10_000, steps=1, seed=0, policy=None):
    """A log of the shop's random policy, or of `policy`. One seed gives all the same customers."""
    rng, logged = np.random.default_rng(seed), []
    x, region = rng.standard_normal((5, episodes)), rng.integers(4, size=episodes)
    for step in range(1, steps + 1):
        rows = pd.DataFrame({"episode": np.arange(episodes), "step": step})
        rows[FEATURES[:5]], rows["region"] = x.T, REGIONS[region]
        odds = np.exp([0 * x[0], x[0] / 2, -x[1] / 2])
        chances = 0.1 + 0.7 * odds / odds.sum(axis=0)
        action = (rng.random(episodes) > chances.cumsum(axis=0)[:2]).sum(axis=0)
        propensity = np.choose(action, chances)
        if policy is not None:
            action, propensity = (policy(rows)[:, None] == ACTIONS).argmax(axis=1), 1.0
        mail = np.where(x[0] > 0, 0.5, -0.3)
        coupon = np.where((x[1] < -0.3) & (x[0] <= 0), 0.6, -0.4)
        usual = 2 * np.sin(x[0]) + x[0] + x[1] * x[2] + region / 2 + rng.standard_normal(episodes)
        reward = usual + np.choose(action, [0, mail, coupon])
        logged.append(rows.assign(action=ACTIONS[action], propensity=propensity, reward=reward))
        x = x.copy()
        x[0] = 0.8 * x[0] + np.array([0, -0.15, 0.2])[action] + rng.normal(0, 0.6, episodes)
    return pd.concat(logged).sort_values(["episode", "step"], ignore_index=True)


if __name__ == "__main__":
    log = shop(*map(int, sys.argv[1:3]))
    log.assign(model_action=model(log)).to_csv(sys.stdout, index=False, float_format="%.5f")
