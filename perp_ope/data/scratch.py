"""Room for more than fits in memory, and threads to work through it."""

import os
import pickle
import shutil
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

T = TypeVar("T")
U = TypeVar("U")

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
THREADS = min(_CORES or 1, 8)


class Scratch:
    """A budget of bytes in memory, and a private folder that is made when first needed."""

    def __init__(self, budget: int = 0) -> None:
        self.free = budget
        self._folder: Path | None = None
        self._names = count()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def new_path(self) -> Path:
        """A name that nothing has yet."""
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix="perp-ope-"))
        return self._folder / str(next(self._names))


class Kept(Generic[T]):
    """A value of `size` bytes, in memory while the budget lasts and else on disk."""

    def __init__(self, value: T, size: int, scratch: Scratch) -> None:
        self._scratch, self._size = scratch, size
        self._held = [value] if size <= scratch.free else []
        if self._held:
            scratch.free -= size
        else:
            self._path = scratch.new_path()
            try:
                with self._path.open("wb") as file:
                    Packer(file, protocol=5).dump(value)
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"Rows could not be kept in {self._path.parent}: {error.strerror}. Raise "
                    f"the memory limit, or point TMPDIR at a disk with more room.",
                ) from None

    def get(self) -> T:
        """The value."""
        if self._held:
            return self._held[0]
        with self._path.open("rb") as file:
            value: T = pickle.load(file)
        return value

    def take(self) -> T:
        """The value, for the last time."""
        value = self.get()
        if self._held:
            self._held.clear()
            self._scratch.free += self._size
        else:
            self._path.unlink()
        return value


def in_threads(work: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """`map`, a few items ahead and in order. A single item starts no thread."""
    items = iter(items)
    first = list(islice(items, 2))
    if len(first) < 2 or THREADS == 1:
        yield from map(work, chain(first, items))
        return
    with ThreadPoolExecutor(THREADS) as pool:
        running: deque[Future[U]] = deque(pool.submit(work, item) for item in first)
        first.clear()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


class Packer(pickle.Pickler):
    """What it writes is read back, with its original types, by `pickle.load`."""

    def reducer_override(self, value: Any) -> Any:
        """Narrow numbers, and store a run of one text once."""
        if isinstance(value, pa.Array) and not value.null_count:
            if pa.types.is_string(value.type):
                return _expanded, (pc.run_end_encode(value),)
            if pa.types.is_signed_integer(value.type) or pa.types.is_float64(value.type):
                return _in_arrow, (value.to_numpy(),)
        if isinstance(value, np.ndarray) and value.size and value.dtype.kind in "if":
            low, high = value.min().item(), value.max().item()
            if high - low < 2**32 and (value.dtype.kind == "i" or _are_whole(value, low, high)):
                narrow = (value - value.dtype.type(low)).astype(np.min_scalar_type(int(high - low)))
                return _widened, (narrow, value.dtype.type(low))
        return NotImplemented


def _are_whole(values: NDArray[Any], low: float, high: float) -> bool:
    return max(-low, high) < 2**32 and bool((values == np.floor(values)).all())


def _widened(narrow: NDArray[Any], low: np.generic) -> NDArray[Any]:
    values = narrow.astype(low.dtype)
    values += low
    return values


def _in_arrow(values: NDArray[Any]) -> pa.Array:
    return pa.array(values)


def _expanded(runs: pa.RunEndEncodedArray) -> pa.Array:
    return pc.run_end_decode(runs)
