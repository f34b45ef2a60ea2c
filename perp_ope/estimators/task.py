"""All that an estimator is told."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from perp_ope.core.episodes import Sample
from perp_ope.errors import InputError, mention
from perp_ope.inference.estimate import Estimate
from perp_ope.mdp.returns import ReturnBounds
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.policies.candidates import Candidates
from perp_ope.policies.rows.decisions import RowPolicies
from perp_ope.registry import BY_ROW, ESTIMATORS, load

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Task:
    """An off-policy evaluation problem: logs, and P target policies to compare with a reference."""

    sample: Sample
    candidates: Candidates
    reference: int | None
    """Its place among the P policies. None where it is known only by its logged actions."""
    bounds: ReturnBounds
    options: EvaluationOptions
    names: Sequence[str] = ()
    """Those of the P policies."""
    by_row: RowPolicies | None = None
    """Policies that decide by more than the state. `candidates` then holds no rule."""
    _made: dict[object, Any] = field(default_factory=dict, init=False)

    def estimate(self, name: str) -> Estimate:
        """By one of `ESTIMATORS`."""
        if ESTIMATORS[name].rows and not self.sample.logging_rows:
            raise InputError(
                f"{mention('estimator', name)} weighs whole episodes, and the log was given as "
                "counts, which hold none. Give the log's rows, or use the default estimator."
            )
        home = BY_ROW[name] if self.by_row else ESTIMATORS[name].home
        estimate: Estimate = self.shared(load(home))
        return estimate

    def shared(self, make: Callable[["Task"], T]) -> T:
        """`make(self)`, worked out once however many estimators need it."""
        if make not in self._made:
            self._made[make] = make(self)
        made: T = self._made[make]
        return made
