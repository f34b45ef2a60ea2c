"""A file's bytes, unpacked and turned into UTF-8 in pieces that end with a line."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from perp_ope.data.tables.packed import DAMAGE, unpacked
from perp_ope.data.tables.table import Reading, shown
from perp_ope.errors import InputError, LimitError, mention
from perp_ope.notices import Notice
from perp_ope.tuning import TUNING

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western words have an accent here and there. Runs of high bytes are another script.
_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[\xc2-\xc5][\x80-\x9f\xa1-\xba]")


@dataclass(frozen=True)
class Lines:
    """Whole lines in UTF-8, the first one's number, and how far into the file they reach."""

    data: bytes
    first: int
    count: int
    reached: int


class TextFile:
    """Text in any encoding, packed or not. It can be read many times."""

    def __init__(self, path: Path, name: str, reading: Reading) -> None:
        self.path, self.name, self.reading = path, name, reading
        self.notices: list[Notice] = []
        self._stated = reading.dialect.use("encoding")
        self._is_utf8 = False
        """Whether a character beyond ASCII has been seen as UTF-8."""

    def pieces(self, size: int | None = None, *, at_commas: bool = False) -> Iterator[Lines]:
        """All the text, about `size` bytes at a time. With `at_commas`, lines may be endless."""
        line, rest, limit = 1, b"", self.reading.limits.line_bytes
        with self._open() as (raw, stream):
            data = stream.read(size or TUNING.block_bytes)
            encoding = self._encoding(data)
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            while data:
                following = stream.read(size or TUNING.block_bytes)
                if decoder:
                    data = self._transcode(decoder, data, line, final=not following)
                data = rest + data if line > 1 else (rest + data).removeprefix(codecs.BOM_UTF8)
                end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
                if at_commas:
                    end = max(end, data.rfind(b",") + 1)
                self._check_lengths(data[end:] if at_commas else data, line, limit)
                data, rest = (data[:end], data[end:]) if following else (_ended(data), b"")
                if data:
                    count = count_lines(data)
                    yield Lines(self._as_utf8(data, line), line, count, raw.tell())
                    line += count
                data = following

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        try:
            with self.path.open("rb") as raw:
                yield raw, unpacked(raw, raw.peek(8))
        except DAMAGE as error:
            cause = getattr(error, "strerror", "") or error
            raise InputError(
                f"{self.name} cannot be read to its end: {cause}. Copy or export it again."
            ) from None

    def _encoding(self, start: bytes) -> str | None:
        """The encoding to convert from. A byte-order mark overrules the option."""
        if start.startswith(codecs.BOM_UTF8):
            self._is_utf8 = True
            return None
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        even, odd = start[0:200:2], start[1:200:2]
        for encoding, zeros, others in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
            if zeros.count(0) > len(zeros) / 3 and others.count(0) < len(others) / 10:
                return encoding
        return None

    def _transcode(
        self, decoder: codecs.IncrementalDecoder, data: bytes, line: int, *, final: bool
    ) -> bytes:
        try:
            self._is_utf8 = True
            return decoder.decode(data, final).encode()
        except UnicodeError:
            raise InputError(
                f"{self.name}, at or after line {line}: its UTF-16 or UTF-32 text is damaged. "
                "Export it again."
            ) from None

    def _as_utf8(self, data: bytes, line: int) -> bytes:
        if (zero := data.find(b"\0")) >= 0:
            raise InputError(
                f"{self.name}, line {line + count_lines(data[:zero])}: there is a NUL byte, so "
                "this is not text. Give CSV, JSON Lines, Parquet, Arrow, xlsx, or a file of "
                "Stata, SPSS, SAS or R."
            )
        if data.isascii():
            return data
        stated = self._stated
        try:
            # One option serves every file, and text that is valid UTF-8 is hardly ever not.
            if not self.notices:
                data.decode()
                self._is_utf8 = True
                return data
            at = 0
        except UnicodeDecodeError as error:
            at = error.start
        try:
            if stated and not self._is_utf8:
                return data.decode(stated).encode()
        except UnicodeError as error:
            at = getattr(error, "start", at)
        place = f"{self.name}, line {line + count_lines(data[:at])}"
        before = re.split(rb"[\r\n]", data[max(at - 15, 0) : at])[-1]
        sample = before + data[at : at + 15].splitlines()[0]
        if stated or self._is_utf8 or not data[:at].isascii() or _NOT_WESTERN.search(data):
            raise InputError(
                f"{place}: the text {shown(sample.decode(errors='replace'))} is not "
                f"{'UTF-8' if self._is_utf8 or not stated else stated}. Name the file's code page, "
                f"as in {mention('encoding', 'cp1251')}, or save all of it as UTF-8."
            )
        if not self.notices:
            self.notices.append(
                Notice(
                    "encoding_assumed",
                    f"{place} is not UTF-8, and the file was read as Windows-1252: "
                    f"{sample.decode('cp1252')!r}. If that looks wrong, give its "
                    f"{mention('encoding')}.",
                )
            )
        return data.decode("cp1252").encode()

    def _check_lengths(self, data: bytes, line: int, limit: int) -> None:
        start = 0
        while len(data) - start > limit:
            window = start, start + limit + 1
            end = max(data.rfind(b"\n", *window), data.rfind(b"\r", *window))
            if end < 0:
                raise LimitError(
                    f"{self.name}, line {line + count_lines(data[:start])} is longer than the "
                    f"limit of {limit:,} bytes. Put one row on each line, or raise the limit "
                    "`line_bytes`."
                )
            start = end + 1


def count_lines(data: bytes) -> int:
    """How many line ends of any kind there are."""
    octets = np.frombuffer(data, np.uint8)
    ends = octets == ord("\n")
    if b"\r" in data:
        ends |= (octets == ord("\r")) & ~np.append(ends[1:], False)
    return int(np.count_nonzero(ends))


def _ended(data: bytes) -> bytes:
    """The last lines, without the end-of-file mark of DOS and with a line end."""
    data = data.removesuffix(b"\x1a")
    return data if not data or data.endswith((b"\n", b"\r")) else data + b"\n"
