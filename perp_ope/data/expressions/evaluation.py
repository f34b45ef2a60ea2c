"""Vectorised evaluation of a syntax tree, with SQL's three-valued logic.

A term's kind passes down to the cells that it uses. CASE, COALESCE, AND and OR evaluate an operand
only on the rows that still need it, so a guard protects what follows it.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.arrays import Ints
from perp_ope.core.labels import is_number, label
from perp_ope.data.expressions.functions import FUNCTIONS, check_exact
from perp_ope.data.expressions.terms import (
    FLAG,
    NUMBER,
    STORED,
    TEXT,
    TIME,
    ExpressionError,
    Term,
    ValueKind,
)
from perp_ope.data.expressions.values import blanks, convert, finite, holds, read
from perp_ope.data.tables.cells import TRUTH
from perp_ope.data.tables.table import Chunk, shown
from perp_ope.errors import InputError

_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:.*)?")
_SHAPES = {
    NUMBER: r"^[-+]?\p{Sc}? ?\d+([,.' ]\d{3})*([.,]\d+)?([eE][-+]\d\d?)? ?[\p{Sc}%]?$",
    TIME: r"^(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})($|[T ]\d\d?:)",
    FLAG: f"(?i)^({'|'.join(map(re.escape, TRUTH))})$",
}
"""How a cell shows its kind, where two columns are tested for equality."""


def bind(term: Term, column: Callable[[str], Term]) -> Term:
    """The tree with its names resolved by `column`, and each choice's kind inferred."""
    if term.operation == "column":
        return column(term.value)
    operands = tuple(bind(operand, column) for operand in term.operands)
    kind = term.kind
    if term.operation in ("case", "coalesce"):
        results = operands if term.operation == "coalesce" else (*operands[1::2], operands[-1])
        kind = _common(results)
        texts = (result.quoted for result in results if result.quoted)
        if kind in (NUMBER, FLAG) and not all(map(is_number, texts)):
            kind = TEXT
    return replace(term, operands=operands, kind=kind)


def _common(terms: Iterable[Term]) -> ValueKind | None:
    kinds = {term.kind for term in terms}
    return next((kind for kind in (TIME, NUMBER, FLAG, TEXT) if kind in kinds), None)


def _compared_as(terms: Sequence[Term], *, ordered: bool) -> ValueKind | None:
    """The kind in which terms are compared, or None if only their cells can tell."""
    kind = _common(terms)
    texts = [term.quoted for term in terms if term.quoted is not None]
    if kind or not texts:
        return kind
    if all(map(_DATE.fullmatch, texts)):
        return TIME
    if ordered and is_number(texts[0]):
        return NUMBER
    if ordered and any(map(str.isdigit, texts[0])):
        raise ExpressionError(
            f"{shown(texts[0])} would be compared letter by letter. Write a date as '2025-03-01' "
            "and a number as 12.5, or cast the other side to VARCHAR."
        )
    return TEXT


@dataclass(frozen=True, eq=False)
class RowScope:
    """Some rows of a chunk, on which terms are evaluated. `rows` is None for all."""

    chunk: Chunk
    rows: Ints | None = None

    def __len__(self) -> int:
        return len(self.chunk if self.rows is None else self.rows)

    def value(self, term: Term, kind: ValueKind | None = None) -> pa.Array:
        """A term's value in each row, as that kind or else as its own."""
        if term.operation == "column" and term.kind in (None, TEXT):
            return read(self._cells(term.value), term.value, kind)
        if term.operation == "literal":
            one = pa.array([term.value], STORED[term.kind or TEXT])
            return pa.repeat((convert(one, kind, literal=True) if kind else one)[0], len(self))
        values = self._computed(term, term.kind or kind)
        return convert(values, kind) if kind else values

    def _computed(self, term: Term, kind: ValueKind | None) -> pa.Array:
        operands = term.operands
        match term.operation:
            case "column":
                return self._cells(term.value).cells[term.value]
            case "cast":
                return self.value(operands[0], kind)
            case "call":
                return self._call(term)
            case "not":
                return pc.invert(self.value(operands[0], FLAG))
            case "null":
                return self._is_null(operands[0])
            case "and" | "or":
                return self._connect(operands, decisive=term.operation == "or")
            case "case":
                return self._case(operands, kind)
            case "coalesce":
                return self._coalesce(operands, kind)
            case "in":
                return self._among(operands[0], operands[1:])
            case "equal":
                return self._equal(*operands)
        return getattr(pc, term.operation)(*self._ordered(operands))

    def _cells(self, column: int) -> Chunk:
        one = replace(self.chunk, cells={column: self.chunk.cells[column]})
        return one if self.rows is None else one.select(self.rows)

    def _at(self, rows: Ints, term: Term, kind: ValueKind | None) -> pa.Array:
        """A term's value in some of these rows, which are given in order."""
        if len(rows) == len(self):
            return self.value(term, kind)
        try:
            scope = RowScope(self.chunk, rows if self.rows is None else self.rows[rows])
            return scope.value(term, kind)
        except ExpressionError as error:
            error.row = None if error.row is None else int(rows[error.row])
            raise

    def _call(self, term: Term) -> pa.Array:
        function = FUNCTIONS[term.value]
        if function.folds:
            kind = function.gives
            values = self.value(term.operands[0], kind)
            for operand in term.operands[1:]:
                values = function.apply(values, self.value(operand, kind))
            return values
        values = function.apply(
            *(
                self.value(operand, takes) if isinstance(takes, ValueKind) else takes(operand.value)
                for takes, operand in zip(function.takes, term.operands, strict=False)
            )
        )
        return finite(values, repr(term.value)) if function.gives is NUMBER else values

    def _is_null(self, term: Term) -> pa.Array:
        if term.operation == "column":
            return pa.array(blanks(self._cells(term.value), term.value))
        values = self.value(term)
        is_text = pa.types.is_string(values.type)
        return pc.equal(values, "").fill_null(True) if is_text else values.is_null()

    def _connect(self, operands: Sequence[Term], *, decisive: bool) -> pa.Array:
        """OR if `decisive` is true, and AND if it is false."""
        settled, unknown = np.zeros((2, len(self)), dtype=bool)
        for operand in operands:
            rows = np.flatnonzero(~settled)
            values = self._at(rows, operand, FLAG)
            settled[rows] = holds(values if decisive else pc.invert(values))
            if values.null_count:
                unknown[rows] |= holds(values.is_null())
        return pa.array(settled == decisive, mask=unknown & ~settled)

    def _case(self, operands: Sequence[Term], kind: ValueKind | None) -> pa.Array:
        rows, parts = np.arange(len(self)), []
        for condition, result in zip(operands[::2], operands[1::2], strict=False):
            met = holds(self._at(rows, condition, FLAG))
            parts.append((rows[met], result))
            rows = rows[~met]
        return self._merged([*parts, (rows, operands[-1])], kind)

    def _coalesce(self, operands: Sequence[Term], kind: ValueKind | None) -> pa.Array:
        rows, parts, pieces = np.arange(len(self)), [], []
        for operand in operands:
            values = self._at(rows, operand, kind)
            known = values.is_valid()
            if pa.types.is_string(values.type):
                known = pc.not_equal(values, "")
            given = holds(known) | (operand is operands[-1])
            parts.append((rows[given], operand))
            pieces.append(values.filter(given))
            rows = rows[~given]
        return self._merged(parts, kind, pieces)

    def _merged(
        self,
        parts: Sequence[tuple[Ints, Term]],
        kind: ValueKind | None,
        pieces: Sequence[pa.Array] = (),
    ) -> pa.Array:
        """One array from terms that each give some of the rows, with `pieces` if evaluated."""
        pieces = pieces or [self._at(rows, term, kind) for rows, term in parts]
        types = {piece.type for piece in pieces if piece.null_count < len(piece)}
        if len(types) > 1:  # Columns that are stored in different ways, and whose use is unknown.
            are_numbers = all(pa.types.is_floating(t) or pa.types.is_decimal(t) for t in types)
            pieces = [self._at(rows, term, NUMBER if are_numbers else TEXT) for rows, term in parts]
            stored = any(pa.types.is_floating(t) or pa.types.is_decimal(t) for t in types)
            if stored and not are_numbers and self.chunk.table.reading.dialect.decimal == ",":
                raise ExpressionError("it mixes stored numbers with text. Cast it to DOUBLE.")
            types = {pieces[0].type}
        common = types.pop() if types else pieces[0].type
        pieces = [p if p.type == common else pa.nulls(len(p), common) for p in pieces]
        place = np.empty(len(self), dtype=np.int64)
        place[np.concatenate([rows for rows, _ in parts])] = np.arange(len(self))
        return pa.concat_arrays(pieces).take(place)

    def _among(self, term: Term, options: Sequence[Term]) -> pa.Array:
        kind = _compared_as([term, *options], ordered=False) or TEXT
        written = pa.array([label(o.value) if kind is TEXT else o.value for o in options])
        values, listed = self.value(term, kind), convert(written, kind, literal=True)
        if kind is NUMBER:  # Adding zero turns −0 into 0.
            values, listed = pc.add(values, 0.0), pc.add(listed, 0.0)
        return pc.if_else(values.is_valid(), pc.is_in(values, listed), None)

    def _equal(self, left: Term, right: Term) -> pa.Array:
        for term, other in ((left, right), (right, left)):
            if other.operation == "literal" and other.value is not None:
                return self._among(term, [other])
        kind = _compared_as([left, right], ordered=False)
        sides = [self.value(term, kind or TEXT) for term in (left, right)]
        equal = pc.equal(*sides)
        if kind is NUMBER:
            check_exact(pc.if_else(equal, sides[0], None))
        if kind:
            return equal
        # Cells that differ as text may be one number, time or truth. Ids stay as they are written.
        same, rows = holds(equal).copy(), np.flatnonzero(holds(pc.invert(equal)))
        rows = rows[~holds(pc.and_(*(pc.ascii_is_decimal(side.take(rows)) for side in sides)))]
        for kind, shape in _SHAPES.items():
            alike = rows
            for side in sides:
                encoded = side.take(alike).dictionary_encode()
                fits = pc.match_substring_regex(encoded.dictionary, shape)
                alike = alike[holds(fits.take(encoded.indices))]
            same[alike] = holds(pc.equal(*(self._at(alike, term, kind) for term in (left, right))))
        return pa.array(same, mask=holds(equal.is_null()))

    def _ordered(self, operands: Sequence[Term]) -> list[pa.Array]:
        """Both sides of an inequality. Two bare columns hold numbers, or else times."""
        if kind := _compared_as(operands, ordered=True):
            return [self.value(term, kind) for term in operands]
        try:
            return [self.value(term, NUMBER) for term in operands]
        except InputError as error:
            try:
                return [self.value(term, TIME) for term in operands]
            except InputError as other:
                raise (other if other.option == "date_order" else error) from None
