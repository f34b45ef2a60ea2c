"""Small random platforms and logs for tests, integer-coded."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from perp_ope.core.counts import CUT_OFF, ENDED, Shape
from perp_ope.core.episodes import Episodes, Sample
from perp_ope.mdp.simulator import Simulator


def random_platform(rng, horizon=4, states=4, actions=3, ending=0.1, stationary=False):
    """Rewards are 0 or 1 and depend on the next state. `ending` is the mean chance of an end."""
    shape = Shape(horizon, states, actions)
    drawn = (1 if stationary else horizon, states, actions)
    end = rng.uniform(0, 2 * ending, (*drawn, 1))
    moves = np.concatenate([end, (1 - end) * rng.dirichlet(np.ones(states), drawn)], axis=-1)
    pays = np.clip(rng.random((*drawn, 1)) + rng.normal(0, 0.2, moves.shape), 0.02, 0.98)
    chance = np.stack([moves * (1 - pays), moves * pays], axis=-1)
    chance = np.broadcast_to(chance, (*shape, states + 1, 2))
    step, state, action, after, reward = (index.ravel() for index in np.indices(chance.shape))
    start = rng.dirichlet(np.full(states, 3.0))
    return Simulator(
        shape, start, step, state, action, after + ENDED, reward.astype(float), chance.ravel()
    )


def uniform(shape):
    return np.full(shape, 1 / shape.actions)


def take(episodes, index):
    """The episodes at `index`, which may repeat."""
    lengths = episodes.lengths[index]
    offsets = np.append(0, np.cumsum(lengths))
    rows = np.repeat(episodes.offsets[index] - offsets[:-1], lengths) + np.arange(offsets[-1])
    return episodes.take(offsets, rows, index)


def cut_off(episodes, rng, chance):
    """Stop watching after each step with that chance."""
    watched = rng.geometric(chance, len(episodes))
    offsets = np.append(0, np.cumsum(np.minimum(watched, episodes.lengths)))
    rows = episodes.step < np.repeat(watched, episodes.lengths)
    kept = episodes.take(offsets, rows, slice(None))
    kept.next_state[offsets[1:][watched < episodes.lengths] - 1] = CUT_OFF
    return kept


def join(parts):
    """Several batches as one."""
    columns = {
        field.name: None
        if any(getattr(part, field.name) is None for part in parts)
        else np.concatenate([getattr(part, field.name) for part in parts])
        for field in fields(Episodes)[1:-1]
    }
    lengths = np.concatenate([part.lengths for part in parts])
    return Episodes(np.append(0, np.cumsum(lengths)), **columns)


def sample_of(shape, logging, reference=None):
    """What an estimator is told of these episodes."""
    both = logging
    if reference is not None:
        reference = replace(reference, reference=np.ones(len(reference), dtype=bool))
        both = join([logging, reference])
    if both.cluster is not None:
        both = take(both, np.argsort(both.cluster, kind="stable"))
    return Sample(
        logging.counts(shape),
        None if reference is None else reference.counts(shape),
        InMemory([both]),
        logging_rows=True,
        reference_rows=reference is not None,
        propensities=both.propensity is not None,
        clustered=both.cluster is not None,
    )


@dataclass(frozen=True)
class InMemory:
    """An `EpisodeSource` of batches that are at hand, as one partition."""

    batches: Sequence[Episodes]

    def map(self, summarise):
        """Call `summarise` on all the batches."""
        return [summarise(iter(self.batches))]
