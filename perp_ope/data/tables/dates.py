"""Written dates as day numbers, and which of their numbers is the day, the month and the year."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.data.tables.cells import plain
from perp_ope.data.tables.conventions import of_log, of_table
from perp_ope.data.tables.table import Chunk, Table
from perp_ope.errors import mention

_SHORT = (
    r"^\s*(?:[^\d\s]+,? )?(?P<first>\d{1,2})[./ -] ?(?P<second>\d{1,2})[./ -] ?(?P<third>\d{2,4})"
)
"""Three numbers of which the first is not plainly the year, after any weekday."""
_SHORT_ALONE = re.compile(rf"{_SHORT}\.?(?:,? \(?[^\W\d]+\.?\)?)?")
_YEAR_FIRST = re.compile(
    r"(\d{4}) ?[./ 年년-] ?(\d{1,2})(?: ?[./ 月월-] ?(\d{1,2}))? ?[.月월日일]?"
)
_ELAPSED = re.compile(r"(\d{1,4}) days?")
_Parts = tuple[set[str], set[str], set[str]]
"""The first, second and third numbers of a column's dates."""


def date_orders(chunk: Chunk, column: int) -> list[str]:
    """The order of day and month that was stated, or those that the whole log allows."""
    table = chunk.table
    if stated := table.reading.dialect.date_order:
        return [stated]
    own = of_table(table, column, _own_parts)
    if own[0] and not _is_proved(own):
        pooled = of_log(table, column, _pooled_parts)[table.delimiter]
        # Where the files disagree, each is on its own.
        own = own if min(map(_largest, pooled[:2])) > 12 else pooled
    return _allowed_orders(chunk, column, own)


def day_number(text: str, date_order: str) -> int:
    """Days since 1970, or those of a duration. Raises `ValueError` if it is neither."""
    if found := _ELAPSED.fullmatch(text):
        return int(found[1])
    if found := _YEAR_FIRST.fullmatch(text):
        moment = date(*map(int, found.groups("1")))
    elif found := _SHORT_ALONE.fullmatch(text):
        part = dict(zip(date_order, map(int, found.groups()), strict=True))
        year = part["y"] if part["y"] > 99 else 1970 + (part["y"] + 30) % 100
        moment = date(year, part["m"], part["d"])
    else:
        moment = _spelt_out(text, year_first=date_order == "ymd")
    if not 1678 < moment.year < 2262:
        raise ValueError(text)
    return (moment - date(1970, 1, 1)).days


def _spelt_out(text: str, *, year_first: bool) -> date:
    from dateutil.parser import parse  # type: ignore[import-untyped, unused-ignore]

    if re.fullmatch(r"\d{8}", text):
        return date.fromisoformat(text)
    # Under two sets of assumptions, a text that leaves out a part or its place shows itself.
    read = partial(parse, text, ignoretz=True, yearfirst=year_first)
    one = read(default=datetime(2000, 1, 1))
    other = read(default=datetime(2004, 3, 2), dayfirst=not re.search(r"\d{4}[./-]\d", text))
    if one != other or one.hour or one.minute:
        raise ValueError(text)
    return date(one.year, one.month, one.day)


def _own_parts(table: Table, column: int) -> _Parts:
    parts: _Parts = set(), set(), set()
    for block in table.blocks([column]):
        if pa.types.is_string((cells := plain(block.parse(), column)).type):
            found = pc.extract_regex(cells, _SHORT).drop_null()
            for seen, part in zip(parts, found.flatten(), strict=True):
                seen.update(part.unique().to_pylist())
        if _is_proved(parts):
            break
    return parts


def _pooled_parts(columns: Sequence[tuple[Table, int]]) -> dict[str | None, _Parts]:
    """For each delimiter, since files that differ in it come from different programs."""
    pooled: dict[str | None, _Parts] = {}
    for table, column in columns:
        parts = pooled.setdefault(table.delimiter, (set(), set(), set()))
        for seen, own in zip(parts, of_table(table, column, _own_parts), strict=True):
            seen.update(own)
    return pooled


def _is_proved(parts: _Parts) -> bool:
    return _largest(parts[2]) > 31 and _largest(parts[0] | parts[1]) > 12


def _allowed_orders(chunk: Chunk, column: int, parts: _Parts) -> list[str]:
    firsts, seconds, thirds = parts
    if not firsts:
        return ["dmy"]
    could_be_year = min(map(len, firsts)) == 2 and _largest(seconds) <= 12 and _largest(thirds) < 32
    if could_be_year and _spread(thirds) > _spread(firsts):
        raise chunk.fault(
            0,
            column,
            "its dates have years of two digits, which could be the first number or the last. "
            f"Say which with {mention('date_order', 'ymd')}, dmy or mdy.",
        )
    if _largest(firsts) > 12:
        return ["dmy"]
    return ["mdy"] if _largest(seconds) > 12 else ["dmy", "mdy"]


def _largest(numbers: set[str]) -> int:
    return max(map(int, numbers), default=0)


def _spread(numbers: set[str]) -> int:
    return _largest(numbers) - min(map(int, numbers))
