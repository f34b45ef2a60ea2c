"""The options for deciding on several metrics."""

from dataclasses import dataclass

from perp_ope.options.declaring import OptionGroup


@dataclass(frozen=True, kw_only=True)
class MetricOptions(OptionGroup):
    """Metrics, guardrails and segments."""
