"""Many policies at once, as a table of choices among a few action distributions."""

from dataclasses import dataclass

import numpy as np

from perp_ope.core.arrays import Floats, Ints
from perp_ope.mdp.model import Layer

NO_RULE = 0
"""The choice of a policy that says nothing about a state. Its mixture is all zeros."""

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Policies:
    """P policies: in state s at step h, policy p plays `mixtures[choice[h, s, p]]`.

    `choice` is [H, S, P] and `mixtures` [R, A]. The rows of `mixtures` are distinct, so two
    policies act alike exactly where their choices are equal.
    """

    choice: Ints
    mixtures: Floats

    @classmethod
    def of(cls, probabilities: Floats) -> "Policies":
        """From a dense table [P, H, S, A]. An all-zero row is `NO_RULE`."""
        actions = probabilities.shape[-1]
        rows = np.vstack([np.zeros(actions), probabilities.reshape(-1, actions)])
        mixtures, index = np.unique(rows, axis=0, return_inverse=True)
        choice = index.ravel()[1:].reshape(probabilities.shape[:-1]).transpose(1, 2, 0)
        return cls(np.ascontiguousarray(choice, dtype=np.int32), mixtures)

    def __len__(self) -> int:
        return int(self.choice.shape[2])

    def select(self, policies: Ints | list[int]) -> "Policies":
        """Some of the policies."""
        return Policies(self.choice.take(policies, axis=2), self.mixtures)

    def dense(self, policy: int) -> Floats:
        """One policy's probabilities: [H, S, A]."""
        return self.mixtures[self.choice[:, :, policy]]

    def falling_back_to(self, reference: int) -> "Policies":
        """The same policies, each doing what policy `reference` does where it has no rule."""
        default = self.choice[:, :, [reference]]
        return Policies(np.where(self.choice == NO_RULE, default, self.choice), self.mixtures)

    def at(self, step: int, layer: Layer) -> Floats:
        """The chance that each policy plays each cell, given its state: [C, P]."""
        listed = layer.listed
        played = np.zeros((len(layer.state), len(self)))
        index = self.choice[step][layer.state[:listed]] * np.intp(self.mixtures.shape[1])
        index += layer.action[:listed, None]
        self.mixtures.take(index, out=played[:listed], mode="clip")
        if listed < len(played):
            rest = 1.0 - layer.by_state @ played
            played[listed:] = np.where(rest > _ROUNDING, rest, 0.0)
        return played
