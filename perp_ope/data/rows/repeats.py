"""The same data given twice, which would pass for twice the evidence."""

import hashlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from perp_ope.data.sources import NamedFile
from perp_ope.errors import InputError


def same_parts(one: Sequence[tuple[str, Any]], other: Sequence[tuple[str, Any]]) -> bool:
    """Whether two logs are the very same files or objects."""
    return [_identity(part) for _, part in one] == [_identity(part) for _, part in other]


def check_given_once(parts: Sequence[tuple[str, Any]]) -> None:
    """Refuse the same file, or the same object, under any two names."""
    _refuse((name, _identity(part)) for name, part in parts)


def check_no_copies(parts: Sequence[tuple[str, Any]]) -> None:
    """Refuse two files with the same bytes, in folders that add the same columns."""
    by_size = defaultdict(list)
    for name, part in parts:
        if isinstance(part, NamedFile):
            by_size[part.path.stat().st_size, str(part.partition or {})].append((name, part))
    for files in by_size.values():
        if len(files) > 1:
            _refuse((name, _digest(file)) for name, file in files)


def _refuse(keyed: Iterable[tuple[str, Hashable]]) -> None:
    seen: dict[Hashable, str] = {}
    for name, key in keyed:
        if key in seen:
            raise InputError(
                f"The same data is given twice, as {seen[key]} and as {name}, so its rows would "
                "count twice. Give it once."
            )
        seen[key] = name


def _identity(part: Any) -> Hashable:
    if isinstance(part, NamedFile):
        return part.path.resolve()
    return part if isinstance(part, str) else id(part)


def _digest(file: NamedFile) -> bytes:
    with file.path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").digest()
