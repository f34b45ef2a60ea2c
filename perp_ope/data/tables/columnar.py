"""Parquet, and Arrow's own files and streams (IPC, Feather). Only the wanted columns are read."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from perp_ope.data.tables.binary import BinaryFile
from perp_ope.data.tables.frames import whole
from perp_ope.data.tables.table import Block, Chunk, Origin, Table
from perp_ope.errors import InputError
from perp_ope.tuning import TUNING

_PARQUET = {
    "pre_buffer": False,
    "page_checksum_verification": True,
    "coerce_int96_timestamp_unit": "us",  # In nanoseconds, the year 9999 wraps round to 1816.
}
_Batches = Iterator[tuple[Sequence[pa.Array], float]]
"""The wanted columns of some rows, and the share of the file that has then been read."""


class _Columnar(Table):
    form: str

    def __init__(self, file: BinaryFile) -> None:
        self._file = file
        with self._open() as source:
            schema = self._schema(source)
        self._names = schema.names
        self._of_pandas = any(
            (field.metadata or {}).get(b"ARROW:extension:name", b"").startswith(b"pandas.")
            or getattr(field.type, "extension_name", "").startswith("pandas.")
            for field in schema
        )
        super().__init__(Origin(file.name), self._names, file.reading)

    @abstractmethod
    def _schema(self, source: Any) -> pa.Schema: ...

    @abstractmethod
    def _batches(self, source: Any, wanted: Sequence[int]) -> _Batches: ...

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        """Batches of only the wanted columns."""
        if self._of_pandas:
            import pandas as pd

            pa.array(pd.period_range("2000", periods=0))  # So pandas tells Arrow of its types.
        done = 0
        with self._open() as source:
            for columns, share in self._batches(source, wanted):
                for first in range(0, len(columns[0]), TUNING.block_rows):
                    parts = [whole(cells[first : first + TUNING.block_rows]) for cells in columns]
                    lines = np.arange(len(parts[0])) + done + 1
                    done += len(lines)
                    cells = dict(zip(wanted, parts, strict=True))
                    yield Block(partial(Chunk, self, cells, lines), int(self.size * share))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        name = self._file.name
        with self._file.open() as file:
            try:
                yield file if self._file.packed else str(self._file.path)
            except (MemoryError, pa.ArrowCapacityError):
                raise self._file.reading.too_large(name, "Save it as CSV") from None
            except pa.ArrowNotImplementedError as error:
                raise InputError(
                    f"{name} uses what Arrow cannot read: {error}. Cast such columns to text, or "
                    "leave them out."
                ) from None
            except (pa.ArrowException, OSError, UnicodeError):
                raise InputError(
                    f"{name} is a damaged or unfinished {self.form} file. Copy or export it again."
                ) from None


class Parquet(_Columnar):
    """A Parquet file."""

    form = "Parquet"
    _wide_integers = False
    """Whether Polars has written integers of 128 bits, which Arrow has no type for."""

    def _schema(self, source: Any) -> pa.Schema:
        try:
            file = self._reader(source)
        except pa.ArrowNotImplementedError:
            self._wide_integers = True
            file = self._reader(source)
        with file:
            self._file.reading.check_rows(file.metadata.num_rows, self._file.name)
            return file.schema_arrow

    def _batches(self, source: Any, wanted: Sequence[int]) -> _Batches:
        names, done = [self._names[column] for column in wanted], 0
        with self._reader(source) as file:
            for batch in file.iter_batches(TUNING.block_rows, columns=names):
                columns = [batch[name] for name in names]
                if self._wide_integers:
                    columns = list(map(_as_digits, columns))
                done += len(batch)
                yield columns, done / max(file.metadata.num_rows, 1)

    def _reader(self, source: Any) -> Any:
        from pyarrow.parquet import ParquetFile, read_metadata

        footer = None
        if self._wide_integers:
            with self._file.open() as file:
                footer = read_metadata(pa.BufferReader(_without_arrow_types(file)))
        return ParquetFile(source, metadata=footer, **_PARQUET)


class ArrowFile(_Columnar):
    """Arrow's file format, which is also the second version of Feather's."""

    form = "Arrow"

    def _schema(self, source: Any) -> pa.Schema:
        return pa.ipc.open_file(source).schema

    def _batches(self, source: Any, wanted: Sequence[int]) -> _Batches:
        fields = sorted(set(wanted))
        file = pa.ipc.open_file(source, options=pa.ipc.IpcReadOptions(included_fields=fields))
        for index in range(file.num_record_batches):
            batch = _checked(file.get_batch(index), self._file)
            yield [batch[fields.index(c)] for c in wanted], (index + 1) / file.num_record_batches


class ArrowStream(_Columnar):
    """Arrow's streaming format."""

    form = "Arrow"

    def _schema(self, source: Any) -> pa.Schema:
        return pa.ipc.open_stream(source).schema

    def _batches(self, source: Any, wanted: Sequence[int]) -> _Batches:
        fields = sorted(set(wanted))
        if not isinstance(source, str):
            source.seek(0)
        for batch in pa.ipc.open_stream(
            source, options=pa.ipc.IpcReadOptions(included_fields=fields)
        ):
            _checked(batch, self._file)
            yield [batch[fields.index(column)] for column in wanted], 0.0


def _checked(batch: pa.RecordBatch, file: BinaryFile) -> pa.RecordBatch:
    """Arrow takes its own format on trust, and would read past the end of a damaged buffer."""
    file.reading.check_memory(batch.get_total_buffer_size(), file.name)
    batch.validate(full=True)
    return batch


def _without_arrow_types(file: IO[bytes]) -> bytes:
    """A Parquet file's footer, in which the Arrow schema that it carries is hidden."""
    file.seek(-8, 2)
    file.seek(-8 - int.from_bytes(file.read(4), "little"), 2)
    return b"PAR1" + file.read().replace(b"ARROW:schema", b"ARROW:unused")


def _as_digits(cells: pa.Array) -> pa.Array:
    if cells.type != pa.binary(16):
        return cells
    numbers = (v and str(int.from_bytes(v, "little", signed=True)) for v in cells.to_pylist())
    return pa.array(numbers, pa.string())
