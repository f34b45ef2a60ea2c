"""Verdicts where less is better."""

from dataclasses import replace

from perp_ope.inference.intervals import Inference


def as_gains(inference: Inference, *, minimize: bool) -> Inference:
    """The inference whose verdicts hold: itself, or the same on the reward's negative."""
    if not minimize:
        return inference
    found, (low, high) = inference.estimate, inference.possible
    turned = replace(found, point=-found.point, below=found.above, above=found.below)
    return replace(inference, estimate=turned, possible=(-high, -low))
