"""Refusing a compressed file that would swell beyond the limits, before any reader opens it."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from perp_ope import InputError, LimitError
from perp_ope.hosting import packed
from perp_service.errors import TooLargeError
from perp_service.settings import Settings

_BLOCK = 2**20
_DAMAGE = (*packed.DAMAGE, ValueError, RuntimeError, pa.ArrowException)
_BOUNDED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
"""With any other method, `zipfile` expands all that it reads at once."""
_ORDINARY_TEXT = 256
"""A value of up to this many bytes may be repeated on every row."""
_ALWAYS_ALLOWED = 32 * 2**20
"""The ratio is not held against a file that is small even when expanded."""
_CELL_BYTES = 32
"""What the workbook reader allocates for each cell of a sheet's bounding rectangle."""
_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)([0-9]{1,10})["']""")
_SHARED_USE = re.compile(rb"""\st\s*=\s*["']s["'][^<>]*>\s*<(?:\w+:)?v>\s*([0-9]{1,10})""")
_SHARED_END = re.compile(rb"</(?:\w+:)?si>|<(?:\w+:)?si/>")


@dataclass(frozen=True)
class _Allowance:
    name: str
    settings: Settings

    def check(self, expanded: int, size: int) -> None:
        most, ratio = self.settings.max_expanded_bytes, self.settings.max_compression_ratio
        if expanded > most:
            raise TooLargeError(
                f"{self.name} expands to more than {most:,} bytes. Split it, send its counts, or "
                "raise PERP_OPE_MAX_EXPANDED_BYTES."
            )
        if expanded > max(_ALWAYS_ALLOWED, ratio * size):
            raise TooLargeError(
                f"{self.name} expands to more than {ratio:,} times its size. Send it as plain "
                "CSV, or raise PERP_OPE_MAX_COMPRESSION_RATIO."
            )

    def check_workbook(self, needed: int) -> None:
        if needed > self.settings.max_workbook_bytes:
            raise TooLargeError(
                f"{self.name} would take more than {self.settings.max_workbook_bytes:,} bytes to "
                "open. Save the sheet as CSV, or raise PERP_OPE_MAX_WORKBOOK_BYTES."
            )


def inspect(file: IO[bytes], name: str, settings: Settings) -> None:
    """Check a file by its content, whatever it is called. Plain text passes at once.

    So do the forms whose expansion only their readers know, such as Stata's, SPSS's, SAS's and
    Arrow's. Like every file, they are read only in a job process, whose caps bound them.
    """
    size = file.seek(0, 2)
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    allowance = _Allowance(name, settings)
    if size == 0:
        raise InputError(f"{name} is empty. Send a table with a header and rows.")
    try:
        if start.startswith(packed.ZIP):
            _zip(file, size, allowance)
        elif packed.is_packed(start):
            _text(packed.unpacked(file, start), file, allowance)
        elif start.startswith(b"PAR1"):
            _parquet(file, size, allowance)
        elif start.startswith(b"\xd0\xcf\x11\xe0"):
            raise _unchecked(name)
    except (InputError, MemoryError):
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} is damaged or incomplete. Save it again.") from error


def is_container(file: IO[bytes]) -> bool:
    """Whether `inspect` has work to do on a file."""
    file.seek(0)
    start = file.read(8)
    return packed.is_packed(start) or start.startswith(b"PAR1")


def _unchecked(name: str) -> InputError:
    return InputError(
        f"{name} is in a form that the service does not take, such as xls, xlsb, ods or a zip "
        "that is not deflated. Send CSV, JSON Lines, gzip, Parquet or xlsx."
    )


def _zip(file: IO[bytes], size: int, allowance: _Allowance) -> None:
    with zipfile.ZipFile(file) as archive:
        if any(member.compress_type not in _BOUNDED for member in archive.infolist()):
            raise _unchecked(allowance.name)
        if packed.is_zip_of_one(file):
            _text(packed.unpacked(file, packed.ZIP), file, allowance)
        else:
            _workbook(archive, size, allowance)


def _text(stream: IO[bytes], file: IO[bytes], allowance: _Allowance) -> None:
    """Unpack `file` as the reader will, so that every form that it knows is measured."""
    expanded = 0
    with stream:
        while block := stream.read(_BLOCK):
            if expanded == 0 and (packed.is_packed(block) or block.startswith(b"PAR1")):
                raise InputError(f"{allowance.name} is compressed twice. Send the inner file.")
            expanded += len(block)
            allowance.check(expanded, file.tell())


def _parquet(file: IO[bytes], size: int, allowance: _Allowance) -> None:
    try:
        footer = pq.read_metadata(file)
    except pa.ArrowNotImplementedError:
        return  # It has a type that only the reader knows, which leaves it to the job's caps.
    groups = [footer.row_group(index) for index in range(footer.num_row_groups)]
    rows = max(footer.num_rows, sum(group.num_rows for group in groups))
    most = allowance.settings.limits.rows
    if most is not None and rows > most:
        raise LimitError(
            f"{allowance.name} has {rows:,} rows, and the limit is {most:,}. Send its counts, or "
            "raise PERP_OPE_MAX_ROWS."
        )
    # Run-length coding stores any number of equal values in a few bytes, so rows count too.
    allowance.check(max(rows, sum(group.total_byte_size for group in groups)), size)
    repeated = 0
    for extra in _long_texts(file, footer):
        repeated += extra
        allowance.check(repeated, size)


def _long_texts(file: IO[bytes], footer: Any) -> Iterator[int]:
    """A dictionary stores a long text once. Give the bytes that its copies add, batch by batch."""
    names = {i: c.path for i, c in enumerate(footer.schema) if c.physical_type == "BYTE_ARRAY"}
    coded = [*names.values()]
    parquet = pq.ParquetFile(file, metadata=footer, read_dictionary=coded, pre_buffer=False)
    plain = pq.ParquetFile(file, metadata=footer, pre_buffer=False)
    for group, (index, name) in product(range(footer.num_row_groups), names.items()):
        if any("DELTA" in how for how in footer.row_group(group).column(index).encodings):
            # These have no dictionary, but a text can be stored as a prefix of the one before.
            for batch in plain.iter_batches(1024, [group], [name], use_threads=False):
                yield max(0, batch.nbytes - _ORDINARY_TEXT * batch.num_rows)
            continue
        for batch in parquet.iter_batches(row_groups=[group], columns=[name], use_threads=False):
            texts = batch.column(0)
            if not pa.types.is_dictionary(texts.type):
                break
            extra = pc.binary_length(texts.dictionary).to_numpy().astype(int) - _ORDINARY_TEXT
            if extra.max(initial=0) <= 0:
                break  # The first batch comes with the whole of the group's dictionary.
            yield int(extra.clip(0)[texts.indices.drop_null().to_numpy()].sum())


def _workbook(archive: zipfile.ZipFile, size: int, allowance: _Allowance) -> None:
    """A workbook is opened whole. It can swell by deflation, by a far cell or by a shared text."""
    expanded, copied, cells, shared = 0, 0, 0, [0]
    members = archive.infolist()
    if any(m.filename.lower().endswith(("workbook.bin", "content.xml")) for m in members):
        raise _unchecked(allowance.name)
    allowance.check(sum(member.file_size for member in members), size)
    for member in sorted(members, key=lambda member: not _holds_shared_texts(member)):
        rows = columns = 0
        for block in _blocks(archive, member):
            expanded += len(block)
            allowance.check(expanded, size)
            if _holds_shared_texts(member):
                first, *others = map(len, _SHARED_END.split(block))
                shared[-1] += first
                shared += others
            elif places := _PLACE.findall(block):
                letters, digits = zip(*places, strict=True)
                columns = max(columns, *map(_column_number, set(letters)))
                rows = max(rows, *map(int, set(digits)))
                uses = map(int, _SHARED_USE.findall(block))
                copied += sum(shared[use] for use in uses if use < len(shared))
            allowance.check_workbook(max(expanded, copied + (cells + rows * columns) * _CELL_BYTES))
        cells += rows * columns


def _holds_shared_texts(member: zipfile.ZipInfo) -> bool:
    return "sharedstrings" in member.filename.lower()


def _blocks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """What a member really inflates to, whatever size it declares, cut after closing tags."""
    member.file_size = 2**62
    rest = b""
    with archive.open(member) as stream:
        while fresh := stream.read(_BLOCK):
            block = rest + fresh
            end = block.rfind(b"</", len(rest))
            block, rest = (block, b"") if end < 0 else (block[:end], block[end:])
            yield block
    yield rest


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper()[:8]:
        number = number * 26 + letter - ord("A") + 1
    return number
