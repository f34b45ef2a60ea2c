"""Compressed files, known by their first bytes."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import pyarrow as pa

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
"""What reading a damaged one raises."""
ZIP = b"PK\x03\x04"


def is_packed(start: bytes) -> bool:
    """Whether a file that begins so is compressed."""
    return any(re.match(mark, start) for mark in _UNPACK)


def unpacked(raw: IO[bytes], start: bytes) -> IO[bytes]:
    """The content of a file that begins with `start`, compressed or not."""
    unpack = next((how for mark, how in _UNPACK.items() if re.match(mark, start)), None)
    return unpack(raw) if unpack else raw


def is_zip_of_one(file: Path | IO[bytes]) -> bool:
    """Whether this is a zip archive of a single file, which a workbook never is."""
    try:
        with zipfile.ZipFile(file) as archive:
            return len(_members(archive)) == 1
    except (*DAMAGE, ValueError, NotImplementedError):
        return False


def _members(archive: zipfile.ZipFile) -> list[str]:
    """The files, without those that macOS adds."""
    names = archive.namelist()
    return [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]


def _unzip(raw: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(raw)
    try:
        return archive.open(_members(archive)[0])
    except (RuntimeError, ValueError):
        raise zipfile.BadZipFile("it has a password, or an unknown compression") from None


def _unzstd(raw: IO[bytes]) -> Any:
    # Arrow closes the file that it is given, so it is given only the means to read.
    lent = SimpleNamespace(read=raw.read, closed=False, close=lambda: None)
    return pa.CompressedInputStream(pa.PythonFile(lent, mode="r"), "zstd")


_UNPACK: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
    re.escape(b"\x28\xb5\x2f\xfd"): _unzstd,
    ZIP: _unzip,
}
