"""Whether the platform did as asked: a sequential test of sample ratio mismatch, and of strays.

An episode's chance of having come from arm k is α_k W_k, or 0 or 1 where its arm is stated. That
lies in [0, 1] with a mean of α_k, so exp(λ · chance) / (1 − α + α e^λ) is a supermartingale. Their
mean over arms and λ ever reaches 1 / level with a chance of at most `level`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from perp_ope.adaptive.strategies.robust.evidence import Allocation
from perp_ope.core.arrays import Floats, Ints, ratio
from perp_ope.core.counts import CUT_OFF
from perp_ope.core.episodes import Episodes
from perp_ope.estimators.mixture.scores import Scores

_BETS = np.outer([1, -1], 2.0 ** np.arange(-8, 3)).ravel()


@dataclass(eq=False)
class Compliance:
    """Running sums, for each of P policies where they are arrays."""

    drawn: Floats
    expected: Floats
    log_wealth: Floats
    """[P, bets]."""
    strayed: float = 0.0
    """Episodes with an action that no policy with a share plays."""
    first_stray: tuple[int, int, int] | None = None
    """Its step, state and action."""
    mislabelled: float = 0.0
    """Episodes that their stated arm cannot have played."""
    cut_off: float = 0.0

    @classmethod
    def empty(cls, policies: int) -> "Compliance":
        """Of no episodes."""
        return cls(np.zeros(policies), np.zeros(policies), np.zeros((policies, len(_BETS))))

    def add(
        self, plan: Allocation, batch: Episodes, scores: Scores, copies: Floats, arms: Ints | None
    ) -> None:
        """Take in episodes that began under `plan`. `arms` has each one's stated policy, or −1."""
        chance, shares = scores.weight * plan.shares, plan.shares[:, None]
        if arms is not None:
            named = arms[:, None] == plan.played
            fits = (named & (chance > 0)).any(axis=1)
            self.mislabelled += float(copies[(arms >= 0) & ~fits].sum())
            chance = np.where(fits[:, None], named, chance)
        drawn, episodes = copies @ chance, copies.sum()
        self.drawn[plan.played] += drawn
        self.expected[plan.played] += episodes * plan.shares
        usual = episodes * np.log1p(shares * np.expm1(_BETS))
        self.log_wealth[plan.played] += drawn[:, None] * _BETS - usual
        owner = np.searchsorted(batch.offsets, scores.strayed, side="right") - 1
        self.strayed += float(copies[owner].sum())
        self.cut_off += float(copies @ (batch.next_state[batch.offsets[1:] - 1] == CUT_OFF))
        if self.first_stray is None and len(owner):
            row = scores.strayed[0]
            self.first_stray = int(batch.step[row]), int(batch.state[row]), int(batch.action[row])

    def misfit(self, level: float) -> int | None:
        """The policy whose episodes fit its shares worst, if they are clearly off."""
        if logsumexp(self.log_wealth) - np.log(self.log_wealth.size) < -np.log(level):
            return None
        return int(ratio((self.drawn - self.expected) ** 2, self.expected).argmax())

    def state(self) -> dict[str, Any]:
        """As strict JSON."""
        return {name: np.asarray(held).tolist() for name, held in vars(self).items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Compliance":
        """The inverse of `state`."""
        held: dict[str, Any] = {n: np.array(state[n]) for n in ("drawn", "expected", "log_wealth")}
        held["first_stray"] = state["first_stray"] and tuple(state["first_stray"])
        return cls(**state | held)
