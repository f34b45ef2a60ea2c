"""OptCov: collect one step's data until every direction's squared norm is under ε_exp."""

import math

import numpy as np

from perp_ope.adaptive.strategies.base import Proposal
from perp_ope.adaptive.strategies.paper.frank_wolfe import frank_wolfe
from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds
from perp_ope.adaptive.strategies.paper.schedule import Epoch
from perp_ope.adaptive.strategies.paper.unifexp import unifexp
from perp_ope.core.arrays import Flags, Floats, ratio


def covered(epoch: Epoch, directions: Floats, seen: Floats, kept: Flags) -> bool:
    """Whether each `kept` cell [S, A] has its least count and each ‖φ‖² = Σ φ²/N is small enough.

    `directions` [S × A, P] are 0 outside the kept cells. `seen` [S, A] is N.
    """
    if (seen[kept] < epoch.least_count).any():
        return False
    return bool((ratio(1.0, seen.ravel()) @ directions**2).max() <= epoch.epsilon_exp)


def optcov(
    knowledge: TransitionBounds,
    epoch: Epoch,
    step: int,
    reach: Floats,
    directions: Floats,
    seen: Floats,
    rounds: int,
) -> tuple[Proposal, int]:
    """The next batch while not `covered`, and how many rounds will be over once it is played.

    A round of size n is UnifExp with n + K_unif reruns and then n episodes of online
    Frank-Wolfe. Sizes double. UnifExp alone covers any directions in the end, so the rounds end
    whatever Frank-Wolfe achieves.
    """
    size = math.ceil(_fewest_episodes(directions, reach) / epoch.epsilon_exp / 2) << rounds
    uniform = unifexp(knowledge, step, reach, size + epoch.k_unif, seen)
    if uniform is not None:
        return uniform, rounds
    return frank_wolfe(knowledge, step, directions, seen, size), rounds + 1


def _fewest_episodes(directions: Floats, reach: Floats) -> float:
    """A lower bound on min_λ max ‖φ‖²_{λ⁻¹}, below which a round would be wasted.

    By Cauchy-Schwarz, cells that share traffic m cost at least (Σ|φ|)² / m. All the cells
    share 1, and one state's share at most its `reach`.
    """
    by_state = np.abs(directions).reshape(len(reach), -1, directions.shape[1]).sum(axis=1)
    return float(max(by_state.sum(axis=0).max() ** 2, ratio(by_state**2, reach[:, None]).max()))
