"""Cells as step numbers, or as moments that put an episode's rows in order."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.arrays import Flags, Floats, Ints
from perp_ope.data.tables import zones
from perp_ope.data.tables.cells import Coded, blank_fault, coded, plain, try_cast, valued
from perp_ope.data.tables.conventions import of_log
from perp_ope.data.tables.dates import date_orders, day_number
from perp_ope.data.tables.numerals import numbers, plain_numbers
from perp_ope.data.tables.table import Chunk, Table, shown
from perp_ope.errors import InputError, mention

_SECOND = 10**9
_SPREADSHEET_1970 = 25_569
"""The day number that spreadsheets give to 1 January 1970."""
_LEAST_UNIX = 10**8
_RECENT, _POSSIBLE = (0.9e18, 2.2e18), (1e17, 4.2e18)
"""In nanoseconds, the years 1998 to 2039, and 1973 to 2103."""
_ENOUGH_TIMES = 100_000
"""So many recent Unix times show that a column holds no elapsed times."""
_HALF = r"[AaPp]\.? ?[Mm]\b\.?"
_MOMENT = (
    r"^(?P<day>.*?)(?:(?:[T ,_@]+| at )(?P<clock>\d{1,2}:\d\d(?::\d\d)?|\d{6})"
    rf"(?:[.,](?P<fraction>\d{{1,9}})\d*)?(?: ?(?P<half>{_HALF}))?"
    r"(?P<zone>.*?)(?P<year> \d{4})?)?$"
)
_RESPELT = (
    (r"[\s\p{Zs}]+", " "),
    # Oracle, Db2 and Finnish spreadsheets put points in the time of day.
    (r"^(\w+[./-]\w+[./-]\d+)[ -](\d{1,2})\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\w+[./-]\w+[./-]\d+) (\d{1,2})\.(\d\d)$", r"\1 \2:\3"),
    # SAS and web servers put a colon before it.
    (r"^(\d\d/?[A-Za-z]{3}/?\d+):", r"\1 "),
)
_GROUPED = re.compile(r"[+-]?[\d,]+(?:\.\d+)?")
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d")
_OTHER_ORDER = f"or use the order in the file with {mention('step', '')}."
_NO_DATE = (
    "has no date, so an episode that passes midnight would be put out of order. Give the date "
    f"with it, as in 2024-01-31 14:05:00, {_OTHER_ORDER}"
)


class Clock(Enum):
    """What puts a log's rows in order. Rows ordered by different clocks cannot be compared."""

    NUMBER = "step numbers"
    ZONED = "times with a zone"
    LOCAL = "times without a zone"
    CST = "times in CST, a name that several zones share"
    IST = "times in IST, a name that several zones share"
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
    found = valued(chunk, column, named=False)
    if "" in found.labels:
        raise blank_fault(chunk, found.first_row(""), column, "Give its step or its time.")
    if _GROUPED.fullmatch(found.labels[0]):
        return _numbered(chunk, column, numbers(chunk, column))
    return _Written(chunk, column, found).order()


def _stored(chunk: Chunk, column: int, cells: pa.Array) -> Order:
    if pa.types.is_time(cells.type):
        raise chunk.fault(0, column, f"{shown(cells[0])} {_NO_DATE}")
    zone = getattr(cells.type, "tz", None)
    for kind in (pa.timestamp("ns", zone), pa.duration("ns")):
        if (moments := try_cast(cells, kind)) is not None:
            return Order(Clock.ZONED if zone else Clock.LOCAL, moments.cast(pa.int64()).to_numpy())
    raise chunk.fault(0, column, "its times do not all lie between 1678 and 2261. Correct them.")


def _numbered(chunk: Chunk, column: int, values: Ints | Floats) -> Order:
    """Step numbers, unless they can only be Unix times, spreadsheet times or such as 20240131."""
    low, high = values.min(), values.max()
    if low >= _LEAST_UNIX and high < 9 * 10**18:
        scale = _unit(chunk, column, values)
        whole = values.astype(np.int64)
        return Order(Clock.UNIX, whole * scale + ((values - whole) * scale).astype(np.int64))
    if low >= 19700101 and high <= 21001231:
        digits = values.astype(np.int64)
        days = pc.strptime(pa.array(digits).cast(pa.string()), "%Y%m%d", "ns", True)
        # Arrow reads 30 February as a day in March.
        if not days.null_count and (pc.day(days).to_numpy() == digits % 100).all():
            return Order(Clock.LOCAL, days.cast(pa.int64()).to_numpy())
    could_be_days = low >= 30_000 and high < 80_000
    if could_be_days and ((values % 1).any() or of_log(chunk.table, column, _has_fractions)):
        milliseconds = np.round((values - _SPREADSHEET_1970) * 86_400_000).astype(np.int64)
        return Order(Clock.LOCAL, milliseconds * 10**6)
    if values.dtype.kind == "f" or max(-int(low), int(high)) >= 10**18:
        wrong = (values % 1 != 0) | (np.abs(values.astype(float)) >= 1e18)
        if wrong.any():
            raise chunk.fault(
                wrong.argmax(),
                column,
                f"{values[wrong.argmax()]} is neither a step number nor a time. Number the steps "
                f"1, 2, 3, ..., give timestamps, {_OTHER_ORDER}",
            )
    return Order(Clock.NUMBER, values.astype(np.int64, copy=False))


def _own_units(values: Ints | Floats) -> Ints:
    """The nanoseconds in the unit that each number would have as a Unix time."""
    return _SECOND // 1000 ** np.searchsorted([9e9, 9e12, 9e15], values)


def _within(values: Ints | Floats, years: tuple[float, float]) -> Flags:
    moments = values * _own_units(values).astype(float)
    inside: Flags = (moments >= years[0]) & (moments <= years[1])
    return inside


def _unit(chunk: Chunk, column: int, values: Ints | Floats) -> Ints | int:
    """One unit for the whole log. Only recent Unix times show their own, and so may be mixed."""
    table, ends = chunk.table, np.array([values.min(), values.max()])
    if table.origin.unit == "partition" or not table.conventions.peers.complete:
        years = _POSSIBLE
    else:
        unit, is_recent = of_log(table, column, _log_unit)
        if not is_recent or (_own_units(ends) == unit).all():
            return unit
        years = _RECENT
    if not (fits := _within(values, years)).all():
        raise chunk.fault(
            fits.argmin(),
            column,
            f"{values[fits.argmin()]} is no Unix time of these years, so its unit cannot be told. "
            f"Number the steps 1, 2, 3, ..., give timestamps, {_OTHER_ORDER}",
        )
    return _own_units(values)


def _log_unit(columns: Sequence[tuple[Table, int]]) -> tuple[int, bool]:
    """The unit of a log's largest number, and whether it begins with recent Unix times alone."""
    high, seen, is_recent = 0.0, 0, True
    for values in _all_numbers(columns):
        values = values[values >= _LEAST_UNIX]
        high, seen = max(high, values.max(initial=0)), seen + len(values)
        is_recent = is_recent and bool(_within(values, _RECENT).all())
        if is_recent and seen >= _ENOUGH_TIMES:
            break
    return int(_own_units(np.array([high]))[0]), is_recent


def _has_fractions(columns: Sequence[tuple[Table, int]]) -> bool:
    return any((values % 1 > 0).any() for values in _all_numbers(columns))


def _all_numbers(columns: Sequence[tuple[Table, int]]) -> Iterator[Floats]:
    for table, column in columns:
        for block in table.blocks([column]):
            if len(chunk := block.parse()):
                if (values := plain_numbers(chunk, column)) is not None:
                    yield values
                elif _GROUPED.fullmatch(coded(chunk, column, named=False).labels[0]):
                    yield numbers(chunk, column)


class _Written:
    """Times that are written in any way but plain ISO 8601. Each distinct part is parsed once."""

    def __init__(self, chunk: Chunk, column: int, found: Coded) -> None:
        self._chunk, self._column, self._found = chunk, column, found
        self._parts = _parts(pa.array(found.labels, pa.string()))

    def order(self) -> Order:
        """The times under each order of day and month that the column allows."""
        days = [
            self._each(["day", "year"], partial(day_number, date_order=which))
            for which in date_orders(self._chunk, self._column)
        ]
        seconds = self._each(["clock", "half"], _seconds)
        fraction = pc.utf8_rpad(self._parts.field("fraction"), 9, "0").cast(pa.int64()).to_numpy()
        times = [self._in_utc(day * 86_400 + seconds) * _SECOND + fraction for day in days]
        return Order(self._clock(), *(values[self._found.codes] for values in times))

    def _distinct(self, names: list[str]) -> tuple[list[str], Ints]:
        joined = pc.binary_join_element_wise(*map(self._parts.field, names), "").dictionary_encode()
        return joined.dictionary.to_pylist(), joined.indices.to_numpy()

    def _each(self, names: list[str], parse: Callable[[str], int]) -> Ints:
        texts, codes = self._distinct(names)
        values = np.empty(len(texts), dtype=np.int64)
        for code, text in enumerate(texts):
            try:
                values[code] = parse(text)
            except (ValueError, OverflowError):
                unreadable = (
                    "is neither a step number nor a time that can be read. Number the steps, "
                    f"write times as 2024-01-31 14:05:00, {_OTHER_ORDER}"
                )
                problem = _NO_DATE if _TIME_OF_DAY.match(text) and "day" in names else unreadable
                raise self._fault(codes == code, problem) from None
        return values[codes]

    def _in_utc(self, local: Ints) -> Ints:
        names, codes = self._distinct(["zone"])
        moments = local.copy()
        for code, zone in enumerate(names):
            own = codes == code
            try:
                moments[own] -= zones.offsets(zone.strip(), local[own])
            except ValueError:
                problem = "has a time zone that is not known. Write its offset, such as +01:00."
                raise self._fault(own, problem) from None
        return moments

    def _clock(self) -> Clock:
        """A shared abbreviation orders rows only among its own, unless the log settles it."""
        names, codes = self._distinct(["zone"])
        names = [name.strip().upper() for name in names]
        if names == [""]:
            return Clock.LOCAL
        if "" in names:
            problem = "has no time zone, and others have. Give it one."
            raise self._fault(codes == names.index(""), problem)
        for name, own in zones.SHARED.items():
            if own.isdisjoint(names):
                continue
            if (all_zones := of_log(self._chunk.table, self._column, _all_zones)) <= own:
                return Clock[name]
            if name in names and not zones.is_settled(name, all_zones):
                raise self._fault(
                    codes == names.index(name),
                    f"is in {name}, a name that several zones share, and other rows are in "
                    f"{min(all_zones - own) or 'no zone'}. Write its offset, such as +08:00, in "
                    f"place of {name}.",
                )
        return Clock.ZONED

    def _fault(self, wrong: Flags, problem: str) -> InputError:
        text = self._found.labels[wrong.argmax()]
        row = self._found.first_row(text)
        return self._chunk.fault(row, self._column, f"{shown(text)} {problem}")


def _all_zones(columns: Sequence[tuple[Table, int]]) -> set[str]:
    blocks = ((block, column) for table, column in columns for block in table.blocks([column]))
    texts = (pa.array(coded(block.parse(), column).labels, pa.string()) for block, column in blocks)
    zones = (_parts(some).field("zone").unique().to_pylist() for some in texts)
    return {zone.strip().upper() for some in zones for zone in some}


def _parts(texts: pa.Array) -> pa.StructArray:
    for pattern, replacement in _RESPELT:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return pc.extract_regex(texts, _MOMENT)


def _seconds(text: str) -> int:
    """Since midnight."""
    clock = text.rstrip("AaPpMm. ")
    parts = clock.split(":") if ":" in clock else [clock[:2], clock[2:4], clock[4:]]
    hour, minute, second = (int(part or 0) for part in [*parts, ""][:3])
    if clock != text and hour <= 12:
        hour = hour % 12 + 12 * (text[len(clock)] in "Pp")
    if hour > 24 or minute > 59 or second > 60:
        raise ValueError(text)
    return hour * 3600 + minute * 60 + second
