"""Checks of single values. Each takes an option's name and value, and gives the value to use."""

from collections.abc import Callable, Collection, Iterable
from numbers import Real
from typing import Any

from perp_ope.errors import InputError, mention

Check = Callable[[str, Any], Any]

LARGEST = 1e100
"""The largest number that is read. Squares and their sums must stay finite."""


def refusal(name: str, value: object, wanted: str) -> InputError:
    """The error for an option's value."""
    return InputError(f"{mention(name)} is {value!r}. Give {wanted}.")


def number(fits: Callable[[Any], bool], wanted: str) -> Check:
    """A real number that `fits`."""

    def check(name: str, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, Real) or not fits(value):
            raise refusal(name, value, wanted)
        return float(value)

    return check


def whole(name: str, value: Any, least: int = 1, most: float = 2**62) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    number(lambda n: least <= n <= most and n % 1 == 0, f"a whole number from {least} up")(
        name, value
    )
    return int(value)


def truth(name: str, value: Any) -> bool:
    """True or false, and no text or list that merely converts to one."""
    if isinstance(value, Iterable) or value not in (True, False):
        raise refusal(name, value, "true or false")
    return bool(value)


def one_of(choices: Collection[str]) -> Check:
    """One of some words."""

    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise refusal(name, value, " or ".join(map(repr, choices)))
        return value

    return check


def several(given: object) -> list[Any]:
    """One value or many, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def finite(given: object) -> tuple[float, ...]:
    """The finite numbers given, or none if any is something else."""
    try:
        values = tuple(map(float, given.split(",") if isinstance(given, str) else several(given)))
    except (TypeError, ValueError, OverflowError):
        return ()
    return values if all(abs(value) <= LARGEST for value in values) else ()


def span(name: str, value: Any) -> tuple[float, float]:
    """A pair of numbers, the lower first."""
    ends = finite(value)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise refusal(name, value, f"two finite numbers within ±{LARGEST:g}, the lower first")
    return ends[0], ends[1]
