"""The files of Stata, SPSS and SAS, through ReadStat, and the value labels that they carry."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, time
from typing import Any

import numpy as np
import pyarrow as pa

from perp_ope.core.labels import label
from perp_ope.data.tables.binary import BinaryFile
from perp_ope.data.tables.cells import TRUTH, VALUE_LABELS
from perp_ope.data.tables.frames import Frame
from perp_ope.data.tables.table import Block, Origin, Table
from perp_ope.errors import InputError, mention

_CELL_BYTES = 48
"""What a cell takes on its way through Python, apart from its text."""
_FIRST_ROWS = 1000


class Statistical(Table):
    """A data set of `program`, which pyreadstat's function `reader` reads."""

    def __init__(self, file: BinaryFile, program: str, reader: str) -> None:
        self._file, self._program, self._reader = file, program, reader
        if reader == "read_xport":  # It counts no rows, but is made of whole records of 80 bytes.
            with file.open() as content:
                if content.seek(0, 2) % 80:
                    raise InputError(f"{file.name} is an unfinished file of SAS. Copy it again.")
        _, about = self._read(metadataonly=True)
        self._names, self._rows = about.column_names, about.number_rows
        self._kinds = [about.readstat_variable_types[name] for name in self._names]
        super().__init__(Origin(file.name), self._names, file.reading)
        self.reading.check_rows(self._rows or 0, file.name)
        self._words = {
            column: name_codes(self, column, about.variable_value_labels.get(name, {}))
            for column, name in enumerate(self._names)
        }

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """The wanted columns, which are loaded whole."""
        names = [self._names[column] for column in wanted]
        first, _ = self._read(usecols=names, row_limit=_FIRST_ROWS)
        texts = sum(len(v) for cells in first.values() for v in cells if isinstance(v, str))
        row_bytes = _CELL_BYTES * len(names) + 2 * texts / max(len(first[names[0]]), 1)
        self.reading.check_memory((self._rows or 0) * row_bytes, self.origin.name)
        # Some forms do not say how many rows they have.
        most = int(self.reading.memory // row_bytes) + 1
        loaded = first
        if len(first[names[0]]) == _FIRST_ROWS:
            loaded, _ = self._read(usecols=names, row_limit=min(most, 2**31 - 1))
        if (rows := len(loaded[names[0]])) >= most:
            raise self.reading.too_large(self.origin.name)
        cells = {column: self._array(loaded[self._names[column]], column) for column in wanted}
        frame = Frame(self.origin, self.columns, self.reading, cells.get, np.arange(rows) + 1)
        frame.size, frame.conventions = self.size, self.conventions
        return frame.blocks(wanted)

    def _array(self, values: list[Any], column: int) -> pa.Array:
        if words := self._words[column]:
            return as_words(values, words)
        is_time = isinstance(next((v for v in values if v is not None), None), date | time)
        kind = pa.float32() if self._kinds[column] == "float" and not is_time else None
        return pa.array(values, kind, from_pandas=True)

    def _read(self, **options: Any) -> tuple[dict[str, list[Any]], Any]:
        """One option serves every file, so `encoding` is for those that fail under their own."""
        import pyreadstat

        read, stated = getattr(pyreadstat, self._reader), self._file.reading.dialect.use("encoding")
        failures = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError)
        for encoding in [{}, {"encoding": stated}] if stated else [{}]:
            with self._file.open() as file:
                try:
                    source = file if self._file.packed else str(self._file.path)
                    found: tuple[Any, Any] = read(
                        source, output_format="dict", **options, **encoding
                    )
                    return found
                except failures as error:
                    cause = str(error).rstrip(".")
        raise InputError(
            f"{self._file.name} cannot be read as a file of {self._program}: {cause}. Save it "
            f"again, or if its text is at fault, name its {mention('encoding')}."
        )


def name_codes(table: Table, column: int, names: Mapping[Any, Any]) -> dict[str, str]:
    """Have a column's value labels serve as its labels, while its codes stay its numbers.

    Labels that all say yes or no are returned instead, to replace the codes: where 1 is "Yes" and
    2 is "No", a reward of 2 would be the wrong way round.
    """
    named = {label(code): text for code, name in names.items() if (text := label(name))}
    named.pop("", None)
    if {TRUTH.get(text.lower()) for text in named.values()} == {0, 1} and any(
        str(TRUTH[text.lower()]) != code for code, text in named.items()
    ):
        return named
    times = Counter(named.values())
    table.conventions[VALUE_LABELS, column] = {
        code: text if times[text] == 1 else f"{text} ({code})" for code, text in named.items()
    }
    return {}


def as_words(codes: Sequence[Any], words: Mapping[str, str]) -> pa.Array:
    """Each code's word."""
    return pa.array([words.get(text, text) for text in map(label, codes)], pa.string())
