"""Cells as step numbers, or as moments that put an episode's rows in order."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from enum import Enum
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.data.tables.cells import coded, plain, try_cast
from perp_ope.data.tables.numerals import numbers, plain_numbers
from perp_ope.data.tables.table import Chunk, shown
from perp_ope.errors import InputError
from perp_ope.mdp.arrays import Floats, Ints

_SECOND = 10**9
_SPREADSHEET_1970 = 25_569
"""The day number that spreadsheets give to 1 January 1970."""
_MOMENT = (
    r"^(?P<day>.*?)(?:(?:[T ,_]+| at )(?P<clock>\d{1,2}:\d\d(?::\d\d)?|\d{6})"
    r"(?:[.,](?P<fraction>\d{1,9})\d*)?(?: ?(?P<half>[AaPp]\.?[Mm]\b\.?))?"
    r"(?P<zone>.*?)(?P<year> \d{4})?)?$"
)
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d{1,2}):?(\d\d)?(?: ?[(\[].*[)\]]| [A-Z]+)?")
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2},
    **{"EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5},
    **{"MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


class Clock(Enum):
    """What puts a log's rows in order. Rows ordered by different clocks cannot be compared."""

    NUMBER = "step numbers"
    ZONED = "times with a zone"
    LOCAL = "times without a zone"
    UNIX = "Unix times"
    POSITION = "no step column"


@dataclass(frozen=True, eq=False)
class Order:
    """Each row's step, or its time in nanoseconds."""

    clock: Clock
    values: Ints
    rival: Ints | None = None
    """The times if month and day are the other way round, where the column allows that."""


def order(chunk: Chunk, column: int) -> Order:
    """A step column."""
    cells = plain(chunk, column)
    if pa.types.is_temporal(cells.type) and not cells.null_count:
        return _stored(chunk, column, cells)
    if pa.types.is_string(cells.type) or pa.types.is_integer(cells.type):
        whole = try_cast(cells, pa.int64())
        if whole is not None and not whole.null_count:
            return _numbered(chunk, column, whole.to_numpy())
    if pa.types.is_string(cells.type) and not cells.null_count:
        for clock, zone in ((Clock.LOCAL, None), (Clock.ZONED, "UTC")):
            if (moments := try_cast(cells, pa.timestamp("ns", zone))) is not None:
                return Order(clock, moments.cast(pa.int64()).to_numpy())
    if (values := plain_numbers(chunk, column)) is not None and np.isfinite(values).all():
        return _numbered(chunk, column, values)
    found = coded(chunk, column)
    if "" in found.labels:
        raise chunk.fault(found.first_row(""), column, "it is blank. Give its step or its time.")
    if re.fullmatch(r"[+-]?[\d,]+(?:\.\d+)?", found.labels[0]):
        return _numbered(chunk, column, numbers(chunk, column))

    def fault(code: int, problem: str) -> InputError:
        text = found.labels[code]
        return chunk.fault(found.first_row(text), column, f"{shown(text)} {problem}")

    clock, times = _written(pa.array(found.labels, pa.string()), _date_orders(chunk, column), fault)
    return Order(clock, *(values[found.codes] for values in times))


def _stored(chunk: Chunk, column: int, cells: pa.Array) -> Order:
    zone = getattr(cells.type, "tz", None)
    for kind in (pa.timestamp("ns", zone), pa.duration("ns"), pa.time64("ns")):
        if (moments := try_cast(cells, kind)) is not None:
            return Order(Clock.ZONED if zone else Clock.LOCAL, moments.cast(pa.int64()).to_numpy())
    raise chunk.fault(0, column, "its times do not all lie between 1678 and 2261. Correct them.")


def _numbered(chunk: Chunk, column: int, values: Ints | Floats) -> Order:
    """Step numbers, unless they can only be Unix times, spreadsheet times or such as 20240131."""
    low, high = values.min(), values.max()
    if low >= 10**8 and high < 9 * 10**18:
        scale = _SECOND // 1000 ** np.searchsorted([9e9, 9e12, 9e15], values)
        whole = values.astype(np.int64)
        return Order(Clock.UNIX, whole * scale + ((values - whole) * scale).astype(np.int64))
    if low >= 19700101 and high <= 21001231:
        days = pc.strptime(
            pa.array(values.astype(np.int64)).cast(pa.string()), "%Y%m%d", "ns", True
        )
        if not days.null_count:
            return Order(Clock.LOCAL, days.cast(pa.int64()).to_numpy())
    if low >= 30_000 and high < 80_000 and (values % 1).any():
        milliseconds = np.round((values - _SPREADSHEET_1970) * 86_400_000).astype(np.int64)
        return Order(Clock.LOCAL, milliseconds * 10**6)
    if values.dtype.kind == "f" or max(-int(low), int(high)) >= 10**18:
        wrong = (values % 1 != 0) | (np.abs(values.astype(float)) >= 1e18)
        if wrong.any():
            raise chunk.fault(
                wrong.argmax(),
                column,
                f"{values[wrong.argmax()]} is neither a step number nor a time. Number the steps "
                "1, 2, 3, ..., or give timestamps.",
            )
    return Order(Clock.NUMBER, values.astype(np.int64, copy=False))


def _written(
    texts: pa.Array, date_orders: list[str], fault: Callable[[int, str], InputError]
) -> tuple[Clock, list[Ints]]:
    """The times under each order of day and month. Each distinct part is parsed once."""
    parts = pc.extract_regex(pc.replace_substring_regex(texts, r"[\s\p{Zs}]+", " "), _MOMENT)

    def each(names: list[str], parse: Callable[..., int], *more: Any) -> Ints:
        joined = pc.binary_join_element_wise(*map(parts.field, names), "").dictionary_encode()
        codes, values = joined.indices.to_numpy(), []
        for code, text in enumerate(joined.dictionary.to_pylist()):
            try:
                values.append(parse(text, *more))
            except (ValueError, OverflowError):
                raise fault(
                    int(np.argmax(codes == code)),
                    "is neither a step number nor a time that can be read. Write times as "
                    "2024-01-31 14:05:00, with or without an offset such as +01:00.",
                ) from None
        parsed: Ints = np.array(values, dtype=np.int64)[codes]
        return parsed

    days = [each(["day", "year"], _day, which) for which in date_orders]
    seconds = each(["clock", "half"], _seconds) - each(["zone"], _offset)
    fraction = pc.utf8_rpad(parts.field("fraction"), 9, "0").cast(pa.int64()).to_numpy()
    zoned = pc.binary_length(parts.field("zone")).to_numpy() > 0
    if zoned.any() != zoned.all():
        raise fault(int(zoned.argmin()), "has no time zone, and others have. Give it one.")
    times = [(day * 86_400 + seconds) * _SECOND + fraction for day in days]
    return Clock.ZONED if zoned[0] else Clock.LOCAL, times


def _date_orders(chunk: Chunk, column: int) -> list[str]:
    """The order of day and month that was stated, or those that the whole column allows."""
    table = chunk.table
    if stated := table.reading.spelling.date_order:
        return [stated]
    if ("dates", column) not in table.conventions:
        table.conventions["dates", column] = _proven_order(chunk, column)
    known: list[str] = table.conventions["dates", column]
    return known


def _proven_order(chunk: Chunk, column: int) -> list[str]:
    pattern = r"^\s*(?:\pL+,? )?(?P<a>\d{1,2})[./-] ?(?P<b>\d{1,2})[./-]"
    seen = False
    for block in chunk.table.blocks([column]):
        found = pc.extract_regex(plain(block.parse(), column), pattern).drop_null()
        seen |= len(found) > 0
        for name, which in (("a", "dmy"), ("b", "mdy")):
            if len(found) and pc.max(found.field(name).cast(pa.int8())).as_py() > 12:
                return [which]
    return ["dmy", "mdy"] if seen else ["dmy"]


def _day(text: str, date_order: str) -> int:
    """Days since 1970."""
    from dateutil.parser import parse  # type: ignore[import-untyped, unused-ignore]

    if found := _DAY_AND_MONTH.fullmatch(re.sub(r"^[^\W\d]+,? ", "", text)):
        first, second, year = map(int, found.groups())
        day, month = (first, second) if date_order == "dmy" else (second, first)
        moment = date(year if year > 99 else 1970 + (year + 30) % 100, month, day)
    elif re.fullmatch(r"\d{4}-\d\d", text):
        moment = date.fromisoformat(f"{text}-01")
    else:
        # With two defaults, a text that leaves out its year, month or day shows itself.
        defaults = datetime(2000, 1, 1), datetime(2004, 3, 2)
        one, other = (parse(text, default=default, ignoretz=True) for default in defaults)
        if one != other or one.hour or one.minute:
            raise ValueError(text)
        moment = one.date()
    if not 1678 < moment.year < 2262:
        raise ValueError(text)
    return (moment - date(1970, 1, 1)).days


def _seconds(text: str) -> int:
    """Since midnight."""
    clock = text.rstrip("AaPpMm.")
    parts = clock.split(":") if ":" in clock else [clock[:2], clock[2:4], clock[4:]]
    hour, minute, second = (int(part or 0) for part in [*parts, ""][:3])
    if clock != text and hour <= 12:
        hour = hour % 12 + 12 * (text[len(clock)] in "Pp")
    if hour > 24 or minute > 59 or second > 60:
        raise ValueError(text)
    return hour * 3600 + minute * 60 + second


def _offset(zone: str) -> int:
    """Seconds ahead of UTC."""
    zone = zone.strip()
    if not zone or zone.upper() in _ZONES:
        return _ZONES.get(zone.upper(), 0) * 3600
    if not (found := _OFFSET.fullmatch(zone)):
        raise ValueError(zone)
    return int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
