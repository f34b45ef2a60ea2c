"""What a caller can say about how logs are to be read."""

import codecs
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral
from typing import Any

from perp_ope.data.labels import label
from perp_ope.errors import InputError, LimitError
from perp_ope.limits import Limits

LARGEST = 1e100
"""The largest number that is read. Squares and their sums must stay finite."""
_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}
_LEAST_MEMORY = 100_000_000


def _choose(name: str, value: str | None, allowed: Sequence[str | None]) -> None:
    if value not in allowed:
        choices = " or ".join(repr(choice) for choice in allowed if choice)
        raise InputError(f"{name} is {value!r}. Give {choices}.")


@dataclass(frozen=True)
class Spelling:
    """How files are written. Whatever is `None` is told from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"The encoding {self.encoding!r} is unknown. Give one such as utf-8 or cp1252."
                ) from None
        if self.delimiter is not None:
            mark = _DELIMITERS.get(self.delimiter, self.delimiter)
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
                raise InputError(f"The delimiter is {mark!r}. Give one mark such as ';', or 'tab'.")
            object.__setattr__(self, "delimiter", mark)
        _choose("decimal", self.decimal, (None, ".", ","))
        _choose("date_order", self.date_order, (None, "dmy", "mdy", "ymd"))


@dataclass(frozen=True)
class Columns:
    """The column that plays each role. `None` is the default name, and `""` is no column."""

    state: tuple[str, ...] | None = None
    episode: str | None = None
    step: str | None = None
    action: str | None = None
    reward: str | None = None
    propensity: str | None = None
    done: str | None = None
    cluster: str | None = None


@dataclass(frozen=True)
class ReadOptions:
    """All that bears on reading logs. Build it with `of`, which checks it."""

    columns: Columns = Columns()
    bin: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    arm: tuple[str, str] | None = None
    horizon: int | None = None
    reward_range: tuple[float, float] | None = None
    return_range: tuple[float, float] | None = None
    spelling: Spelling = Spelling()
    limits: Limits = Limits()
    memory_limit: int = 2_000_000_000
    """In bytes."""
    engine: str = "duckdb"
    progress: bool = False

    @classmethod
    def of(
        cls,
        *,
        episode: str | None = None,
        step: str | None = None,
        state: str | Sequence[str] | None = None,
        action: str | None = None,
        reward: str | None = None,
        propensity: str | None = None,
        done: str | None = None,
        cluster: str | None = None,
        bin: Mapping[str, Sequence[float]] | str | Sequence[str] | None = None,
        arm: str | tuple[str, str] | Mapping[str, str] | None = None,
        horizon: int | None = None,
        reward_range: tuple[float, float] | None = None,
        return_range: tuple[float, float] | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
        sheet: str | None = None,
        engine: str = "duckdb",
        memory_limit: str | None = None,
        limits: Limits = Limits(),
        progress: bool = False,
    ) -> "ReadOptions":
        """From the options as the library, the command line and the service name them."""
        _choose("engine", engine, ("duckdb", "spark"))
        states = None if state is None else tuple(filter(None, map(label, _several(state))))
        roles = episode, step, action, reward, propensity, done, cluster
        names = [None if name is None else label(name) for name in roles]
        return cls(
            Columns(states, *names),
            _bins(bin),
            None if arm is None else _arm(arm),
            None if horizon is None else _horizon(horizon, limits),
            _range("reward_range", reward_range),
            _range("return_range", return_range),
            Spelling(encoding, delimiter, decimal, date_order, sheet),
            limits,
            cls.memory_limit if memory_limit is None else _size(memory_limit),
            engine,
            progress,
        )


def _several(given: object) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _numbers(given: object) -> tuple[float, ...]:
    """The finite numbers given, or none if any is something else."""
    try:
        values = tuple(map(float, given.split(",") if isinstance(given, str) else _several(given)))
    except (TypeError, ValueError, OverflowError):
        return ()
    return values if all(abs(value) <= LARGEST for value in values) else ()


def _bins(given: object) -> dict[str, tuple[float, ...]]:
    if given is None:
        return {}
    texts = (str(text).rpartition("=")[::2] for text in _several(given))
    bins = {}
    for column, stated in given.items() if isinstance(given, Mapping) else texts:
        # The outer bins are always open, so the infinite edges of `pandas.cut` add nothing.
        given_edges = stated.split(",") if isinstance(stated, str) else _several(stated)
        edges = _numbers([edge for edge in given_edges if str(edge).strip(" +-") != "inf"])
        if not column or not edges or any(low >= high for low, high in pairwise(edges)):
            raise InputError(
                f"The bins {column}={stated} cannot be read. Give a column and finite edges that "
                "rise, as in --bin price=10,50,100."
            )
        if label(column) in bins:
            raise InputError(f"The column {column!r} is binned twice. Give all its edges at once.")
        bins[label(column)] = edges
    return bins


def _arm(given: object) -> tuple[str, str]:
    if isinstance(given, Mapping):
        parts = [part for pair in given.items() for part in pair]
    else:
        parts = given.split("=", 1) if isinstance(given, str) else _several(given)
    if len(parts) != 2 or not all(map(label, parts)):
        raise InputError(
            f"The arm is {given!r}. Give the one column and value that mark the reference's rows, "
            "as in --arm group=control."
        )
    return label(parts[0]), label(parts[1])


def _horizon(given: object, limits: Limits) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < 1:
        raise InputError(f"The horizon is {given!r}. Give a whole number of steps from 1 up.")
    if int(given) > limits.horizon:
        raise LimitError(
            f"The horizon is {given}, and the limit is {limits.horizon:,} steps. Give a shorter "
            "one, or raise the limit `horizon`."
        )
    return int(given)


def _range(name: str, given: object) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = _numbers(given)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(
            f"{name} is {given!r}. Give two finite numbers within ±{LARGEST:g}, the lower first."
        )
    return ends[0], ends[1]


def _size(given: str) -> int:
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) *(?:([kmgt])(i?))?b?", str(given).strip().lower())
    size = 0
    if found:
        size = int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))
    if size < _LEAST_MEMORY:
        raise InputError(f"The memory limit is {given!r}. Give 100MB or more, such as '2GB'.")
    return size
