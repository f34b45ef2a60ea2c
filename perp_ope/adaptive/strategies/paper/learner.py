"""The learner that Learn2Explore and online Frank-Wolfe call. It plans once for a whole batch."""

from dataclasses import dataclass, replace

import numpy as np

from perp_ope.adaptive.design import evenly, policy_of
from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds
from perp_ope.core.arrays import Flags, Floats
from perp_ope.mdp.model import Layer, Model
from perp_ope.mdp.passes import backward, forward

_TIE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Routes:
    """W policies, each the best for its own prize, and what each is worth: [W]."""

    best: tuple[Flags, ...]
    """For each step up to the prize's, the best actions: [S, A, W]. They are played evenly."""
    allowed: Flags
    value: Floats

    def __len__(self) -> int:
        return len(self.value)

    def at(self, step: int, layer: Layer) -> Floats:
        """The chance that each policy plays each cell: [C, W]. Past the prize, all are even."""
        played = self.best[step] if step < len(self.best) else self.allowed[step, :, :, None]
        chance = (played / played.sum(axis=1, keepdims=True)).reshape(len(layer.state), -1)
        return np.broadcast_to(chance, (len(layer.state), len(self)))


def plan(bounds: Model, step: int, prize: Floats, allowed: Flags) -> Routes:
    """The policies that collect most of W prizes [S, A, W], never negative, at one step.

    In the upper bounds this is the optimistic learner, and no policy truly collects more than
    the value. In `TransitionBounds.lower`, each policy truly collects at least its value.

    Unlike `best_actions`, it caps each value at the best of the next step's, which optimism
    needs, and it keeps all tied actions, so that one batch tries all that are still unknown.
    """
    best: list[Flags] = []

    def maximise(at: int, next_value: Floats) -> Floats:
        q = prize
        if at < step:
            q = np.minimum(bounds.layers[at].expect(next_value), next_value.max(axis=0))
        q = np.where(allowed[at, :, :, None], q.reshape(prize.shape), -1.0)
        value: Floats = q.max(axis=1)
        best.insert(0, q >= _TIE * value[:, None])
        return value

    first = backward(through(bounds, step), prize.shape[2], maximise)[0]
    return Routes(tuple(best), allowed, np.minimum(bounds.start @ first, first.max(axis=0)))


def toward(bounds: Model, step: int, targets: Flags, allowed: Flags) -> Routes:
    """One policy for each of the `targets` [S], whose prize is 1 for being in that state."""
    _, states, actions = bounds.shape
    prize = np.eye(states)[:, None, targets]
    return plan(bounds, step, np.broadcast_to(prize, (states, actions, prize.shape[2])), allowed)


def traffic(knowledge: TransitionBounds, routes: Routes, episodes: Floats) -> Floats:
    """The visits [H, S, A] that the fitted model expects from `episodes` [W] of each route."""
    flows = [passing.flow @ episodes for passing in forward(knowledge.fitted, routes)]
    return np.concatenate(flows).reshape(knowledge.fitted.shape)


def blend(knowledge: TransitionBounds, visits: Floats) -> Floats:
    """The one policy that gives a mixture's `visits`, since a request holds only one."""
    return policy_of(visits, evenly(knowledge.allowed))


def through(model: Model, step: int) -> Model:
    """The model without the steps after `step`."""
    shape = model.shape._replace(horizon=step + 1)
    return replace(model, shape=shape, layers=model.layers[: step + 1])
