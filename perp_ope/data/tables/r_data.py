"""R's data frames, from the files of `saveRDS` and `save`. No R code is ever run."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from perp_ope.data.tables.binary import BinaryFile
from perp_ope.data.tables.frames import Frame
from perp_ope.data.tables.statistical import as_words, name_codes
from perp_ope.data.tables.table import Origin, heading
from perp_ope.data.tables.workbooks import choose
from perp_ope.errors import InputError

_Attributes = Mapping[str, Any]
_TEXT_MARKS = (b"\x00\x04\x00\x09", b"\x00\x00\x80\x09", b"\x00\x00\x00\x09", b"\n262153\n")
"""What stands before each text."""
_TEXT_BYTES = 600
"""What the parser takes for each."""
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


@dataclass(frozen=True)
class _DataFrame:
    columns: Mapping[str, Any]
    rows: int


@dataclass(frozen=True)
class _Labelled:
    """A column that haven brought from Stata, SPSS or SAS."""

    codes: Any
    names: Mapping[Any, Any]


def open_r(file: BinaryFile) -> Frame:
    """The file's only data frame, or the one that has the landmark column or is named."""
    frames, reading = _frames(file), file.reading
    if not frames:
        raise InputError(f"{file.name} holds no data frame. Save one, as with saveRDS(log, file).")
    key = heading(reading.landmark)
    marked = [title for title, frame in frames.items() if key in map(heading, frame.columns)]
    title = choose(marked or list(frames), reading, file.name, "data frame")
    frame = frames[title]
    reading.check_rows(frame.rows, file.name)
    columns = list(frame.columns.values())

    def fetch(column: int) -> Any:
        values = columns[column]
        cells = _cells(values.codes if isinstance(values, _Labelled) else values)
        if cells is None or len(cells) != frame.rows:
            raise InputError(
                f"{origin.name}, column {table.columns[column]!r}: it holds lists or a matrix. "
                "Give a column of single values."
            )
        return as_words(cells.to_pylist(), words[column]) if words.get(column) else cells

    origin = Origin(f"{file.name}, data frame {title!r}" if title else file.name)
    table = Frame(origin, list(frame.columns), reading, fetch, np.arange(frame.rows) + 1)
    words = {
        column: name_codes(table, column, values.names)
        for column, values in enumerate(columns)
        if isinstance(values, _Labelled)
    }
    return table


def _frames(file: BinaryFile) -> dict[str, _DataFrame]:
    from rdata import conversion, parser

    with file.open() as stream:
        file.reading.check_memory(4 * stream.seek(0, 2), file.name)
        stream.seek(0)
        data = stream.read()
        needed = 4 * len(data) + _TEXT_BYTES * sum(map(data.count, _TEXT_MARKS))
        file.reading.check_memory(needed, file.name)

        def bounded(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
            """R stores a sequence such as 1:n as three numbers, however long it is."""

            def checked(state: Any) -> Any:
                nonlocal needed
                file.reading.check_memory(needed := needed + 16 * state.value[0], file.name)
                return expand(state)

            return checked

        compact = {
            kind: bounded(expand) if kind.startswith(b"compact_") else expand
            for kind, expand in parser.DEFAULT_ALTREP_MAP.items()
        }
        try:
            with warnings.catch_warnings(action="ignore"):  # Of classes, such as a tibble's.
                parsed = parser.parse_data(data, altrep_constructor_dict=compact)
                encoding = parsed.extra.encoding or file.reading.dialect.use("encoding") or "utf-8"
                found = conversion.convert(parsed, _CLASSES, default_encoding=encoding)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # The parser has no error of its own, and asserts.
            raise InputError(
                f"{file.name} is a damaged file of R, or holds what cannot be read "
                f"({type(error).__name__}). Save the data frame alone, as with saveRDS(log, file)."
            ) from None
    objects = found if isinstance(found, Mapping) else {"": found}
    return {str(name): value for name, value in objects.items() if isinstance(value, _DataFrame)}


def _cells(values: Any) -> pa.Array | None:
    if isinstance(values, pa.Array):
        return values
    values = values if isinstance(values, np.ndarray) else getattr(values, "data", None)
    if not isinstance(values, np.ndarray) or values.ndim != 1 or values.dtype.kind == "c":
        return None
    if values.dtype.kind in "OUS":
        return pa.array(values.tolist())
    return pa.array(np.ma.getdata(values), mask=np.ma.getmaskarray(values), from_pandas=True)


def _data_frame(columns: Any, attributes: _Attributes) -> _DataFrame:
    names = attributes["row.names"]  # Rows that have none are counted as NA, -n.
    counted = len(names) == 2 and np.ma.getmaskarray(names)[0]
    if len(columns) != len(attributes.get("names", ())):
        raise ValueError("two columns have one name")
    named = {str(name): values for name, values in dict(columns).items()}
    return _DataFrame(named, abs(int(names[1])) if counted else len(names))


def _factor(codes: Any, attributes: _Attributes) -> pa.Array:
    places = _cells(np.ma.masked_less(_bare(codes), 1) - 1)
    return pa.array(attributes["levels"].tolist(), pa.string()).take(places)


def _bare(values: Any) -> Any:
    """Without the names that its elements may have."""
    return values if isinstance(values, np.ndarray) else values.data


def _timed(values: Any, seconds: int, kind: pa.DataType) -> pa.Array:
    micro = np.ma.filled(_bare(values).astype(float), np.nan) * seconds * 1e6
    unknown = ~(np.abs(micro) < 2**62)
    return pa.array(np.where(unknown, 0, micro).round().astype(np.int64), kind, mask=unknown)


def _integer64(values: Any, _: _Attributes) -> pa.Array:
    """bit64 keeps each integer in the bytes of a double."""
    whole = np.ascontiguousarray(np.ma.getdata(_bare(values)), np.float64).view(np.int64)
    return pa.array(whole, mask=whole == np.iinfo(np.int64).min)


def _labelled(codes: Any, attributes: _Attributes) -> Any:
    if (named := attributes.get("labels")) is None or not hasattr(named, "coords"):
        return codes
    names = named.coords[named.dims[0]].data.tolist()
    return _Labelled(codes, dict(zip(named.data.tolist(), names, strict=True)))


_CLASSES: dict[str | bytes, Callable[[Any, _Attributes], Any]] = {
    "data.frame": _data_frame,
    "factor": _factor,
    "Date": lambda days, _: _timed(days, 86_400, pa.timestamp("us")).cast(pa.date32(), safe=False),
    "POSIXct": lambda seconds, _: _timed(seconds, 1, pa.timestamp("us", "UTC")),
    "difftime": lambda span, about: _timed(span, _SECONDS[about["units"][0]], pa.duration("us")),
    "integer64": _integer64,
    "haven_labelled": _labelled,
}
