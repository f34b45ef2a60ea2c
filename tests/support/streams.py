"""Endless platforms whose long-run means are known exactly."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pandas as pd

APPEAL = np.array([0.315, 0.3937])


@dataclass(frozen=True)
class Market:
    """A rental market, whose state is the number of free listings. A booking pays 1."""

    listings: int
    demand: float

    def _rates(self, treated):
        free = np.arange(self.listings + 1)
        booked = self.demand * free[:, None] * APPEAL / (self.listings + free[:, None] * APPEAL)
        booked = booked[:, 0] * (1 - treated) + booked[:, 1] * treated
        return (1 - free / self.listings) / (self.demand + 1), booked / (self.demand + 1)

    def shares(self, treated):
        """Each state's long-run share, by detailed balance, at these chances of treating."""
        back, booked = self._rates(treated)
        logs = np.append(0, np.cumsum(np.log(back[:-1] / booked[1:])))
        return np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()

    def value(self, treated):
        return self.shares(treated) @ self._rates(treated)[1]

    def least_error(self, steps):
        """The standard error of Differences-in-Q under a fair coin, given the true values."""
        shares, (back, booked) = self.shares(0.5), self._rates(0.5)
        # V(s + 1) − V(s), summed from the nearer tail, where it keeps its digits.
        excess = shares * (shares @ booked - booked)
        flow = np.where(
            shares.cumsum() < 0.5, excess.cumsum(), excess - excess[::-1].cumsum()[::-1]
        )
        rise = np.divide(flow, shares * back, out=np.zeros(len(flow)), where=shares * back > 1e-200)
        squares = back * rise**2 + booked * (1 - np.roll(rise, 1)) ** 2
        return 2 * np.sqrt((shares @ squares - (shares @ booked) ** 2) / steps)

    def log(self, steps, seed, treated=0.5):
        """It starts in the long run. `treated` is one chance, or one for each step."""
        rng, size = np.random.default_rng(seed), self.listings
        action = (rng.random(steps) < treated).astype(np.int8)
        # One draw decides the step: a return if the state is below a bound, or a booking if above.
        draw = rng.random(steps) * (self.demand + 1)
        chance = np.maximum(draw - 1, 0) / self.demand
        bounds = np.where(
            draw < 1, -size * (1 - draw), size * chance / APPEAL[action] / (1 - chance)
        )
        free = accumulate(
            bounds.tolist(),
            lambda s, bound: s + (s < -bound) if bound < 0 else s - (s > bound),
            initial=int(rng.choice(size + 1, p=self.shares(np.mean(treated)))),
        )
        state = np.fromiter(free, np.int32, steps + 1)
        reward = (np.diff(state) < 0).astype(np.int8)
        return pd.DataFrame(
            {"step": np.arange(steps), "state": state[:-1], "action": action, "reward": reward}
        )


def echo_log(steps, seed, effects=(1.0, -0.4, -0.3)):
    """An action adds `effects[k]` to the reward k steps later. The gain is their sum."""
    rng = np.random.default_rng(seed)
    action = rng.integers(2, size=steps)
    reward = np.convolve(action, effects)[:steps] + rng.normal(size=steps)
    return pd.DataFrame({"step": np.arange(steps), "action": action, "reward": reward})


def switchback_log(seed, steps=20_000, length=200):
    """The example of Hu and Wager (2022), in which a hidden stock follows the action slowly."""
    rng = np.random.default_rng(seed)
    block = np.arange(steps) // length
    action = rng.integers(2, size=block[-1] + 1)[block]
    redrawn = np.maximum.accumulate(np.arange(steps) * (rng.random(steps) < 0.5))
    market = rng.integers(1, 4, steps)[redrawn]
    moves = np.where(rng.random(steps) < 0.3 + 0.4 * action, market, -market)
    stock = accumulate(
        moves.tolist(), lambda h, move: min(max(h + move, 0), 20), initial=int(rng.integers(21))
    )
    reward = np.fromiter(stock, float, steps) * (1 + 0.5 * action) + rng.normal(0, 3, steps)
    return pd.DataFrame(
        {"step": np.arange(steps), "block": block, "action": action, "reward": reward}
    )


def switchback_gain():
    """From the stationary distribution of stock and market under each action."""
    values = []
    for action in (0, 1):
        rises, chain = 0.3 + 0.4 * action, np.zeros((21, 3, 21, 3))
        for stock, market in np.ndindex(21, 3):
            for sign, chance in ((1, rises), (-1, 1 - rises)):
                after = np.clip(stock + sign * (market + 1), 0, 20)
                chain[stock, market, after] += chance * (1 / 6 + np.eye(3)[market] / 2)
        shares = np.linalg.matrix_power(chain.reshape(63, 63), 4096)[0].reshape(21, 3)
        values.append(shares.sum(axis=1) @ np.arange(21) * (1 + 0.5 * action))
    return values[1] - values[0]
