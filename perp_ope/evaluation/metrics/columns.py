"""The further columns that the reader carries for metrics and segments."""

from perp_ope.data.logs.layout import Carried
from perp_ope.options.evaluation import EvaluationOptions

TRIALS = "metric trials"


def metric_key(column: str) -> str:
    """Its name in `Episodes.columns`."""
    return f"metric:{column}"


def segment_key(column: str) -> str:
    """Its name in `Episodes.columns` and `Sample.labels`."""
    return f"segment:{column}"


def metric_columns(options: EvaluationOptions) -> list[Carried]:
    """Each column once, however many metrics are made of it."""
    blanks, asked_by = options.missing_rewards == "skip", dict[str, str]()
    for metric in options.metrics:
        for column in metric.columns:
            asked_by.setdefault(
                column, "metric" if metric in (options.metric or ()) else "guardrail"
            )
    carried = [Carried(metric_key(c), c, by, "number", blanks) for c, by in asked_by.items()]
    if carried and options.trials:
        carried.append(Carried(TRIALS, options.trials, "trials", "number"))
    segments = (Carried(segment_key(c), c, "segment", "label", True) for c in options.segment or ())
    return [*carried, *segments]
