"""What all the data so far says of the transitions: a fitted model, and bounds around it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from perp_ope.adaptive.problem import Problem
from perp_ope.core.arrays import Flags, Floats, ratio
from perp_ope.core.counts import CUT_OFF, ENDED, Counts
from perp_ope.errors import InputError
from perp_ope.mdp.censoring import CensoringWeights
from perp_ope.mdp.fit import fit
from perp_ope.mdp.model import Layer, Model


@dataclass(frozen=True, eq=False)
class TransitionBounds:
    """Three complete models. `lower` and `upper` bound each start and transition chance.

    The bounds hold for every amount of data at once, so they may be looked at after any batch
    and the batches may depend on them. Rows of `upper` sum to more than 1.
    """

    fitted: Model
    lower: Model
    upper: Model
    allowed: Flags
    watched: Floats
    """[H]: the chance that a running episode has not been cut off by each step."""

    @classmethod
    def of(cls, problem: Problem, counts: Counts, risk: float) -> "TransitionBounds":
        """From episodes of any policies. All the bounds hold with chance 1 − `risk`."""
        shape = problem.shape
        fitted = fit(
            counts, stationary=problem.stationary, discount=problem.discount, fill="uniform"
        ).complete()
        moves = counts.select(counts.step < shape.horizon - 1)
        if problem.stationary:
            moves = replace(moves, step=np.zeros_like(moves.step))
        trials = outcomes_seen(moves).reshape(shape.horizon, -1)
        risk /= shape.transitions
        pairs = [
            _bound_layer(fitted.layers[step], trials[step], risk)
            for step in range(1 if problem.stationary else shape.horizon)
        ] * (shape.horizon if problem.stationary else 1)
        begun = np.full(shape.states, float(counts.episodes))
        least, most = interval(counts.starts, begun, risk)
        censoring = observe(counts)
        return cls(
            fitted,
            Model(shape, least, tuple(low for low, _ in pairs)),
            Model(shape, most, tuple(high for _, high in pairs)),
            problem.allowed,
            np.ones(shape.horizon) if censoring is None else censoring.weight[0] / censoring.weight,
        )


def interval(successes: Floats, trials: Floats, risk: float) -> tuple[Floats, Floats]:
    """Bounds on a chance, which fail at any number of trials at all with at most that `risk`.

    They invert Bernstein's inequality, with risk / (2 n (n + 1)) for each side at n trials. So a
    chance that has never come up is below about log(n) / n, and not 1 / √n.
    """
    trials = np.maximum(trials, 1.0)
    log = np.log(2 * trials * (trials + 1) / risk)
    least = successes - np.sqrt(2 * successes * log) - log / 3
    most = successes + log + np.sqrt(log**2 + 2 * successes * log)
    return np.maximum(least / trials, 0.0), np.minimum(most / trials, 1.0)


def outcomes_seen(counts: Counts) -> Floats:
    """Each cell's rows, less its share of episodes whose next state went unseen: [H, S, A]."""

    def rows(chosen: Flags | bool) -> Floats:
        table = np.zeros(counts.shape)
        np.add.at(table, (counts.step, counts.state, counts.action), counts.count * chosen)
        return table

    unseen = ratio(rows(counts.next_state == CUT_OFF), rows(counts.next_state != ENDED))
    return rows(True) * (1 - unseen)


def observe(counts: Counts) -> CensoringWeights | None:
    """How cut-offs thin the episodes. None while no episode shows what some step holds."""
    try:
        return CensoringWeights.of(counts) if counts.episodes else None
    except InputError:
        return None


def _bound_layer(layer: Layer, trials: Floats, risk: float) -> tuple[Layer, Layer]:
    chance = layer.transition
    cell = np.repeat(np.arange(len(trials)), np.diff(chance.indptr))
    least, most = interval(chance.data * trials[cell], trials[cell], risk)
    _, never_seen = interval(np.zeros(len(trials)), trials, risk)

    def with_chances(entries: Floats, spread: Floats | None) -> Layer:
        transition = csr_array((entries, chance.indices, chance.indptr), chance.shape)
        return replace(layer, transition=transition, spread=spread)

    return (
        with_chances(least, None),
        with_chances(most - never_seen[cell], never_seen * layer.states),
    )
