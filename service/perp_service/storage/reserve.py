"""Room that is set aside beside a SQLite file, because even a deletion has to write first."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 64 * 2**20
_BLOCK = 2**16


def _size(disk: int) -> int:
    return min(_MOST_BYTES, disk // 8)


class Reserve:
    """A file of an eighth of the disk, and at most 64 MiB."""

    def __init__(self, database: Path) -> None:
        self._path = Path(f"{database.resolve()}-reserve")

    def release(self) -> None:
        """Give its room to the database."""
        self._path.unlink(missing_ok=True)

    def wants_care(self) -> bool:
        """Whether it is not whole, or the disk is nearly full."""
        with suppress(OSError):
            disk = shutil.disk_usage(self._path.parent)
            return min(disk.free, self._path.stat().st_size + _BLOCK) < _size(disk.total)
        return True

    def fill(self, *, sparing: bool) -> None:
        """Take the room back. If `sparing`, never more than half of what is free."""
        with suppress(OSError):
            disk = shutil.disk_usage(self._path.parent)
            file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
            try:
                size = os.fstat(file).st_size
                wanted = _size(disk.total) - size
                room = (disk.free - size) // 2 if sparing else disk.free - _BLOCK
                if (more := min(wanted, room)) < _BLOCK:
                    return
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file, size, more)
                else:
                    os.write(file, bytes(more))
            finally:
                os.close(file)
