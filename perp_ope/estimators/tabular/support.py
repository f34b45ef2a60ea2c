"""Overlap (positivity): each policy's traffic through cells with no data, and its worst case."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from perp_ope.core.arrays import Flags, Floats, Ints
from perp_ope.estimators.tabular.fitted import FittedEstimator
from perp_ope.mdp.fit import find_cells
from perp_ope.mdp.model import OTHER, Layer, Model
from perp_ope.mdp.policies import NO_RULE
from perp_ope.mdp.returns import ReturnBounds

_NEGLIGIBLE = 1e-14
_LISTED = 10


class UnsupportedCell(NamedTuple):
    """A cell with no data, and the chance that it is the first one that an episode meets."""

    step: int
    state: int
    action: int
    """`OTHER` where the policy has no rule there and nothing to fall back on."""
    chance: float


@dataclass(frozen=True, eq=False)
class Support:
    """Arrays are [P + 1]. `below` and `above` widen each D̂, and last the reference's value."""

    chance: Floats
    below: Floats
    above: Floats
    gaps: list[list[UnsupportedCell]]
    """Each column's busiest cells with no data."""


def _blind_cells(fitted: FittedEstimator, step: int) -> Flags:
    """The cells whose outcome was filled in: wholly, or only as to the next state."""
    layer = fitted.model.layers[step]
    blind: Flags = layer.action == OTHER
    if step < fitted.model.shape.horizon - 1:
        blind |= fitted.fit.evidence[step].moves == 0
    return blind


def support(fitted: FittedEstimator, bounds: ReturnBounds) -> Support:
    """Follow each policy up to the first blind cell, and put the best and worst return there.

    The estimate is linear in the Q̂ of those first cells, so this is exact, and an episode that
    would meet several counts once.
    """
    model = _absorbing(fitted)
    blocks = fitted.blocks(max(len(layer.state) for layer in model.layers))
    parts = [_follow(fitted.select(columns), model, bounds) for columns in blocks]
    kept = [(part, column) for part in parts for column in range(len(part.gaps) - 1)]
    kept.append((parts[0], -1))
    chance, below, above = np.array([(p.chance[c], p.below[c], p.above[c]) for p, c in kept]).T
    return Support(chance, below, above, [part.gaps[column] for part, column in kept])


def _follow(fitted: FittedEstimator, absorbing: Model, bounds: ReturnBounds) -> Support:
    width = len(fitted.candidates.policies)
    chance, below, above = np.zeros((3, width))
    gaps: list[list[UnsupportedCell]] = [[] for _ in range(width)]
    for step, _, flow in fitted.traffic(absorbing):
        layer = fitted.model.layers[step]
        cells = np.flatnonzero(_blind_cells(fitted, step))
        cells = cells[(np.abs(flow[cells]) > _NEGLIGIBLE).any(axis=1)]
        if not len(cells):
            continue
        flow, q = flow[cells], fitted.q(step)[cells]
        earned = fitted.model.discount**step * layer.reward[cells]
        blank = layer.action[cells] == OTHER
        low = np.where(blank, bounds.low[step], earned + bounds.low[step + 1])
        high = np.where(blank, bounds.high[step], earned + bounds.high[step + 1])
        fall, rise = np.maximum(q - low[:, None], 0.0), np.maximum(high[:, None] - q, 0.0)
        if fitted.censoring is None:
            common = np.minimum(flow, flow[:, -1:])
            common[:, -1] = 0.0
            more, less = flow - common, flow[:, -1:] - common
            less[:, -1] = 0.0
            below += (more * fall + less * rise[:, -1:]).sum(axis=0)
            above += (more * rise + less * fall[:, -1:]).sum(axis=0)
            stake = bounds.span[fitted.candidates.next_departure[step + 1]]
            below += (common * np.maximum(stake + q - q[:, -1:], 0.0)).sum(axis=0)
            above += (common * np.maximum(stake - q + q[:, -1:], 0.0)).sum(axis=0)
        else:
            more, less = np.maximum(flow, 0.0), np.maximum(-flow, 0.0)
            below += (more * fall + less * rise).sum(axis=0)
            above += (more * rise + less * fall).sum(axis=0)
        met = np.abs(flow)
        chance += met.sum(axis=0)
        _note_gaps(fitted, step, cells, met, gaps)
    return Support(np.minimum(chance, 1.0), below, above, gaps)


def _absorbing(fitted: FittedEstimator) -> Model:
    """The fitted model, in which a blind cell ends the episode."""
    layers: list[Layer] = []
    for step, layer in enumerate(fitted.model.layers):
        if fitted.fit.stationary and layers:
            layers.append(layers[0])
            continue
        transition = layer.transition.copy()
        transition.data *= np.repeat(~_blind_cells(fitted, step), np.diff(transition.indptr))
        transition.eliminate_zeros()
        layers.append(replace(layer, transition=transition, spread=None))
    return replace(fitted.model, layers=tuple(layers))


def _note_gaps(
    fitted: FittedEstimator, step: int, cells: Ints, met: Floats, gaps: list[list[UnsupportedCell]]
) -> None:
    """Keep each column's busiest gaps, a filler being split into the actions that it stands for."""
    layer, policies = fitted.model.layers[step], fitted.candidates.policies
    for column in np.flatnonzero(met.any(axis=0)):
        found, traffic = gaps[column], met[:, column]
        least = max(found[-1].chance if len(found) == _LISTED else 0.0, _NEGLIGIBLE)
        busy = np.flatnonzero(traffic > least)
        for place in busy[np.argsort(-traffic[busy], kind="stable")[:_LISTED]]:
            state, action = int(layer.state[cells[place]]), int(layer.action[cells[place]])
            choice = policies.choice[step, state, column]
            actions, share = np.array([action]), np.ones(1)
            if action == OTHER and choice != NO_RULE:
                played = np.flatnonzero(policies.mixtures[choice])
                lacking = find_cells(layer, np.full(len(played), state), played) >= layer.listed
                if lacking.any():
                    actions = played[lacking]
                    share = policies.mixtures[choice, actions]
            chances = traffic[place] * share / share.sum()
            found += [
                UnsupportedCell(step, state, int(action), float(chance))
                for action, chance in zip(actions, chances, strict=True)
            ]
        gaps[column] = sorted(found, key=lambda gap: -gap.chance)[:_LISTED]
