"""Compare candidate policies with production by estimating only how they differ."""

from importlib import import_module
from typing import TYPE_CHECKING

from perp_ope.errors import InputError

if TYPE_CHECKING:
    from perp_ope.adaptive.experiment import Experiment
    from perp_ope.adaptive.planning import plan
    from perp_ope.adaptive.rehearsal import rehearse
    from perp_ope.batch.evaluate import evaluate
    from perp_ope.batch.result import Evaluation
    from perp_ope.data.reduce import counts
    from perp_ope.data.simulate import simulate
    from perp_ope.limits import Limits

__version__ = "0.1.0"
__all__ = [
    "Evaluation",
    "Experiment",
    "InputError",
    "Limits",
    "counts",
    "evaluate",
    "plan",
    "rehearse",
    "simulate",
]

# Loaded on first use, so that `perp-ope --help` does not wait for NumPy, pandas and DuckDB.
_HOMES = {
    "Evaluation": "batch.result",
    "Experiment": "adaptive.experiment",
    "Limits": "limits",
    "counts": "data.reduce",
    "evaluate": "batch.evaluate",
    "plan": "adaptive.planning",
    "rehearse": "adaptive.rehearsal",
    "simulate": "data.simulate",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
