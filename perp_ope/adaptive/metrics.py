"""An experiment's metrics and guardrails, with the range of every column that they are made of."""

from dataclasses import asdict, dataclass
from typing import Any

from perp_ope.core.labels import RESERVED, Space
from perp_ope.data.tables.table import heading
from perp_ope.errors import InputError, mention
from perp_ope.options.experiment import ExperimentOptions
from perp_ope.options.metrics import Guardrail, Metric

REWARD = "reward"
"""A metric may be made of this column too. Its range is the reward's."""
_TOLERANCE = 0.25
"""Of a bound's size. One at the bound then costs about 16 times what a harmless one does."""


@dataclass(frozen=True)
class MetricTerms:
    """What is measured beside the reward."""

    metrics: tuple[Metric, ...]
    guardrails: tuple[Guardrail, ...]
    tolerances: tuple[float, ...]
    """In each guardrail's units. With 0, it is to the metric's range as ε is to the reward's."""
    ranges: dict[str, tuple[float, float]]
    """Of one row, for each column but the reward."""

    @classmethod
    def of(cls, options: ExperimentOptions, space: Space) -> "MetricTerms | None":
        """None if there is no metric. A column is spelt as it is where it is first named."""
        spelling, guardrails = {REWARD: REWARD}, options.guardrail or ()
        metrics = tuple(
            Metric(metric.name, *(spelling.setdefault(heading(c), c) for c in metric.columns))
            for metric in options.metrics
        )
        columns = [column for column in spelling.values() if column != REWARD]
        taken = {*map(heading, (*RESERVED, *space.state_columns, "episode", "done", "arm"))}
        if clash := [column for column in columns if heading(column) in taken]:
            raise InputError(
                f"{mention('metric')}: the column {clash[0]!r} has another part in an experiment's "
                "rows. Give the metric a column of its own."
            )
        aliases = {metric.name: metric.top for metric in metrics if metric.bottom is None}
        ranges: dict[str, tuple[float, float]] = {}
        for name, ends in (options.metric_range or {}).items():
            column = spelling.get(heading(name), aliases.get(name))
            if column not in columns or column in ranges:
                raise InputError(
                    f"{mention('metric_range')} names {name!r}. Give one range for each column "
                    f"that {mention('metric')} or {mention('guardrail')} uses, other than the "
                    f"reward: {columns}."
                )
            ranges[column] = ends
        if lacking := [column for column in columns if column not in ranges]:
            raise InputError(
                f"{mention('metric_range')} has no range for {lacking[0]!r}. Give the least and "
                "the most that one row can have, since the bounds allow for values not yet seen."
            )
        stated = options.guardrail_tolerance or {}
        if unknown := sorted(stated.keys() - {rule.metric for rule in guardrails}):
            raise InputError(
                f"{mention('guardrail_tolerance')} names {unknown[0]!r}, and no "
                f"{mention('guardrail')} does. Correct it, or leave it out."
            )
        tolerances = tuple(stated.get(r.metric, _TOLERANCE * abs(r.bound)) for r in guardrails)
        ordered = {column: ranges[column] for column in columns}
        return cls(metrics, guardrails, tolerances, ordered) if metrics else None

    @property
    def columns(self) -> list[str]:
        """All that the metrics are made of."""
        return list(dict.fromkeys(c for metric in self.metrics for c in metric.columns))

    def place(self, guardrail: Guardrail) -> int:
        """That of its metric."""
        return [metric.name for metric in self.metrics].index(guardrail.metric)

    def state(self) -> dict[str, Any]:
        """As strict JSON."""
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "MetricTerms":
        """The inverse of `state`."""
        return cls(
            tuple(Metric(**metric) for metric in state["metrics"]),
            tuple(Guardrail(**rule) for rule in state["guardrails"]),
            tuple(state["tolerances"]),
            {column: tuple(ends) for column, ends in state["ranges"].items()},
        )
