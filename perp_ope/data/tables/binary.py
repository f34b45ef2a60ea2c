"""A file that is not text, and whose reader must be able to move about in it."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from perp_ope.data.tables.packed import DAMAGE, unpacked
from perp_ope.data.tables.table import Reading
from perp_ope.errors import InputError

_PIECE = 1 << 22


@dataclass(frozen=True)
class BinaryFile:
    """If it is `packed`, it is unpacked in memory each time that it is opened."""

    path: Path
    name: str
    reading: Reading
    packed: bool = False

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Its content. To run out of memory while that is read is to pass a limit."""
        try:
            with self.path.open("rb") as raw:
                yield self._unpacked(raw) if self.packed else raw
        except MemoryError:
            raise self.reading.too_large(self.name) from None

    def _unpacked(self, raw: io.BufferedReader) -> IO[bytes]:
        content = io.BytesIO()
        try:
            stream = unpacked(raw, raw.peek(8))
            while piece := stream.read(_PIECE):
                content.write(piece)
                # Its table needs at least as much again.
                self.reading.check_memory(2 * content.tell(), self.name, "Unpack it first")
        except DAMAGE as error:
            raise InputError(
                f"{self.name} cannot be read to its end: {error}. Copy or export it again."
            ) from None
        content.seek(0)
        return content
