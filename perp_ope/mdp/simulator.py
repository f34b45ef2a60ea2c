"""A known platform, from which episodes or their counts are drawn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perp_ope.core.arrays import Floats, Ints
from perp_ope.core.counts import ENDED, Counts, Shape
from perp_ope.core.episodes import Episodes
from perp_ope.mdp.fit import fit
from perp_ope.mdp.model import Model
from perp_ope.mdp.passes import state_values
from perp_ope.mdp.policies import Policies


@dataclass(frozen=True, eq=False)
class Simulator:
    """A start distribution [S], and one entry for each outcome of each (step, state, action).

    Outcomes come in any order. Every cell that can be played needs outcomes whose probabilities
    sum to 1. A policy to play is a dense table [H, S, A].
    """

    shape: Shape
    start: Floats
    step: Ints
    state: Ints
    action: Ints
    next_state: Ints
    reward: Floats
    probability: Floats

    def law(self) -> Counts:
        """The outcomes as counts, with each cell seen exactly once."""
        return self._tally(self.probability)

    def model(self, discount: float = 1.0) -> Model:
        """The exact model, complete."""
        return replace(fit(self.law(), discount=discount).complete(), start=self.start)

    def values(self, policies: Policies, discount: float = 1.0) -> Floats:
        """Each policy's exact value: [P]."""
        values: Floats = self.start @ state_values(self.model(discount), policies)[0]
        return values

    def episodes(
        self, policy: Floats, n: int, rng: np.random.Generator, *, reference: bool = False
    ) -> Episodes:
        """Play `n` episodes, and keep every row."""
        episode = np.arange(n)
        state = rng.choice(self.shape.states, size=n, p=self.start)
        owners, outcomes = [], []
        for step, (table, chance) in enumerate(self._outcomes):
            cell = state * self.shape.actions + _draw(policy[step], state, rng)
            outcome = table[cell, _draw(chance, cell, rng)]
            owners.append(episode)
            outcomes.append(outcome)
            after = self._after[outcome]
            episode, state = episode[after >= 0], after[after >= 0]
        owner = np.concatenate(owners)
        row = np.concatenate(outcomes)[np.argsort(owner, kind="stable")]
        steps, states, actions = self.step[row], self.state[row], self.action[row]
        return Episodes(
            offsets=np.append(0, np.cumsum(np.bincount(owner, minlength=n))),
            step=steps,
            state=states,
            action=actions,
            next_state=self._after[row],
            reward=self.reward[row],
            reference=np.full(n, reference),
            propensity=policy[steps, states, actions],
        )

    def counts(self, policy: Floats, n: int, rng: np.random.Generator) -> Counts:
        """The counts of `n` episodes, drawn as multinomials at the same cost for any n."""
        drawn = np.zeros(len(self.step), dtype=np.int64)
        here = rng.multinomial(n, self.start)
        for step, (table, chance) in enumerate(self._outcomes):
            states = np.flatnonzero(here)
            played = np.zeros(self.shape[1:], dtype=np.int64)
            played[states] = _split(here[states], policy[step, states], rng)
            cells = np.flatnonzero(played)
            outcome, times = table[cells].ravel(), _split(played.ravel()[cells], chance[cells], rng)
            np.add.at(drawn, outcome, times.ravel())
            going = self._after[outcome] >= 0
            here = np.zeros_like(here)
            np.add.at(here, self._after[outcome[going]], times.ravel()[going])
        return self._tally(drawn.astype(np.float64))

    def paths(
        self,
        policies: Policies,
        shares: Floats,
        episodes: int,
        rng: np.random.Generator,
        seen: Ints | None = None,
    ) -> Episodes:
        """Episodes that each follow one policy, as the distinct paths with their `copies`.

        The mixture is played as one policy with a memory, by each arm's chance given the actions
        so far, so that arms that agree share their paths. `seen` has the code that policies and
        rows give each state.
        """
        seen = np.append(np.arange(len(self.start)) if seen is None else seen, ENDED)
        arms = np.flatnonzero(shares)
        copies = rng.multinomial(episodes, self.start)
        state = np.flatnonzero(copies)
        copies, belief = copies[state], np.tile(shares[arms], (len(state), 1))
        past, done, times = np.zeros((len(state), 0), dtype=np.intp), [], []
        for step, (table, chance) in enumerate(self._outcomes):
            joint = (
                policies.mixtures[policies.choice[step][:, arms]][seen[state]] * belief[:, :, None]
            )
            mixed = joint.sum(axis=1)
            node, action = np.nonzero(played := _split(copies, mixed, rng))
            cell = state[node] * self.shape.actions + action
            move, column = np.nonzero(drawn := _split(played[node, action], chance[cell], rng))
            outcome, copies = table[cell[move], column], drawn[move, column]
            past, state = np.column_stack([past[node[move]], outcome]), self._after[outcome]
            going = state >= 0
            done.append(past[~going])
            times.append(copies[~going])
            if not going.any():
                break
            node, action = node[move[going]], action[move[going]]
            belief = joint[node, :, action] / mixed[node, action, None]
            past, state, copies = past[going], state[going], copies[going]
        row = np.concatenate([paths.ravel() for paths in done])
        lengths = np.concatenate([np.full(*paths.shape) for paths in done])
        weight = np.concatenate(times).astype(np.float64)
        return Episodes(
            offsets=np.append(0, np.cumsum(lengths)),
            step=self.step[row],
            state=seen[self.state[row]],
            action=self.action[row],
            next_state=seen[self._after[row]],
            reward=self.reward[row],
            reference=np.zeros(len(weight), dtype=bool),
            weight=weight,
            copies=weight,
        )

    def _tally(self, count: Floats) -> Counts:
        keep = count > 0
        codes = (column[keep] for column in (self.step, self.state, self.action, self._after))
        step, state, action, after = codes
        return Counts.of_rewards(
            self.shape, step, state, action, after, self.reward[keep], count[keep]
        )

    @cached_property
    def _after(self) -> Ints:
        return np.where(self.step == self.shape.horizon - 1, ENDED, self.next_state)

    @cached_property
    def _outcomes(self) -> list[tuple[Ints, Floats]]:
        """For each step, every cell's outcomes and their chances, padded: [S × A, most]."""
        tables = []
        for step in range(self.shape.horizon):
            entry = np.flatnonzero(self.step == step)
            cell = self.state[entry] * self.shape.actions + self.action[entry]
            order = np.argsort(cell, kind="stable")
            entry, cell = entry[order], cell[order]
            rank = np.arange(len(cell)) - np.searchsorted(cell, cell)
            size = (self.shape.states * self.shape.actions, int(rank.max(initial=0)) + 1)
            table, chance = np.zeros(size, dtype=np.intp), np.zeros(size)
            table[cell, rank], chance[cell, rank] = entry, self.probability[entry]
            tables.append((table, chance))
        return tables


def _draw(chances: Floats, row: Ints, rng: np.random.Generator) -> Ints:
    """One column for each `row` of `chances`, by inverting the running sum over all rows."""
    width = chances.shape[1]
    running = np.cumsum(chances.ravel())
    ends = running[width - 1 :: width]
    begins = np.append(0.0, ends[:-1])
    point = begins[row] + rng.random(len(row)) * (ends - begins)[row]
    point = np.minimum(point, np.nextafter(ends[row], 0))
    column: Ints = np.searchsorted(running, point, side="right") - row * width
    return column


def _split(n: Ints, chances: Floats, rng: np.random.Generator) -> Ints:
    """Share each `n` among its row's columns."""
    # NumPy gives the last column whatever rounding leaves over, so the likeliest goes last.
    order = np.argsort(chances, axis=1, kind="stable")
    ordered = np.take_along_axis(chances, order, axis=1)
    shares = np.zeros(chances.shape, dtype=np.int64)
    drawn = rng.multinomial(n, ordered / ordered.sum(axis=1, keepdims=True))
    np.put_along_axis(shares, order, drawn, axis=1)
    return shares
