"""Cells as numbers, however people write them. One that could mean two things is refused."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.arrays import Floats
from perp_ope.core.labels import is_number, label
from perp_ope.data.tables.cells import (
    TRUTH,
    coded,
    is_decimal,
    no_value,
    plain,
    text_bytes,
    try_cast,
    widened,
)
from perp_ope.data.tables.conventions import of_log, of_table
from perp_ope.data.tables.currencies import CURRENCY, could_be_one
from perp_ope.data.tables.table import Chunk, Table, shown
from perp_ope.data.tables.totals import check_last_row
from perp_ope.errors import InputError, mention
from perp_ope.validation import LARGEST

STORED_POINT = "stored point"
"""The convention that holds a fraction which a column of text has stored as a number."""
TYPED_POINT = "typed point"
"""The convention that is set where such a column also has text with a point."""
_DRESSED = re.compile(
    rf"(?P<before>[+-])? ?(?P<open>\()?(?:(?P<prefix>{CURRENCY}) ?)?(?P<inner>\()?"
    r"(?P<after>[+-])? ?(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<power>[eE][+-]?[0-9]{1,4})?"
    rf"(?P<behind>-)?(?(inner)\)) ?(?:(?P<percent>%)|(?P<suffix>{CURRENCY}))?(?P<last>-)?"
    r"(?(open)\))"
)
_DASH_FOR_CENTS = re.compile(r"(?<=[0-9][.,])--?(?![0-9])")
_DASH_FOR_ZERO = re.compile(rf"{CURRENCY} ?-|- ?{CURRENCY}")
_UNRECORDED = ("", "na", "n/a", "nan", "null", "none", "<na>", "\\n", ".")
_MISSING = (*_UNRECORDED, "-", "?")
_TYPOGRAPHY = str.maketrans("−–’￥－．，％０１２３４５６７８９", "--'¥-.,%0123456789")
_DIGITS = {
    point: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{2,3}})*[{group}' ][0-9]{{3}})"
        rf"(?:[{point}][0-9]*)?"
    )
    for point, group in (".,", ",.")
}
_THOUSANDS_OR_FRACTION = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"


def numbers(chunk: Chunk, column: int, blank: float | None = None) -> Floats:
    """A column's finite numbers. A blank cell is `blank`, or an error without it.

    Where `blank` is NaN, so are the words for a missing value, such as `NA` and `NULL`. A
    spreadsheet's error value never is.
    """
    if line := chunk.table.merged.get(column):
        raise InputError(
            f"{chunk.table.origin.at(line)}, column {chunk.table.columns[column]!r}: the cell is "
            "merged down several rows, so it could be their total. Give each row its own number."
        )
    values = _numbers(chunk, column, blank)
    check_last_row(chunk, values)
    return values


def _numbers(chunk: Chunk, column: int, blank: float | None) -> Floats:
    blanks = () if blank is None else _UNRECORDED if math.isnan(blank) else ("",)
    values = plain_numbers(chunk, column)
    if values is not None and (np.abs(values) <= LARGEST).all():
        return values
    if values is not None and "nan" in blanks and not (np.abs(values) > LARGEST).any():
        return values
    if values is not None and not _is_text(chunk, column):
        missing = np.isnan(values)
        if (wrong := (np.abs(values) > LARGEST) | (missing & (blank is None))).any():
            row = wrong.argmax()
            raise chunk.fault(row, column, _unusable("" if missing[row] else str(values[row])))
        return values if blank is None else np.where(missing, blank, values)
    found = coded(chunk, column, named=False)
    parsed = np.empty(len(found.labels))
    for code, text in enumerate(found.labels):
        try:
            parsed[code] = blank if text.lower() in blanks else _number(text, chunk.table, column)
        except InputError:
            raise
        except ValueError as error:
            raise chunk.fault(found.first_row(text), column, str(error)) from None
    return parsed[found.codes]


def plain_numbers(chunk: Chunk, column: int) -> Floats | None:
    """The cells as floats, if they are stored as numbers or written as a program writes them."""
    cells = plain(chunk, column)
    if pa.types.is_temporal(cells.type):
        return None
    if not pa.types.is_string(cells.type):
        return _floats(widened(cells))
    cast = try_cast(cells, pa.float64())
    if cast is None and pc.any(empty := pc.equal(cells, "")).as_py():
        cast = try_cast(cells := pc.if_else(empty, None, cells), pa.float64())
    if cast is None:
        return _with_decimal_commas(chunk, column, cells)
    values = _floats(cast)
    if chunk.table.reading.dialect.decimal == "." or is_decimal(chunk, column):
        return values
    if not (points := np.count_nonzero(text_bytes(cells)[0] == ord("."))):
        return values
    if _binding_mark(chunk.table):
        return None
    for part in (cells[:100], cells):  # The first rows nearly always settle it.
        points = np.count_nonzero(text_bytes(part)[0] == ord("."))
        if points > (pc.sum(pc.match_substring_regex(part, _THOUSANDS_OR_FRACTION)).as_py() or 0):
            return values
    return None


def _is_text(chunk: Chunk, column: int) -> bool:
    return not is_decimal(chunk, column) and pa.types.is_string(plain(chunk, column).type)


def _floats(cells: pa.Array) -> Floats:
    values: Floats = cells.to_numpy(zero_copy_only=False)
    return values


def _with_decimal_commas(chunk: Chunk, column: int, cells: pa.Array) -> Floats | None:
    """Numbers that are plain but for a comma, which the column has proved to be decimal."""
    if _unsettled(chunk.table) or (text_bytes(cells)[0] == ord(".")).any():
        return None
    cast = try_cast(pc.replace_substring(cells, ",", "."), pa.float64())
    proved = cast is not None and list(_decimal_marks(chunk.table, column)) == [","]
    return _floats(cast) if proved else None


def _dressed(text: str) -> re.Match[str] | None:
    """A number's parts. Accountants write a dash for zero, as in `$ -` and `12,-`."""
    text = " ".join(text.translate(_TYPOGRAPHY).split())
    if "-" in text:
        zero = _DASH_FOR_ZERO.fullmatch(text)
        text = text.replace("-", "0") if zero else _DASH_FOR_CENTS.sub("00", text)
    return _DRESSED.fullmatch(text)


def _readings(text: str, found: re.Match[str] | None) -> dict[str, float]:
    """What a text is worth under each decimal mark with which it is a number."""
    if text.lower() in TRUTH and text.isalpha():
        return dict.fromkeys(".,", float(TRUTH[text.lower()]))
    if not found or not found["digits"].strip(".,"):
        return {}
    signs = list(filter(None, found.group("open", "inner", "before", "after", "behind", "last")))
    if len(signs) > 1:
        return {}
    sign = "-" if signs and signs != ["+"] else ""
    power = int((found["power"] or "e0")[1:]) - (2 if found["percent"] else 0)
    return {
        point: float(
            f"{sign}{re.sub(f'[^0-9{point}]', '', found['digits']).replace(',', '.')}e{power}"
        )
        for point, pattern in _DIGITS.items()
        if pattern.fullmatch(found["digits"])
    }


def _number(text: str, table: Table, column: int) -> float:
    found = _dressed(text)
    meanings = _readings(text, found)
    if not meanings or min(map(abs, meanings.values())) > LARGEST:
        raise ValueError(_unusable(text))
    if currency := _currency(found):
        _check_one_currency(currency, text, table, column)
    if meanings.get(".", math.nan) == meanings.get(","):
        return meanings["."]
    marks = _decimal_marks(table, column)
    if "." in text and _points_are_stored(table, column):
        return meanings["."]
    if len(marks) > 1:
        raise ValueError(
            f"the column has both a decimal point, in {marks['.']}, and a decimal comma, in "
            f"{marks[',']}. Write all its numbers one way."
        )
    if "," in marks and _unsettled(table):
        raise ValueError(
            f"the column has a decimal comma, in {marks[',']}, which the other partitions cannot "
            f"know. Say so with {mention('decimal', ',')}"
        )
    if marks:
        (point,) = marks
        if point not in meanings:
            raise ValueError(
                f"{shown(text)} is not a number with the decimal mark {point!r}. Correct it, or "
                f"change {mention('decimal')}."
            )
        return meanings[point]
    comma = any(
        "," in marks for marks in of_log(table, column, _all_marks, both_logs=True).values()
    )
    if "," not in text and table.delimiter != ";" and currency in (None, "$", "£") and not comma:
        return meanings["."]
    raise ValueError(
        f"{shown(text)} could be {meanings['.']:g} or {meanings[',']:g}. Say which mark is the "
        f"decimal one, with {mention('decimal', '.')} or {mention('decimal', ',')}"
    )


def _currency(found: re.Match[str] | None) -> str | None:
    return (found["prefix"] or found["suffix"]) if found else None


def _check_one_currency(currency: str, text: str, table: Table, column: int) -> None:
    seen = of_log(table, column, _first_currency, both_logs=True)
    if currency in seen:
        return
    seen[currency] = f"{shown(text)} ({table.origin.name})"
    for other, example in list(seen.items()):
        if not could_be_one(other, currency):
            seen.pop(currency, None)
            raise ValueError(
                f"{shown(text)} and {example} are in different currencies, which cannot be added "
                "up. Convert the column to one."
            )


def _first_currency(columns: Sequence[tuple[Table, int]]) -> dict[str, str]:
    """The same for every file of a log, on whichever machine it is read."""
    for table, column in columns:
        for block in islice(table.blocks([column]), 1):
            if _is_text(chunk := block.parse(), column):
                for text in map(label, plain(chunk, column)[:1000].to_pylist()):
                    if currency := _currency(_dressed(text)):
                        return {currency: f"{shown(text)} ({table.origin.name})"}
    return {}


def _binding_mark(table: Table) -> str | None:
    """The stated decimal mark, where no proof in the table may overrule it."""
    stated = table.reading.dialect.decimal
    binds = stated == "." or table.delimiter not in (None, ",") or table.origin.unit == "partition"
    return stated if binds else None


def _unsettled(table: Table) -> bool:
    """Whether these are some of a column's rows, with nothing to say how the rest are read."""
    return table.origin.unit == "partition" and not table.reading.dialect.decimal


def _decimal_marks(table: Table, column: int) -> dict[str, str]:
    """The decimal mark that was stated, or those that the whole column proves, with the proof.

    A file that proves none follows the files that have its delimiter, if they agree.
    """
    if stated := _binding_mark(table):
        return {stated: "the option"}
    # One option serves every file, so plain CSV and frames keep a point that they prove.
    if marks := of_table(table, column, _own_marks):
        return marks
    if stated := table.reading.dialect.decimal:
        return {stated: "the option"}
    marks = of_log(table, column, _all_marks, both_logs=True).get(table.delimiter, {})
    return marks if len(marks) == 1 else {}


def _points_are_stored(table: Table, column: int) -> bool:
    """Whether every cell with a point is a stored number, which proves nothing about text."""
    known = table.conventions
    return (STORED_POINT, column) in known and (TYPED_POINT, column) not in known


def _own_marks(table: Table, column: int) -> dict[str, str]:
    proofs = list(_proofs(table, column))  # Only once all is read is it known what is stored.
    if _points_are_stored(table, column):
        proofs = [proof for proof in proofs if "." not in proof[1]]
    elif stored := table.conventions.get((STORED_POINT, column)):
        proofs.append((".", stored, "a stored number"))
    return {point: f"{shown(text)} ({place})" for point, text, place in reversed(proofs)}


def _all_marks(columns: Sequence[tuple[Table, int]]) -> dict[str | None, dict[str, str]]:
    """The marks that the files with each delimiter prove."""
    marks: dict[str | None, dict[str, str]] = {}
    for table, column in columns:
        marks.setdefault(table.delimiter, {}).update(of_table(table, column, _own_marks))
    return marks


def _proofs(table: Table, column: int) -> Iterator[tuple[str, str, str]]:
    """Each mark that a cell proves, with its text and its place."""
    for block in table.blocks([column]):
        if not _is_text(chunk := block.parse(), column):
            continue
        cells = plain(chunk, column)
        # Cells of one shape prove the same, so one of each is looked at.
        shapes = _shapes(cells.fill_null(""))
        codes = shapes.dictionary_encode().indices.to_numpy()
        for row in np.sort(np.unique(codes, return_index=True)[1]).tolist():
            text = label(cells[row].as_py())
            if len(meanings := _readings(text, _dressed(text))) == 1:
                yield min(meanings), text, f"{table.origin.unit} {chunk.lines[row]}"


def _shapes(texts: pa.Array) -> pa.Array:
    """The texts with every digit as 1, but for a 0 that follows no digit."""
    octets, bounds = text_bytes(texts)
    digit = (octets >= ord("0")) & (octets <= ord("9"))
    follows = np.append(False, digit)
    follows[bounds] = False
    shaped = np.where(digit & (follows[:-1] | (octets != ord("0"))), np.uint8(ord("1")), octets)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(bounds), pa.py_buffer(shaped))


def _unusable(text: str) -> str:
    if problem := no_value(text):
        return problem
    if text.lower() in _MISSING:
        what = f"{shown(text)} marks a missing value" if text else "it is blank or NaN"
        return f"{what}. Write its number, and 0 where that is what it means."
    if is_number(text) or "inf" in text.lower():
        return f"{shown(text)} is not a finite number within ±{LARGEST:g}. Correct it."
    return f"{shown(text)} is not a number. Write it as one, such as 12.5, or name another column."
