"""Results as strict JSON."""

from dataclasses import fields, is_dataclass
from typing import Any

import pandas as pd


def plain(result: Any, *omitted: str) -> dict[str, Any]:
    """A result's public fields, with lists for tuples and row objects for a frame."""
    names = (f.name for f in fields(result) if f.name not in omitted and f.name[0] != "_")
    return {name: _value(getattr(result, name)) for name in names}


def _value(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_value(entry) for entry in value]
    if isinstance(value, pd.DataFrame):
        return value.to_dict("records")
    return (
        plain(value) if is_dataclass(value) else float(value) if isinstance(value, float) else value
    )
