"""The sizes beyond which input is refused before anything large is allocated."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Upper bounds on input. `None` is no bound."""

    line_bytes: int = 2_000_000
    columns: int = 10_000
    rows: int | None = None
    horizon: int = 10_000
    states: int = 200_000
    actions: int = 10_000
    policies: int = 2_000
    table: int = 200_000_000
    """Steps × states × policies: the size of a value table."""
