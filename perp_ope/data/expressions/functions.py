"""The operators and functions that an expression may use, on Arrow arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.labels import EXACT_FLOATS
from perp_ope.data.expressions.terms import (
    FLAG,
    NUMBER,
    TEXT,
    TIME,
    ExpressionError,
    ValueKind,
    refuse_any,
)

TEXT_BYTES = 1000
"""The most text that expressions may make for a row, on average."""
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_UNITS = (*_SECONDS, "month", "quarter", "year")


@dataclass(frozen=True)
class SqlFunction:
    """`takes` has each argument's kind, or `str` or `int` where it must be a literal."""

    apply: Callable[..., pa.Array]
    gives: ValueKind
    takes: tuple[ValueKind | type, ...]
    optional: int = 0
    """How many of the last arguments may be left out."""
    folds: bool = False
    """Whether it takes any number of arguments, two at a time."""


def check_exact(*operands: pa.Array) -> None:
    """Refuses numbers whose last digits matter and may have been lost."""
    for values in operands:
        refuse_any(
            pc.greater_equal(pc.abs(values), float(EXACT_FLOATS)),
            "{} has too many digits to be exact. Treat a long id as text, as in right(id, 2).",
            values,
        )


def check_text(size: int, rows: int) -> None:
    """Refuses text that grows without bound."""
    if size > TEXT_BYTES * max(rows, 1000):
        raise ExpressionError(f"it makes over {TEXT_BYTES:,} bytes of text a row. Make less.")


def _divide(above: pa.Array, below: pa.Array) -> pa.Array:
    refuse_any(
        pc.and_(pc.equal(below, 0.0), above.is_valid()),
        "it divides by zero. Say what such a row is worth, as in "
        "CASE WHEN b = 0 THEN 0 ELSE a / b END, or leave it blank with a / NULLIF(b, 0).",
    )
    return pc.divide(above, below)


def _quotient(above: pa.Array, below: pa.Array) -> pa.Array:
    check_exact(above, below)
    return pc.trunc(_divide(above, below))


def _remainder(above: pa.Array, below: pa.Array) -> pa.Array:
    return pc.subtract(above, pc.multiply(_quotient(above, below), below))


def _round(values: pa.Array, digits: int = 0) -> pa.Array:
    if abs(digits) > 15:
        raise ExpressionError("round keeps at most 15 digits.")
    return pc.round(values, digits, round_mode="half_towards_infinity")


def _join(left: pa.Array, right: pa.Array, nulls: str = "emit_null") -> pa.Array:
    check_text(left.nbytes + right.nbytes, len(left))
    return pc.binary_join_element_wise(left, right, "", null_handling=nulls)


def _replace(texts: pa.Array, old: str, new: str) -> pa.Array:
    if not old:
        return texts
    found = pc.sum(pc.count_substring(texts, old)).as_py() or 0
    check_text(texts.nbytes + found * len(new.encode()), len(texts))
    return pc.replace_substring(texts, old, new)


def _substring(texts: pa.Array, start: int, length: int = 2**30) -> pa.Array:
    if start < 1 or length < 0:
        raise ExpressionError("substring counts from 1, and its length cannot be negative.")
    return pc.utf8_slice_codeunits(texts, start - 1, start - 1 + length)


def _right(texts: pa.Array, length: int) -> pa.Array:
    return pc.utf8_slice_codeunits(texts, -length, None if length else 0)


def _split_part(texts: pa.Array, mark: str, place: int) -> pa.Array:
    if not mark or place < 1:
        raise ExpressionError("split_part needs a separator, and counts from 1.")
    pieces = pc.split_pattern(texts, mark, max_splits=place)
    return pc.binary_join(pc.list_slice(pieces, place - 1, place), "")


def _unit(name: str) -> str:
    if (unit := name.lower().removesuffix("s")) not in _UNITS:
        raise ExpressionError(f"{name!r} is not a unit of time. Use one of {', '.join(_UNITS)}.")
    return unit


def _truncate(unit: str, times: pa.Array) -> pa.Array:
    floor = pc.floor_temporal(times, unit=_unit(unit))
    return floor if _unit(unit) in _UNITS[:3] else floor.cast(pa.date32())


def _epoch(times: pa.Array) -> pa.Array:
    ticks = times.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
    return pc.divide(ticks.cast(pa.float64(), safe=False), 1e6)


def _difference(unit: str, start: pa.Array, end: pa.Array) -> pa.Array:
    """How many of the unit's boundaries lie between two times."""
    if (unit := _unit(unit)) in _SECONDS:
        first, last = (_epoch(pc.floor_temporal(times, unit=unit)) for times in (start, end))
        return pc.divide(pc.subtract(last, first), float(_SECONDS[unit]))
    if unit == "month":
        first, last = (pc.add(pc.multiply(pc.year(t), 12), pc.month(t)) for t in (start, end))
        return pc.subtract(last, first)
    return getattr(pc, f"{unit}s_between")(start, end)


def _of(gives: ValueKind, *takes: Any, **named: Callable[..., pa.Array]) -> dict[str, SqlFunction]:
    return {name: SqlFunction(apply, gives, takes) for name, apply in named.items()}


TIME_PARTS = {
    **{name: getattr(pc, name) for name in _UNITS if name != "week"},
    "week": pc.iso_week,
    "dayofweek": partial(pc.day_of_week, week_start=7),
    "isodow": partial(pc.day_of_week, count_from_zero=False),
    "epoch": _epoch,
}
FUNCTIONS = {
    "+": SqlFunction(lambda a, b=0.0: pc.add(a, b), NUMBER, (NUMBER, NUMBER), 1),
    "-": SqlFunction(
        lambda a, b=None: pc.negate(a) if b is None else pc.subtract(a, b),
        NUMBER,
        (NUMBER, NUMBER),
        1,
    ),
    "*": SqlFunction(pc.multiply, NUMBER, (NUMBER, NUMBER)),
    "/": SqlFunction(_divide, NUMBER, (NUMBER, NUMBER)),
    "//": SqlFunction(_quotient, NUMBER, (NUMBER, NUMBER)),
    "||": SqlFunction(_join, TEXT, (TEXT, TEXT)),
    **_of(NUMBER, NUMBER, NUMBER, mod=_remainder, power=pc.power),
    **_of(NUMBER, NUMBER, abs=pc.abs, sign=pc.sign, floor=pc.floor, ceil=pc.ceil, trunc=pc.trunc),
    **_of(NUMBER, NUMBER, sqrt=pc.sqrt, exp=pc.exp, ln=pc.ln, log2=pc.log2, log10=pc.log10),
    "round": SqlFunction(_round, NUMBER, (NUMBER, int), 1),
    "least": SqlFunction(pc.min_element_wise, NUMBER, (NUMBER,), folds=True),
    "greatest": SqlFunction(pc.max_element_wise, NUMBER, (NUMBER,), folds=True),
    **_of(TEXT, TEXT, lower=pc.utf8_lower, upper=pc.utf8_upper, trim=pc.utf8_trim_whitespace),
    **_of(NUMBER, TEXT, length=pc.utf8_length),
    **_of(TEXT, TEXT, int, left=lambda texts, n: pc.utf8_slice_codeunits(texts, 0, n)),
    **_of(TEXT, TEXT, int, right=_right),
    "substring": SqlFunction(_substring, TEXT, (TEXT, int, int), 1),
    "replace": SqlFunction(_replace, TEXT, (TEXT, str, str)),
    "split_part": SqlFunction(_split_part, TEXT, (TEXT, str, int)),
    "concat": SqlFunction(partial(_join, nulls="replace"), TEXT, (TEXT,), folds=True),
    **_of(FLAG, TEXT, str, contains=pc.match_substring, starts_with=pc.starts_with),
    **_of(FLAG, TEXT, str, ends_with=pc.ends_with, like=pc.match_like),
    **_of(FLAG, TEXT, str, ilike=partial(pc.match_like, ignore_case=True)),
    **_of(NUMBER, TIME, **TIME_PARTS),
    **_of(TIME, TIME, date=partial(_truncate, "day")),
    **_of(TIME, str, TIME, date_trunc=_truncate),
    **_of(NUMBER, str, TIME, TIME, date_diff=_difference),
}
