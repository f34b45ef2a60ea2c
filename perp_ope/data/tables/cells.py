"""Cells as labels, ids and flags."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.arrays import Ints
from perp_ope.core.labels import EXACT_FLOATS, label
from perp_ope.data.tables.table import Chunk, shown

# Spreadsheets write these two words in their own language.
_TRUE = "true t yes y 1 1.0 wahr vrai verdadero verdadeiro vero waar sant sand sann tosi prawda"
_FALSE = "false f no n 0 0.0 falsch faux falso onwaar falskt falsk usann epätosi fałsz"
TRUTH = {
    **dict.fromkeys([*_TRUE.split(), "pravda", "истина", "ja", "oui", "sí"], 1),
    **dict.fromkeys([*_FALSE.split(), "nepravda", "ложь", "nein", "nee", "nej", "non"], 0),
}
_ROUNDED_ID = r"^[1-9][.,][0-9]{1,5}E\+[1-3][0-9]$"
UNSTATED = -1
"""The flag of a blank cell."""


@dataclass(frozen=True, eq=False)
class Coded:
    """A column as its distinct labels, and each row's place among them."""

    labels: list[str]
    codes: Ints

    def first_row(self, text: str) -> int:
        """Where a label first occurs."""
        return int(np.argmax(self.codes == self.labels.index(text)))


def plain(chunk: Chunk, column: int) -> pa.Array:
    """A column's cells in one of Arrow's simple types."""
    cells = chunk.cells[column]
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary.cast(_simple(cells.type.value_type)).take(cells.indices)
    if pa.types.is_nested(cells.type) and len(cells):
        raise chunk.fault(0, column, "it holds lists or records. Give a column of single values.")
    if isinstance(cells.type, pa.BaseExtensionType) or _is_bytes(cells.type):
        return pa.array([label(value) for value in cells.to_pylist()], pa.string())
    if pa.types.is_decimal(cells.type):
        return _written_out(cells)
    return cells if (kind := _simple(cells.type)) == cells.type else cells.cast(kind)


def coded(chunk: Chunk, column: int) -> Coded:
    """A column's labels, with a blank as `""`."""
    encoded = _exact(chunk, column).dictionary_encode(null_encoding="encode")
    values = encoded.dictionary
    if pa.types.is_float32(values.type):
        values = values.cast(pa.string()).cast(pa.float64())  # 0.1, and not 0.10000000149.
    labels, codes = [label(value) for value in values.to_pylist()], encoded.indices.to_numpy()
    if len(distinct := dict.fromkeys(labels)) < len(labels):
        place = {text: code for code, text in enumerate(distinct)}
        codes = np.array([place[text] for text in labels], dtype=np.int32)[codes]
    return Coded(list(distinct), codes)


def labels(chunk: Chunk, column: int) -> Coded:
    """A column's labels, none of which may be blank."""
    found = coded(chunk, column)
    if "" in found.labels:
        raise chunk.fault(
            found.first_row(""),
            column,
            "it is blank. Give it a label, such as 'unknown'."
            + (
                " (pandas reads NA, None and null as blank without keep_default_na=False.)"
                if chunk.cells[column].null_count
                else ""
            ),
        )
    return found


def ids(chunk: Chunk, column: int) -> pa.Array:
    """A column of many distinct labels, none blank, as trimmed NFC text."""
    cells = _exact(chunk, column)
    if pa.types.is_floating(cells.type):
        found = coded(chunk, column)
        cells = pa.array(found.labels, pa.string()).take(found.codes)
    elif not pa.types.is_string(cells.type):
        cells = cells.cast(pa.string())
    elif (octets := text_bytes(cells)[0]).size and (octets.min() <= 32 or octets.max() > 127):
        cells = pc.utf8_trim_whitespace(cells)
        if octets.max() > 127:
            encoded = cells.dictionary_encode()
            texts = [label(text) for text in encoded.dictionary.to_pylist()]
            cells = pa.array(texts, pa.string()).take(encoded.indices)
    if cells.null_count:
        cells = cells.fill_null("")
    if (text_bytes(cells)[0] == ord("+")).any():
        row = pc.index(pc.match_substring_regex(cells, _ROUNDED_ID), True).as_py()
        if row >= 0:
            problem = "is an id that a spreadsheet has rounded. Export the column again as text."
            raise chunk.fault(row, column, f"{shown(cells[row])} {problem}")
    if not (lengths := np.diff(text_bytes(cells)[1])).all():
        raise chunk.fault(lengths.argmin(), column, "it is blank. Give every row its id.")
    return cells


def flags(chunk: Chunk, column: int) -> Ints:
    """1 for true, 0 for false and `UNSTATED` for blank."""
    found = coded(chunk, column)
    for text in found.labels:
        if text and text.lower() not in TRUTH:
            problem = f"{shown(text)} is neither true nor false. Write one of those, or 1 or 0."
            raise chunk.fault(found.first_row(text), column, problem)
    meanings = [TRUTH.get(text.lower(), UNSTATED) for text in found.labels]
    return np.array(meanings, dtype=np.int8)[found.codes]


def try_cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The cells in another type, if every one of them has that type's plain form."""
    try:
        cells[:100].cast(kind)  # A cast that fails on many cells is slow.
        return cells.cast(kind)
    except pa.ArrowException:
        return None


def text_bytes(texts: pa.Array) -> tuple[np.typing.NDArray[np.uint8], Ints]:
    """The bytes of an array of strings, and where each string begins and ends among them."""
    _, bounds, data = texts.buffers()
    offsets = np.frombuffer(bounds, np.int32, len(texts) + 1, 4 * texts.offset)
    return np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]], offsets - offsets[0]


def _exact(chunk: Chunk, column: int) -> pa.Array:
    """The cells, unless they are floats too large to have kept their digits."""
    cells = plain(chunk, column)
    if pa.types.is_floating(cells.type):
        size = np.abs(cells.to_numpy(zero_copy_only=False))
        most = 2**24 if pa.types.is_float32(cells.type) else EXACT_FLOATS
        if (lost := np.isfinite(size) & (size >= most)).any():
            raise chunk.fault(
                lost.argmax(),
                column,
                f"{cells[lost.argmax()]} is stored as a float, which has lost its last digits. "
                "Export or load the column as text.",
            )
    return cells


def _is_bytes(kind: pa.DataType) -> bool:
    return "binary" in str(kind)


def _simple(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_float16(kind):
        return pa.float32()
    return pa.string() if kind in (pa.null(), pa.large_string(), pa.string_view()) else kind


def _written_out(decimals: pa.Array) -> pa.Array:
    """As text, and without the exponent in which Arrow writes a zero such as `0E-18`."""
    texts = decimals.cast(pa.string())
    tiny = pc.match_substring(texts, "E").fill_null(False)
    encoded = decimals.filter(tiny).dictionary_encode()
    respelt = pa.array(map(label, encoded.dictionary.to_pylist()), pa.string())
    return pc.replace_with_mask(texts, tiny, respelt.take(encoded.indices))
