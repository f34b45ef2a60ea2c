"""Inverse probability of censoring weights (IPCW), for episodes that were cut off."""

from dataclasses import dataclass

import numpy as np

from perp_ope.core.arrays import Floats, Ints, ratio, total
from perp_ope.core.counts import ENDED, Counts
from perp_ope.errors import InputError


@dataclass(frozen=True, eq=False)
class CensoringWeights:
    """The Kaplan-Meier chance c_h that an episode still running at step h is observed there.

    The mean of Σ_h x_h over whole episodes is estimated by Σ_rows weight[h] · x, with
    weight[h] = 1 / (K c_h). This assumes that cut-offs are unrelated to outcomes.
    """

    weight: Floats
    """[H]."""
    followed: Floats
    """[H]: the rows whose episode was seen to go on."""
    continuing: Floats
    """[H]: the rows whose episode went on, seen or not."""

    @classmethod
    def of(cls, counts: Counts) -> "CensoringWeights":
        """From one log."""
        horizon = counts.shape.horizon
        followed = total(counts.step, counts.count * (counts.next_state >= 0), horizon)
        continuing = total(counts.step, counts.count * (counts.next_state != ENDED), horizon)
        kept = np.where(continuing > 0, ratio(followed, continuing), 1.0)[:-1]
        if not kept.all():
            last = int(np.argmin(kept)) + 1
            raise InputError(
                f"Every episode that is still running after step {last} is cut off there in one "
                f"of the logs, so that log says nothing of steps {last + 1} to {horizon}. "
                f"Set the horizon to {last}, or give a longer log."
            )
        weight = 1 / (counts.episodes * np.append(1.0, np.cumprod(kept)))
        return cls(weight, followed, continuing)

    @property
    def has_cuts(self) -> bool:
        """Whether any episode was cut off."""
        return bool((self.followed != self.continuing).any())

    def step_rewards(self, counts: Counts, discount: float) -> Floats:
        """Each step's part of the mean return, V̄: [H]."""
        earned = total(counts.step, counts.reward_sum, len(self.weight))
        return earned * self.weight * discount ** np.arange(len(self.weight))

    def influence(self, step: Ints, next_state: Ints, parts: Floats) -> Floats:
        """What rows do to K such means through the weights alone: [rows, K].

        `parts` [H, K] is each step's part of each mean. A row's whole influence is this plus its
        own weight[h] · x. A first row adds an episode, which dilutes the mean. A row that is cut
        off raises the weight of later steps, and one that is followed lowers it.
        """
        whole = parts.sum(axis=0)
        moved = np.outer(step == 0, -self.weight[0] * whole)
        if self.has_cuts:
            later = whole - np.cumsum(parts, axis=0)
            change = (next_state >= 0) * ratio(1.0, self.followed)[step]
            change -= (next_state != ENDED) * ratio(1.0, self.continuing)[step]
            moved -= change[:, None] * later[step]
        return moved
