"""Doubly robust scores with the balance heuristic of multiple importance sampling.

Each episode follows one policy k, drawn with the share α_k. Every policy π is scored on it:

    W_t   = Π_{h≤t} π(a_h|s_h) / Σ_k α_k Π_{h≤t} π_k(a_h|s_h)
    score = V̂(s_1) + Σ_t W_t (γ^t r_t + V̂(s_{t+1}) − Q̂(s_t, a_t))

The mean score is π's value for any Q̂ that was fitted on other episodes, whatever the state leaves
out. W is at most 1/α_π at any horizon. Steps count from 0.
"""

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


def mixture_scores(
    episodes: Episodes, policies: Policies, shares: Floats, values: ValueTables, discount: float
) -> Scores:
    """Score every policy on every episode. `shares` [P] sum to 1, and some may be 0."""
    horizon, actions = len(values.q), np.intp(policies.mixtures.shape[1])
    first, lengths = episodes.offsets[:-1], episodes.lengths
    score = values.v[0][episodes.state[first]]
    weight = np.ones_like(score)
    known = np.where(episodes.next_state[first + lengths - 1] == CUT_OFF, lengths, horizon)
    going, strayed = np.arange(len(episodes)), [np.zeros(0, dtype=np.intp)]
    for step in range(horizon):
        if not len(going := going[lengths[going] > step]):
            break
        row = first[going] + step
        state, action = episodes.state[row], episodes.action[row]
        chance = policies.mixtures.take(policies.choice[step][state] * actions + action[:, None])
        chance *= weight[going]
        mixed = chance @ shares
        if not (kept := mixed > 0).all():
            known[going[~kept]] = step
            strayed.append(row[~kept])
            going, row, state, action = (column[kept] for column in (going, row, state, action))
            chance, mixed = chance[kept], mixed[kept]
        chance /= mixed[:, None]
        weight[going] = chance
        surprise = values.v[step + 1][episodes.next_state[row]]
        surprise -= values.q[step][state, action]
        surprise += discount**step * episodes.reward[row, None]
        surprise *= chance
        score[going] += surprise
    return Scores(score, weight, known, np.concatenate(strayed))
