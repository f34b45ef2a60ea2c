"""JSON Lines, and one JSON list of objects. Both are read a piece at a time."""

import json
import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from perp_ope.data.tables.frames import Numeral, as_array
from perp_ope.data.tables.table import Block, Chunk, Origin, Table, heading
from perp_ope.data.tables.text import Lines, TextFile
from perp_ope.errors import InputError, LimitError

_Record = dict[str, Any]
_DEEPEST = 5
"""How many levels of inner objects are looked into."""
# Numbers stay as they are written, so that an id never passes through a float.
_JSON = json.JSONDecoder(
    parse_int=Numeral,
    parse_float=Numeral,
    parse_constant=lambda word: None if word == "NaN" else word,
)
_KEYS_ONLY = json.JSONDecoder(parse_int=len, parse_float=len)
_COMMENTS = re.compile(r"(?:\s*(?:#|//|--)[^\r\n]*[\r\n])*+\s*")
_TITLES = re.compile(r"(?:[^\r\n]*[\r\n]+){1,10}?(\{\s*\".*\})[ \t]*[\r\n]")
_SPACE = re.compile(r"\s*")


def open_json(file: TextFile, head: str) -> Table | None:
    """The table in a file that begins with `head`, if that is JSON below any comments or titles."""
    start = found.end() if (found := _COMMENTS.match(head)) else 0
    if re.match(r"\[\s*[{\]]", head[start:]):
        return JsonList(file, start)
    if not head.startswith("{", start):
        if not (titled := _TITLES.match(head)):
            return None
        try:
            json.loads(titled[1])
        except (ValueError, RecursionError):
            return None
        start = titled.start(1)
    return JsonLines(file, len(re.findall(r"\r\n?|\n", head[:start])))


class _Records(Table):
    """A key of an inner object is a column too, named by its path, as in `properties.plan`."""

    def __init__(
        self, file: TextFile, unit: str, keys: Iterable[str], rows: Sequence[_Record]
    ) -> None:
        paths: dict[str, tuple[str, ...]] = {key: (key,) for key in keys}
        inner = dict.fromkeys(path for row in rows for path in _inner_paths(row))
        for path in islice(inner, max(file.reading.limits.columns - len(paths), 0)):
            paths.setdefault(".".join(path), path)
        self._paths = list(paths.values())
        super().__init__(Origin(file.name, unit), list(paths), file.reading)
        self.notices = file.notices

    @abstractmethod
    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """The file, piece by piece."""

    def _chunk(self, rows: list[_Record], numbers: Sequence[int], wanted: Sequence[int]) -> Chunk:
        lines = np.array(numbers, dtype=np.int64)
        cells = {
            column: as_array(_values(rows, self._paths[column]), self, column, lines)
            for column in wanted
        }
        return Chunk(self, cells, lines)


class JsonLines(_Records):
    """One object a line. The columns are the keys of the first few megabytes."""

    def __init__(self, file: TextFile, skipped: int) -> None:
        self._file, self._skipped, self._missed = file, skipped, set[str]()
        rows = next(filter(None, (self._rows(piece)[0] for piece in file.pieces())))
        self._names = list(dict.fromkeys(chain.from_iterable(rows)))
        super().__init__(file, "line", self._names, rows)

    def find(self, name: str) -> int | None:
        """As for any table, but remember a column taken to be absent, in case it comes later."""
        if (index := super().find(name)) is None:
            self._missed.add(heading(name))
        return index

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """The file, piece by piece."""
        for piece in self._file.pieces():
            yield Block(partial(self._parse, piece, wanted), piece.reached)

    def _parse(self, piece: Lines, wanted: Sequence[int]) -> Chunk:
        rows, numbers = self._rows(piece)
        for key in set(chain.from_iterable(rows)).difference(self._names):
            if heading(key) in self._missed:
                line = next(line for row, line in zip(rows, numbers, strict=True) if key in row)
                raise InputError(
                    f"{self.origin.at(line)}: the key {key!r} first appears here. Give it on "
                    "every line."
                )
        return self._chunk(rows, numbers, wanted)

    def _rows(self, piece: Lines) -> tuple[list[_Record], list[int]]:
        rows, numbers = [], []
        for line, text in enumerate(piece.data.splitlines(), piece.first):
            if line > self._skipped and text.strip():
                try:
                    rows.append(_JSON.decode(text.decode()))
                except (json.JSONDecodeError, RecursionError) as error:
                    cure = "Give one whole object a line."
                    raise _invalid(f"{self._file.name}, line {line}", error, cure) from None
                numbers.append(line)
                if not isinstance(rows[-1], dict):
                    raise InputError(
                        f"{self._file.name}, line {line} is not a JSON object. Give one a line."
                    )
        return rows, numbers


class JsonList(_Records):
    """A list of objects, which begins `start` characters into the file. Every key is a column."""

    def __init__(self, file: TextFile, start: int) -> None:
        self._file, self._start = file, start
        keys: dict[str, None] = {}
        first: list[_Record] = []
        for rows, before, _ in self._batches(_KEYS_ONLY):
            file.reading.check_rows(before + len(rows), file.name)
            keys.update(dict.fromkeys(chain.from_iterable(rows)))
            first = first or rows
            if len(keys) > file.reading.limits.columns:
                break
        super().__init__(file, "row", keys, first)

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """The file, piece by piece."""
        for rows, before, reached in self._batches(_JSON):
            numbers = range(before + 1, before + len(rows) + 1)
            yield Block(partial(self._chunk, rows, numbers, wanted), reached)

    def _batches(self, decoder: json.JSONDecoder) -> Iterator[tuple[list[_Record], int, int]]:
        """Some objects, how many came before them, and how far into the file they reach."""
        name, most = self._file.name, self._file.reading.limits.line_bytes
        text, skip, done = "", self._start + 1, 0
        for piece in self._file.pieces(at_commas=True):
            fresh = piece.data.decode()
            text, skip = text + fresh[skip:], max(skip - len(fresh), 0)
            rows, text = _leading_values(text, decoder)
            if not all(type(row) is dict for row in rows):
                row = done + 1 + next(i for i, row in enumerate(rows) if type(row) is not dict)
                raise InputError(f"{name}, row {row} is not a JSON object. Give each row as one.")
            yield rows, done, piece.reached
            done += len(rows)
            if len(text) > most:
                break
        if text.strip() == "]":
            return
        try:
            decoder.decode(f"[{text}")
            raise json.JSONDecodeError("Expecting value", text, 0)
        except (json.JSONDecodeError, RecursionError) as error:
            runs_on = "Unterminated" in str(error) or getattr(error, "pos", 0) > most
            if runs_on and len(text) > most:
                raise LimitError(
                    f"{name}, row {done + 1} is longer than the limit of {most:,} bytes. Shorten "
                    "it, or raise the limit `line_bytes`."
                ) from None
            raise _invalid(f"{name}, row {done + 1}", error, "Give one list of objects.") from None


def _leading_values(text: str, decoder: json.JSONDecoder) -> tuple[list[Any], str]:
    """The whole values that begin the rest of a list, and the text after them and their commas."""
    rows, at = [], 0
    with suppress(json.JSONDecodeError, RecursionError):
        if cut := text.rfind("},") + 1:  # It parses only if an object of the list ends there.
            rows, at = decoder.decode(f"[{text[:cut]}]"), cut + 1
    with suppress(json.JSONDecodeError, RecursionError):
        while True:
            value, end = decoder.raw_decode(text, _after_space(text, at))
            end = _after_space(text, end)
            if not text.startswith((",", "]"), end):
                break
            rows.append(value)
            at = end + (text[end] == ",")
    return rows, text[at:]


def _after_space(text: str, at: int) -> int:
    return found.end() if (found := _SPACE.match(text, at)) else at


def _invalid(place: str, error: Exception, cure: str) -> InputError:
    problem = getattr(error, "msg", "it is nested too deeply")
    return InputError(f"{place} is not valid JSON: {problem}. {cure}")


def _inner_paths(record: _Record, *above: str) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if isinstance(value, dict) and len(above) < _DEEPEST:
            yield from _inner_paths(value, *above, key)
        elif above:
            yield (*above, key)


def _values(rows: list[Any], path: Sequence[str]) -> list[Any]:
    for key in path:
        rows = [row.get(key) if isinstance(row, dict) else None for row in rows]
    return rows
