"""The tabular estimators' influence function by episode, made only if it is called."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from perp_ope.core.arrays import Floats
from perp_ope.core.episodes import Episodes
from perp_ope.estimators.tabular.episode_sums import episode_influence
from perp_ope.estimators.tabular.influence import Influence


@dataclass(frozen=True, eq=False)
class EpisodeInfluence:
    """From a batch of either log to [episodes, P + 1]."""

    influence: Influence

    @cached_property
    def _made(self) -> Callable[[Episodes], Floats]:
        both = self.influence.fitted.sample.reference is not None
        return episode_influence(self.influence, [False, True] if both else [False])

    def __call__(self, batch: Episodes) -> Floats:
        return self._made(batch)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the table travels to other machines, and not the sample."""
        return partial, (self._made,)
