"""The numbers that describe an experiment, checked before anything is built on them."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import get_args

import numpy as np

from perp_ope.adaptive.course import Budget, Mode
from perp_ope.errors import InputError

_LARGEST = 1e60
"""Variances hold a reward's fourth power at most, which has to stay a finite float."""
_MOST_EPISODES = 2**62


def number(name: str, value: object, low: float, high: float, wanted: str) -> float:
    """A real number above `low` and at most `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < value <= high:  # type: ignore[operator]
        raise InputError(f"{name} is {value!r}. Give {wanted}.")
    return float(value)


def whole(name: str, value: object, least: int = 1) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    wanted = f"a whole number from {least} up"
    if not number(name, value, least - 1, _MOST_EPISODES, wanted).is_integer():
        raise InputError(f"{name} is {value!r}. Give {wanted}.")
    return int(value)  # type: ignore[call-overload, no-any-return]


def flag(name: str, value: object) -> bool:
    """True or false, and nothing that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give true or false.")
    return bool(value)


def span(name: str, value: object) -> tuple[float, float]:
    """A pair of numbers, the lower first."""
    wanted = "two finite numbers, the lowest and then a higher one, such as (0, 1)"
    if isinstance(value, Sequence | np.ndarray) and len(value) == 2:
        low, high = (number(f"An end of {name}", end, -_LARGEST, _LARGEST, wanted) for end in value)
        if low < high:
            return low, high
    raise InputError(f"{name} is {value!r}. Give {wanted}.")


def returns(value: object, reward_range: tuple[float, float], horizon: int) -> tuple[float, float]:
    """A range of returns that such rewards can reach."""
    low, high = span("return_range", value)
    least, most = reward_range
    if low > max(most, most * horizon) or high < min(least, least * horizon):
        raise InputError(
            f"return_range is {value!r}, which no {horizon} rewards from {least:g} to {most:g} "
            "can add up to. Give the least and the most that a whole episode can pay."
        )
    return low, high


def tolerance(value: object) -> float:
    """ε."""
    wanted = "a number above 0: the loss in mean return that is too small to matter"
    return number("epsilon", value, 1 / _LARGEST, _LARGEST, wanted)


def risk(value: object) -> float:
    """δ."""
    wanted = "the chance of a wrong pick that you accept, above 0 and below 1, such as 0.05"
    return number("delta", value, 1 / _LARGEST, math.nextafter(1, 0), wanted)


def mode(value: Mode) -> Mode:
    """One of the modes."""
    if value not in get_args(Mode):
        raise InputError(f"There is no mode named {value!r}. Use practical or paper.")
    return value


def budget(max_episodes: object, min_batch: object, max_batch: object) -> Budget:
    """Limits on traffic that do not contradict each other."""
    given = {"max_episodes": max_episodes, "min_batch": min_batch, "max_batch": max_batch}
    limits = {name: whole(name, value) for name, value in given.items() if value is not None}
    if limits.get("min_batch", 1) > limits.get("max_batch", math.inf):
        raise InputError(
            f"min_batch is {min_batch}, which is more than max_batch ({max_batch}). "
            "Lower the one or raise the other."
        )
    return Budget(**limits)
