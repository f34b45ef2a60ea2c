"""What the product says when input is wrong, and when a result needs care."""

from dataclasses import dataclass


class InputError(ValueError):
    """Bad input. The message names the cause, where it is, and the cure."""


class LimitError(InputError):
    """Input that is beyond one of the stated limits."""


@dataclass(frozen=True)
class Notice:
    """A warning on a result: a stable code, and what it means and what to do, in plain words."""

    code: str
    message: str
