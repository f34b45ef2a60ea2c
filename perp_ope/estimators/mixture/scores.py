"""Doubly robust scores with the balance heuristic of multiple importance sampling.

Each episode follows one policy k, drawn with the share α_k. Every policy π is scored on it:

    W_t   = Π_{h≤t} π(a_h|s_h) / Σ_k α_k Π_{h≤t} π_k(a_h|s_h)
    score = V̂(s_1) + Σ_t W_t (γ^t r_t + V̂(s_{t+1}) − Q̂(s_t, a_t))

The mean score is π's value for any Q̂ that was fitted on other episodes, whatever the state leaves
out. W is at most 1/α_π at any horizon. Steps count from 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perp_ope.core.arrays import Floats, Ints
from perp_ope.core.counts import CUT_OFF
from perp_ope.core.episodes import Episodes
from perp_ope.estimators.mixture.values import ValueTables
from perp_ope.mdp.policies import Policies


class Scores(NamedTuple):
    """Of E episodes and P policies."""

    score: Floats
    """[E, P]. Where an episode is not known to its end, V̂ stands for the rest."""
    weight: Floats
    """[E, P]: the last W. Its mean is 1 for a policy that the mixture supports."""
    known: Ints
    """[E]: the first step that was cut off or strayed, or else the horizon."""
    strayed: Ints
    """The rows at which an episode first did what no policy with a share would have done."""


class MixtureStep(NamedTuple):
    """The episodes that have a row at one step, and have not strayed."""

    step: int
    episode: Ints
    row: Ints
    weight: Floats
    """W_t: [rows, P]."""
    strayed: Ints
    """The episodes that stray at this step."""


def mixture_weights(
    episodes: Episodes, policies: Policies, shares: Floats
) -> Iterator[MixtureStep]:
    """W at each step. `shares` are [P], or [E, P] where each episode had its own."""
    first, lengths = episodes.offsets[:-1], episodes.lengths
    actions, going = np.intp(policies.mixtures.shape[1]), np.arange(len(episodes))
    weight = np.ones((len(episodes), len(policies)))
    for step, choice in enumerate(policies.choice):
        if not (kept := lengths[going] > step).all():
            going, weight = going[kept], weight[kept]
        if not len(going):
            break
        row = first[going] + step
        cell = choice[episodes.state[row]] * actions + episodes.action[row, None]
        chance = policies.mixtures.take(cell)
        chance *= weight
        mixed = chance @ shares if shares.ndim == 1 else (chance * shares[going]).sum(axis=1)
        if len(strayed := going[~(kept := mixed > 0)]):
            going, row, chance, mixed = (column[kept] for column in (going, row, chance, mixed))
        weight = np.divide(chance, mixed[:, None], out=chance)
        yield MixtureStep(step, going, row, weight, strayed)


def mixture_scores(
    episodes: Episodes, policies: Policies, shares: Floats, values: ValueTables, discount: float
) -> Scores:
    """Score every policy on every episode. `shares` [P] sum to 1, and some may be 0."""
    first, lengths = episodes.offsets[:-1], episodes.lengths
    score = values.v[0][episodes.state[first]]
    last, strays = np.ones_like(score), [np.zeros(0, dtype=np.intp)]
    known = np.where(episodes.next_state[first + lengths - 1] == CUT_OFF, lengths, len(values.q))
    for step, going, row, weight, strayed in mixture_weights(episodes, policies, shares):
        known[strayed], last[going] = step, weight
        strays.append(first[strayed] + step)
        surprise = values.v[step + 1][episodes.next_state[row]]
        surprise -= values.q[step][episodes.state[row], episodes.action[row]]
        surprise += discount**step * episodes.reward[row, None]
        surprise *= weight
        score[going] += surprise
    return Scores(score, last, known, np.concatenate(strays))
