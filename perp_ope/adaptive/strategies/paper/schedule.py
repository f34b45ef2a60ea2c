"""The constants of each epoch, for rewards whose range has width 1."""

import math
from dataclasses import dataclass

from perp_ope.core.counts import Shape

BERNSTEIN = 11
"""The c in n̄ = c · B · L / ε², where B bounds H · Σ_h U_h and L is the union bound's logarithm.

Bernstein's inequality at each step, summed by Cauchy-Schwarz, bounds the error that ŵ puts into
D̂ by √(2BL/n̄) + 4BL/(3n̄) = ε √(2/c) + 4ε²/(3c). The proof allows it ε/2, and ε is at most 1/2.
11 is the least whole number that is enough.
"""


def last_epoch(epsilon: float) -> int:
    """The first epoch whose survivors, each within 16 ε_ℓ of the best, are within `epsilon`."""
    return max(1, math.ceil(4 - math.log2(max(epsilon, math.ulp(0.0)))))


@dataclass(frozen=True)
class Epoch:
    """Epoch ℓ = `number`, from 1, which begins with `policies` candidates. `risk` is κ."""

    shape: Shape
    number: int
    policies: int
    risk: float

    @property
    def epsilon(self) -> float:
        """ε_ℓ. Each D̂ of the epoch is within 4 ε_ℓ of the truth."""
        return 2.0**-self.number

    @property
    def epsilon_unif(self) -> float:
        """Every kept state can be reached with at least this chance."""
        horizon, states, _ = self.shape
        return self.epsilon / (64 * math.sqrt(states) ** 3 * horizon**2)

    @property
    def negligible(self) -> float:
        """No policy reaches a dropped state with more than this chance."""
        return 32 * self.epsilon_unif

    @property
    def k_unif(self) -> float:
        """The episodes that each step's uniform exploration is given at the least."""
        return math.pow(self.epsilon, -2 / 3) / self.epsilon_unif

    @property
    def least_count(self) -> float:
        """The visits that each cell of a kept state must have."""
        return self.k_unif * self.epsilon_unif / (self.shape.states * self.shape.actions)

    @property
    def beta(self) -> float:
        """β_ℓ: what a direction's norm is multiplied by to bound its error."""
        horizon, states, _ = self.shape
        spread = math.sqrt(2 * self._log(60 * states * horizon**2 * self.policies))
        jump = 4 / 3 / math.sqrt(self.least_count) * self._log(60 * horizon**2 * self.policies)
        return spread + jump

    @property
    def epsilon_exp(self) -> float:
        """The squared norm that every direction must be brought under."""
        return (self.epsilon / (self.shape.horizon**2 * self.beta)) ** 2

    def reference_episodes(self, disagreement: float) -> float:
        """n̄, given the largest Û between a candidate and the reference.

        The slack beside H · Û stands for Û's own error. It is never taken below the most that
        H · U can be, so the guarantee holds however wrong Û is.
        """
        horizon, states, actions = self.shape
        misjudged = math.sqrt(states**3 * actions) * self._log(states * actions * horizon)
        slack = horizon**4 * (misjudged * math.cbrt(self.epsilon) + states**2 * self.epsilon_unif)
        bound = horizon * disagreement + max(slack, horizon * most_disagreement(horizon))
        return BERNSTEIN * bound * self._log(60 * horizon * self.policies) / self.epsilon**2

    def _log(self, events: int) -> float:
        return math.log(events * self.number**2 / self.risk)


def most_disagreement(horizon: int) -> float:
    """The largest U there is: two actions' values differ by no more than the steps left."""
    return horizon * (horizon + 1) * (2 * horizon + 1) / 6
