"""The sizes beyond which input is refused before anything large is allocated."""

from dataclasses import dataclass

from perp_ope.errors import LimitError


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


def check_sizes(subject: str, *sizes: tuple[str, int, int]) -> None:
    """Refuse the first that is too large. Each is what is counted, its number and its limit."""
    for what, size, most in sizes:
        if size > most:
            raise LimitError(
                f"{subject} has {size:,} {what}, and the limit is {most:,}. Make it smaller, or "
                "raise the limits."
            )
