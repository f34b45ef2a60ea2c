"""The options that say how logs are to be read."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from perp_ope.errors import InputError, LimitError, mention
from perp_ope.limits import Limits
from perp_ope.notices import Notice
from perp_ope.options.declaring import OptionGroup, option
from perp_ope.validation import finite, is_scalar, refusal, several

LOGS = "evaluate counts plan rehearse"
"""The commands that read logs."""
_ROWS = "evaluate plan rehearse"
"""Those that can use what counts cannot hold."""
_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}
_FILES_FOR = {
    "encoding": "a file of text, or of a statistics program",
    "delimiter": "a file of delimited text",
    "sheet": "a workbook or an R file",
}
_LEAST_MEMORY = 100_000_000
_MAKE = f"A column that the log lacks can be made with {mention('column')}"


def _label(name: str, value: object) -> str:
    from perp_ope.core.labels import label  # It loads NumPy, which `--help` does without.

    if isinstance(value, Iterable) and not is_scalar(value):
        raise refusal(name, value, f"the name of one column. {_MAKE}")
    return label(value)


def column_names(name: str, given: Any) -> tuple[str, ...]:
    """One name or several. A column's values are told from names by their repeats or fractions."""
    parts = several(given)
    are_values = len({*map(str, parts)}) < len(parts) or any(type(p) is float for p in parts)
    if are_values and getattr(given, "ndim", 0) == 1:
        raise refusal(name, given, f"the names of columns, and not their values. {_MAKE}")
    return tuple(filter(None, (_label(name, part) for part in parts)))


def distinct_columns(name: str, given: object) -> tuple[str, ...]:
    """As `column_names`, each once."""
    return tuple(dict.fromkeys(column_names(name, given)))


def _encoding(name: str, given: Any) -> Any:
    try:
        "a".encode(codecs.lookup(given).name)
    except (LookupError, TypeError, ValueError):
        raise refusal(name, given, "a known encoding, such as utf-8 or cp1252") from None
    return given


def _delimiter(name: str, given: Any) -> str:
    mark = _DELIMITERS.get(str(given), str(given))
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise refusal(name, given, "one mark such as ';', or 'tab'")
    return mark


def _bins(name: str, given: object) -> dict[str, tuple[float, ...]]:
    texts = (str(text).rpartition("=")[::2] for text in several(given))
    bins = {}
    for column, stated in given.items() if isinstance(given, Mapping) else texts:
        # The outer bins are always open, so the infinite edges of `pandas.cut` add nothing.
        given_edges = stated.split(",") if isinstance(stated, str) else several(stated)
        edges = finite([edge for edge in given_edges if str(edge).strip(" +-") != "inf"])
        if not column or not edges or any(low >= high for low, high in pairwise(edges)):
            raise InputError(
                f"The bins {f'{column}=' * bool(column)}{stated} cannot be read. Give a column and "
                f"finite edges that rise, as in {mention(name, 'price=10,50,100')}."
            )
        if (key := _label(name, column)) in bins:
            raise InputError(
                f"{mention(name)}: {column!r} is binned twice. Give all its edges at once."
            )
        bins[key] = edges
    return bins


def _arm(name: str, given: object) -> tuple[str, ...]:
    if isinstance(given, Mapping):
        parts = [part for pair in given.items() for part in pair]
    else:
        parts = given.split("=", 1) if isinstance(given, str) else several(given)
    if len(parts) != 2 or len(column_names(name, parts)) != 2:
        wanted = "the one column and value that mark the reference's rows, as in group=control"
        raise refusal(name, given, wanted)
    return column_names(name, parts)


def _size(name: str, given: object) -> int:
    found = re.fullmatch(r"(\d{1,30}(?:\.\d+)?) *(?:([kmgt])(i?))?b?", str(given).strip().lower())
    size = 0
    if found:
        size = int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))
    if size < _LEAST_MEMORY:
        raise refusal(name, given, "100MB or more, such as '2GB'")
    return size


def named_texts(name: str, given: object) -> dict[str, str]:
    """`NAME=TEXT`, a list of those, or a mapping."""
    texts = (str(text).partition("=")[::2] for text in several(given))
    found: dict[str, str] = {}
    for key, text in given.items() if isinstance(given, Mapping) else texts:
        if not (key := _label(name, key)) or not isinstance(text, str) or not text.strip():
            raise refusal(name, given, "a name and what it stands for, as in NAME=TEXT")
        if key in found:
            raise InputError(f"{mention(name)} names {key!r} twice. Give each its own name.")
        found[key] = text
    return found


def _condition(name: str, given: object) -> str:
    if not isinstance(given, str) or not given.strip():
        raise refusal(name, given, "a condition as text, such as country = 'DE'")
    return given


def role(help: str, on: str = LOGS) -> Any:
    """Declare a column's role. `None` is its default name, and `""` is no column."""
    return option("column", help, on, "COLUMN", check=_label)


@dataclass(frozen=True, kw_only=True)
class Dialect(OptionGroup):
    """How files are written. Whatever is `None` is told from the file."""

    encoding: str | None = option(
        "text", "Such as cp1252, where it cannot be detected.", LOGS, "NAME", check=_encoding
    )
    delimiter: str | None = option(
        "text", "Between fields, where it cannot be detected.", LOGS, "CHAR", check=_delimiter
    )
    decimal: str | None = option(
        "text", "The decimal mark, where . and , could both be it.", LOGS, choices=(".", ",")
    )
    date_order: str | None = option(
        "text", "How to read a date such as 03/04/2025.", LOGS, choices=("dmy", "mdy", "ymd")
    )
    sheet: str | None = option("text", "A workbook's sheet, or an R file's frame.", LOGS, "NAME")
    _used: set[str] = field(default_factory=set, compare=False, repr=False)

    def use(self, name: str) -> str | None:
        """An option of `_FILES_FOR`, for a file of a form that it applies to."""
        self._used.add(name)
        stated: str | None = getattr(self, name)
        return stated

    def unused(self) -> Iterator[Notice]:
        """A warning for each that is set, and applied to none of the files opened so far."""
        for name, files in _FILES_FOR.items():
            if getattr(self, name) is not None and name not in self._used:
                message = f"{mention(name)} has no effect, since no input is {files}."
                yield Notice("option_unused", message)


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Dialect):
    """All that bears on reading logs."""

    episode: str | None = role("Episode ids. Without any, each row stands alone.")
    step: str | None = role("Step numbers or times. Without any, the file's order.")
    state: tuple[str, ...] | None = option(
        "columns", "The columns that make up the state.", LOGS, "COLUMN", check=column_names
    )
    action: str | None = role("The action taken.")
    reward: str | None = role("What that step earned.")
    propensity: str | None = role("The probability of the action taken.", _ROWS)
    done: str | None = role("False where an episode was cut off.")
    cluster: str | None = role("The user or market that episodes share.", _ROWS)
    bin: Mapping[str, tuple[float, ...]] | None = option(
        "pairs",
        "Edges at which to cut a numeric state column.",
        LOGS,
        "COLUMN=EDGE,...",
        check=_bins,
    )
    arm: tuple[str, str] | None = option(
        "pair", "The rows that are the reference's log.", _ROWS, "COLUMN=VALUE", check=_arm
    )
    horizon: int | None = option(
        "whole", "How many steps count. For a log, all by default.", f"{LOGS} experiment!", "H"
    )
    reward_range: tuple[float, float] | None = option(
        "span", "What one step can pay. Default: as seen.", f"{_ROWS} experiment!"
    )
    return_range: tuple[float, float] | None = option(
        "span", "What a whole episode can pay, undiscounted.", f"{_ROWS} experiment"
    )
    column: Mapping[str, str] | None = option(
        "texts",
        "A new column from an SQL expression, as in profit=price - cost.",
        LOGS,
        "NAME=EXPR",
        check=named_texts,
    )
    where: str | None = option(
        "text",
        "Keep the episodes whose first row meets this SQL condition.",
        LOGS,
        "EXPR",
        check=_condition,
    )
    weight: str | None = role("An episode's weight: 1 over its chance of being kept.", _ROWS)
    trials: str | None = role("How many one-step episodes a row sums up.")
    reward_variance: str | None = role("The variance of a row's trials, unless they pay 0 or 1.")
    period: str | None = role(
        "Compare actions within each period. Times are cut into days, or as in COLUMN:week."
    )
    available: str | None = role("The actions that were open, as in A|C.")
    assigned: str | None = role("The candidate that each episode followed.", _ROWS)
    block: str | None = role("A switchback's blocks, in each of which one action ran.", _ROWS)
    missing_rewards: str | None = option(
        "text",
        "skip: a blank reward was not recorded. By default it is refused.",
        _ROWS,
        choices=("refuse", "skip"),
    )
    cut_off: str | None = option(
        "text",
        "all: every episode that is shorter than the horizon was cut off.",
        LOGS,
        choices=("all",),
    )
    engine: str = option(
        "text",
        "What reads and sums the logs.",
        LOGS,
        default="duckdb",
        choices=("duckdb", "spark"),
        remote=False,
    )
    memory_limit: int | None = option(
        "text",
        "Such as 2GB. Past it, reading spills to disk.",
        LOGS,
        "SIZE",
        check=_size,
        remote=False,
    )
    limits: Limits = Limits()
    progress: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.limits, Limits):
            raise refusal("limits", self.limits, "a Limits, as in Limits(states=500_000)")
        if self.horizon and self.horizon > self.limits.horizon:
            raise LimitError(
                f"{mention('horizon')} is {self.horizon:,} steps, and the limit is "
                f"{self.limits.horizon:,}. Give a shorter one, or raise the limit `horizon`."
            )

    @property
    def memory(self) -> int:
        """The bytes that reading may take."""
        return self.memory_limit or 2_000_000_000
