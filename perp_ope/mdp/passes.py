"""Dynamic programming: the backward pass and the forward pass, for many policies at once.

Values are discounted to the start of the episode, so step h's reward counts γ^h (h from 0).
Traffic is never discounted.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from perp_ope.core.arrays import Flags, Floats, Ints
from perp_ope.mdp.model import Layer, Model


class PolicyTable(Protocol):
    """P policies, target or behaviour, as the passes see them."""

    def __len__(self) -> int: ...

    def at(self, step: int, layer: Layer) -> Floats:
        """The chance that each policy plays each cell, given its state: [C, P]."""
        ...


def action_values(model: Model, step: int, next_value: Floats) -> Floats:
    """Q_h = γ^h r_h + P_h V_{h+1}: [S, P] to [C, P]."""
    layer = model.layers[step]
    q = layer.expect(next_value)
    q += model.discount**step * layer.reward[:, None]
    return q


def backward(model: Model, width: int, settle: Callable[[int, Floats], Floats]) -> Floats:
    """V_h = settle(h, V_{h+1}) from the last step to the first: [H + 1, S, width], V_H = 0."""
    value = np.zeros((model.shape.horizon + 1, model.shape.states, width))
    for step in reversed(range(model.shape.horizon)):
        value[step] = settle(step, value[step + 1])
    return value


def state_values(model: Model, policies: PolicyTable) -> Floats:
    """V_h(s) = Σ_a π_h(a|s) Q_h(s, a): [H + 1, S, P]."""

    def average(step: int, next_value: Floats) -> Floats:
        layer = model.layers[step]
        q = action_values(model, step, next_value)
        q *= policies.at(step, layer)
        mean: Floats = layer.by_state @ q
        return mean

    return backward(model, len(policies), average)


def best_actions(model: Model, gain: Floats, allowed: Flags | None = None) -> tuple[Ints, Floats]:
    """The policy that collects most `gain` [H, S, A] in a complete model, ignoring its rewards.

    Plays only `allowed` [H, S, A] cells, of which every state needs one. Returns the actions
    [H, S] and what they collect from each state on, [H + 1, S].
    """
    actions = np.zeros(gain.shape[:2], dtype=np.intp)

    def maximise(step: int, next_value: Floats) -> Floats:
        q = gain[step] + model.layers[step].expect(next_value).reshape(gain.shape[1:])
        if allowed is not None:
            q = np.where(allowed[step], q, -np.inf)
        actions[step] = q.argmax(axis=1)
        best: Floats = q.max(axis=1, keepdims=True)
        return best

    return actions, backward(model, 1, maximise)[:, :, 0]


class Occupancy(NamedTuple):
    """The occupancy measure at one step of the forward pass."""

    step: int
    mass: Floats
    """[S, P]: what arrives in each state."""
    flow: Floats
    """[C, P]: what passes through each cell."""


Departure = Callable[[int, Floats], Floats]
"""d_h = (π_h − π̄_h) w_h, from the step and π_h: [C, P]."""


def forward(
    model: Model, policies: PolicyTable, departure: Departure | None = None
) -> Iterator[Occupancy]:
    """u_h = π_h m_h + d_h and m_{h+1} = P_h u_h, a step at a time.

    Alone, it starts from the model's start and gives each policy's visits. With a `departure`,
    it starts from 0 and gives how those visits differ from the reference's: m is then the
    paper's δ (section 4.2).
    """
    mass = np.zeros((model.shape.states, len(policies)))
    if departure is None:
        mass += model.start[:, None]
    for step, layer in enumerate(model.layers):
        flow = route(layer, step, policies.at(step, layer), mass, departure)
        yield Occupancy(step, mass, flow)
        mass = layer.advance(flow)
        del flow


def route(
    layer: Layer, step: int, played: Floats, mass: Floats, departure: Departure | None
) -> Floats:
    """One step's u = π m + d: [C, P]."""
    flow = mass[layer.state]
    flow *= played
    if departure is not None:
        flow += departure(step, played)
    return flow
