"""The epochs of PERP, as a state machine that stops wherever it needs data."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from perp_ope.adaptive.problem import Problem
from perp_ope.adaptive.strategies.base import Proposal, Standing, Strategy
from perp_ope.adaptive.strategies.paper.cost import MOST_EPISODES, check_size, forecast, phases
from perp_ope.adaptive.strategies.paper.elimination import eliminate, opening
from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds, outcomes_seen
from perp_ope.adaptive.strategies.paper.learn2explore import deepest_stage
from perp_ope.adaptive.strategies.paper.optcov import covered, optcov
from perp_ope.adaptive.strategies.paper.progress import (
    Covering,
    EpochState,
    Phase,
    Pruning,
    Referencing,
    dump,
    load,
)
from perp_ope.adaptive.strategies.paper.prune import prune
from perp_ope.adaptive.strategies.paper.recursion import Recursion
from perp_ope.adaptive.strategies.paper.reference import (
    choose_reference,
    episodes_missing,
    visit_frequencies,
)
from perp_ope.adaptive.strategies.paper.schedule import Epoch, last_epoch, most_disagreement
from perp_ope.core.counts import Counts
from perp_ope.core.episodes import Episodes
from perp_ope.mdp.fit import fit
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.returns import ReturnBounds


class PaperStrategy(Strategy):
    """Policy elimination with a reference policy, with the constants of its proof.

    Rewards are measured in widths of their range and are not shifted: only differences are
    estimated, and an ended episode, which earns 0, needs no state of its own.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        shape = problem.shape
        self._risk = problem.delta / 2  # The paper proves a risk of 2κ.
        self._unit = float(ReturnBounds.of(shape.horizon, problem.reward_range).span[-2])
        self._span = float(problem.return_bounds().span[0])
        self._distinct, self._kind = problem.distinct()
        standing = opening(len(self._distinct), 0, self._span)
        if self._span <= problem.epsilon:
            standing = replace(standing, finished=True)
        self._epochs = 0 if standing.finished else last_epoch(problem.epsilon / self._unit)
        if self._epochs:
            check_size(shape, forecast(shape, len(self._distinct), self._risk, self._epochs))
        nothing = Counts.empty(shape)
        self._progress = EpochState(
            standing=standing, epoch=1, stage=0, phase=Pruning(), history=nothing, fresh=nothing
        )

    @property
    def finished(self) -> bool:
        """Whether one contender is left, or the last epoch is over."""
        return self._progress.standing.finished

    def announce(self) -> None:
        """Say what it will cost, as few platforms can afford it."""
        if not self.finished:
            logging.getLogger("perp_ope").warning(
                f"Paper mode expects to need {self.episodes_left():.2g} episodes if the best "
                "candidates are close. A clear winner costs far less, and many unlike candidates "
                "several times more."
            )

    def episodes_left(self) -> int:
        """About what the rest of the epochs cost. A clear winner ends the run some epochs early."""
        if self.finished:
            return 0
        now = self._progress
        epoch = self._epoch(now)
        ahead = [0.0, *phases(epoch)]  # Prune is too cheap to count.
        if isinstance(now.phase, Covering):
            ahead = ahead[2 + now.phase.recursion.step :]
        elif isinstance(now.phase, Referencing):
            ahead = ahead[1:]
        ahead[0] = max(ahead[0] - now.fresh.episodes, now.batch.episodes if now.batch else 0)
        later = forecast(epoch.shape, epoch.policies, self._risk, self._epochs, now.epoch + 1)
        return math.ceil(sum(ahead) + later)

    def warm_start(self, counts: Counts) -> None:
        """Use earlier logs to find the reachable states and the routes to them, never for a D̂."""
        self._progress = replace(self._progress, history=self._progress.history + counts)

    def propose(self) -> Proposal:
        """What is left of the batch, in requests small enough to be counted exactly."""
        batch = self._planned(self._progress).batch
        assert batch is not None, "A finished run proposes nothing."
        most = MOST_EPISODES // (2 * self.problem.shape.horizon)
        return Proposal(batch.policy, min(batch.episodes, most))

    def update(self, proposal: Proposal, counts: Counts, rows: Sequence[Episodes] = ()) -> None:
        """Take in part of the batch, or more than it. The next is planned once it is complete."""
        now = self._planned(self._progress)
        if now.batch is not None:
            left = now.batch.episodes - counts.episodes
            batch = Proposal(now.batch.policy, left) if left > 0 else None
            self._progress = self._planned(replace(now, fresh=now.fresh + counts, batch=batch))

    def standing(self) -> Standing:
        """What the last complete epoch showed. Every bound holds at all times at once."""
        known = self._progress.standing
        return replace(
            known,
            best=int(self._distinct[known.best]),
            contenders=known.contenders[self._kind],
            difference=known.difference[self._kind],
            radius=known.radius[self._kind],
        )

    def state(self) -> dict[str, Any]:
        """All that it has learnt, as strict JSON."""
        return dump(self._progress)

    def restore(self, state: dict[str, Any]) -> None:
        """Become the strategy that gave `state`."""
        self._progress = load(self.problem.shape, state)

    def _planned(self, now: EpochState) -> EpochState:
        """Go on through the algorithm until it needs data, or is finished."""
        while now.batch is None and not now.standing.finished:
            match now.phase:
                case Pruning():
                    now = self._prune(now)
                case Referencing():
                    now = self._refer(now, now.phase)
                case Covering():
                    now = self._cover(now, now.phase)
        return now

    def _prune(self, now: EpochState) -> EpochState:
        epoch = self._epoch(now)
        knowledge = self._knowledge(now.history + now.fresh)
        reach = prune(knowledge, epoch.negligible, now.stage)
        if isinstance(reach, Proposal):
            return replace(now, batch=reach, stage=now.stage + (reach.episodes < MOST_EPISODES))
        reference, largest = choose_reference(knowledge.fitted, self._contenders(now))
        largest = min(largest / self._unit**2, most_disagreement(epoch.shape.horizon))
        episodes = math.ceil(epoch.reference_episodes(largest))
        now = replace(now, stage=min(now.stage, deepest_stage(epoch.negligible)))
        return _entering(now, Referencing(reach, reference, episodes))

    def _refer(self, now: EpochState, phase: Referencing) -> EpochState:
        policies = self._contenders(now)
        if missing := episodes_missing(now.fresh, phase.episodes):
            return replace(now, batch=Proposal(policies.dense(phase.reference), missing))
        recursion = Recursion.begin(phase.reference, visit_frequencies(now.fresh), len(policies))
        return _entering(now, Covering(phase.reach, recursion))

    def _cover(self, now: EpochState, phase: Covering) -> EpochState:
        problem, epoch, recursion = self.problem, self._epoch(now), phase.recursion
        step, reach = recursion.step, phase.reach[recursion.step]
        data = now.fresh.at(step)
        model = fit(data, discount=problem.discount, fill="uniform").complete()
        directions = recursion.directions(model, self._contenders(now), reach > 0)
        seen = outcomes_seen(data)[step]
        if not covered(epoch, directions, seen, problem.allowed[step] & (reach > 0)[:, None]):
            # The batches must not depend on the outcomes that this step's estimates average.
            knowledge = self._knowledge(now.history + now.fresh.select(now.fresh.step < step))
            batch, rounds = optcov(knowledge, epoch, step, reach, directions, seen, phase.rounds)
            return replace(now, batch=batch, phase=replace(phase, rounds=rounds))
        recursion = recursion.advance(model, directions)
        if recursion.step < problem.shape.horizon:
            return _entering(now, Covering(phase.reach, recursion))
        standing = eliminate(
            now.standing,
            recursion.difference,
            recursion.reference,
            epoch.epsilon * self._unit,
            last=now.epoch == self._epochs,
            span=self._span,
        )
        return _entering(replace(now, standing=standing, epoch=now.epoch + 1), Pruning())

    def _epoch(self, now: EpochState) -> Epoch:
        policies = int(now.standing.contenders.sum())
        return Epoch(self.problem.shape, now.epoch, policies, self._risk)

    def _contenders(self, now: EpochState) -> Policies:
        return self.problem.policies.select(self._distinct[now.standing.contenders])

    def _knowledge(self, counts: Counts) -> TransitionBounds:
        # One event serves every epoch's Prune, so it has their κ/(3ℓ²) together: over κ/2.
        return TransitionBounds.of(self.problem, counts, self._risk / 2)


def _entering(now: EpochState, phase: Phase) -> EpochState:
    nothing = Counts.empty(now.fresh.shape)
    return replace(now, phase=phase, history=now.history + now.fresh, fresh=nothing)
