"""The doubly robust score of each policy on each episode (Jiang and Li, 2016).

    score = Σ_t γ^t c_t [W_{t−1} V̂(x_t) + W_t (r_t − Q̂(x_t, a_t))]

W_t = Π_{h≤t} π(a_h|x_h) / μ(a_h|x_h), W_{−1} = 1, and c_t is the inverse probability of censoring.
Its mean is the policy's value if μ is right, whatever Q̂ is.

With the log of a named reference π̄, which holds a share 1 − α of the episodes, the denominator is
the mixture α Πμ̂ + (1 − α) Ππ̄ (multiple importance sampling). Logged propensities then correct μ̂
on their own rows, so that its errors cost precision and add no bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from perp_ope.core.arrays import Flags, Floats, ratio
from perp_ope.core.episodes import Episodes, in_pieces
from perp_ope.estimators.crossfit.behaviour import Behaviour
from perp_ope.estimators.crossfit.design import DesignMatrix, later_rows
from perp_ope.estimators.crossfit.training import FoldRule
from perp_ope.estimators.crossfit.values import ValueModels, sure_to_go_on
from perp_ope.estimators.importance.weights import HEAVIEST
from perp_ope.mdp.returns import ReturnBounds
from perp_ope.policies.rows.decisions import RowChoices, RowPolicies

_FIGURES_AT_ONCE = 8_000_000


class EpisodeScores(NamedTuple):
    """Figures are [P + 1, episodes], with the reference last, unless they say otherwise."""

    score: Floats
    weight: Floats
    """The last W."""
    plays: RowChoices
    lost: Floats | None
    """[6, P + 1, episodes], or None if all is 0. The chance of meeting an action without overlap,
    and how far the truth could lie below and above; then the same for what the reference does not
    share."""
    contrast: Floats
    """[episodes]: the reference's residuals, weighted to have one mean in both logs."""
    strays: Flags
    """[rows]: those of the reference's log whose action it never takes."""


@dataclass(frozen=True, eq=False)
class DoublyRobustScorer:
    """The fitted models, ready for any batch of the logs."""

    policies: RowPolicies
    design: DesignMatrix
    rule: FoldRule
    behaviour: Behaviour
    values: ValueModels | None
    """Without them, the score is that of per-decision importance sampling."""
    seen: Floats
    """[2, H + 1]: c_t in each log."""
    logging_share: float
    """α."""
    bounds: ReturnBounds
    discount: float

    def predicted(self, batches: Iterator[Episodes]) -> Iterator[Episodes]:
        """The same episodes, with what the models and policies say of each row as more columns."""
        actions = self.policies.actions
        width = len(self.design.terms) + self.design.curves + 3 * actions
        width += len(self.policies.names) * actions // 10  # Few policies draw their actions.
        for batch in in_pieces(batches, _FIGURES_AT_ONCE // width):
            x, shares = self.design(batch), self.rule.shares(batch)
            fitted, lacking = self.behaviour(batch, x, shares)
            q = np.zeros(lacking.shape)
            if self.values:
                q = self.values.table(batch.step, x, shares, actions)
            columns = {"x": x, "shares": shares, "q": q, "lacking": lacking}
            columns |= self.policies.decide(batch).packed()
            columns |= {} if fitted is None else {"fitted": fitted}
            yield replace(batch, columns={**batch.columns, **columns})

    def __call__(self, batch: Episodes) -> EpisodeScores:
        """On a batch that has been `predicted`."""
        plays, q, later = RowChoices.unpacked(batch.columns), batch.columns["q"], later_rows(batch)
        in_reference = batch.reference.repeat(batch.lengths)
        value, taken = plays.expect(q), q[np.arange(len(q)), batch.action]
        if self.values and len(self.seen[0]) > 2:
            gaps = self.values.gap_values(batch, batch.columns["x"], batch.columns["shares"], plays)
            value, taken = value + gaps[0], taken + gaps[1]

        weight = plays.chance(batch.action)
        named = self.policies.stand_in is None
        usual = weight[-1] * named
        inverse, logged = self._inverse_propensities(batch, usual, in_reference)
        weight *= inverse
        if plays.as_logged is not None:
            np.copyto(weight, 1.0, where=plays.as_logged)
        if not named:  # Its own log shows its returns, and V̂ is only a control variate.
            weight[-1] = np.where(batch.step == 0, in_reference / (1 - self.logging_share), 1.0)
            taken = np.array(np.broadcast_to(taken, value.shape))
            taken[-1] = value[-1]
        before = np.ones_like(weight) if later else np.ones((1, len(q)))
        for rows in later:
            before[:, rows] = weight[:, rows - 1]
            weight[:, rows] = np.minimum(weight[:, rows] * before[:, rows], HEAVIEST)

        log = in_reference.astype(np.intp)
        stand_in, discount = self.seen[log, batch.step], self.discount ** batch.step.astype(float)
        lost = self._lost(batch, plays, logged, before * stand_in, value, discount)
        score = weight * (batch.reward - taken)
        # Each log's share of the overlap between the two, in which both show the same thing.
        other = np.where(in_reference, -logged[1], 1 - logged[1]) * named
        contrast = score[-1] * other * stand_in * discount
        score += before * value if later else value
        strays = in_reference & (usual == 0) & named
        if len(self.seen[0]) == 2:
            return EpisodeScores(score, weight, plays, lost, contrast, strays)
        if self.values and self.seen.max() > 1:
            mean = self.values.means[batch.step + 1].T
            score += self.discount * weight * mean * sure_to_go_on(batch, self.seen)[1]
        score *= stand_in * discount
        first = batch.offsets[:-1]
        return EpisodeScores(
            np.add.reduceat(score, first, axis=1),
            weight[:, batch.offsets[1:] - 1],
            plays,
            None if lost is None else np.add.reduceat(lost, first, axis=2),
            np.add.reduceat(contrast, first),
            strays,
        )

    def _inverse_propensities(
        self, batch: Episodes, usual: Floats, in_reference: Flags
    ) -> tuple[Floats, Floats]:
        """What multiplies π in each row. Then the chance, before and after its action, that an
        episode with this past is of the behaviour policy's log."""
        fitted = batch.columns.get("fitted")
        own = fitted if batch.propensity is None else batch.propensity
        assert own is not None
        own, logged = np.maximum(own, 1 / HEAVIEST), np.full((2, len(usual)), self.logging_share)
        if self.logging_share == 1:
            return 1 / own, logged
        assert fitted is not None
        mixture = np.zeros(len(usual))
        for place, rows in enumerate([batch.offsets[:-1], *later_rows(batch)]):
            logged[0, rows] = logged[1, rows - 1] if place else self.logging_share
            mixture[rows] = logged[0, rows] * fitted[rows] + (1 - logged[0, rows]) * usual[rows]
            logged[1, rows] = ratio(logged[0, rows] * fitted[rows], mixture[rows])
        return ratio(np.where(in_reference, usual > 0, fitted / own), mixture), logged

    def _lost(
        self,
        batch: Episodes,
        plays: RowChoices,
        logged: Floats,
        before: Floats,
        value: Floats,
        discount: Floats,
    ) -> Floats | None:
        lacking, named = batch.columns["lacking"], self.policies.stand_in is None
        if self.logging_share < 1 and named:
            shown = (plays.usual(lacking.shape[1]) > 0) & (logged[0, :, None] < 1)
            lacking = (lacking | (logged[0, :, None] == 0)) & ~shown
        if not lacking.any():
            return None
        chance = plays.expect(lacking.astype(np.float64)) * before
        if plays.as_logged is not None:
            chance[plays.as_logged] = 0.0
        chance[-1] *= named
        low, high, guess = (
            self.bounds.low[batch.step],
            self.bounds.high[batch.step],
            value * discount,
        )
        own = chance * np.array([np.ones_like(guess), guess - low, high - guess]).clip(0.0)
        # At the last step, what a policy and the reference lose together leaves their gap alone.
        shared = (
            (batch.step == len(self.seen[0]) - 2) & (chance == chance[-1]) & ~plays.departures()
        )
        return np.concatenate([own, (own + own[[0, 2, 1], -1:]) * ~shared])
