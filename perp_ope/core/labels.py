"""States and actions as text: how they are written, ordered and matched between files."""

import difflib
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import pairwise

import numpy as np

RULE_COLUMNS = ("policy", "step", "action", "probability")
RESERVED = (*RULE_COLUMNS, "episode", "reward", "done", "count")
"""The columns that have a meaning of their own in a table of rules, a log or counts."""
EXACT_FLOATS = 2**53
"""From here up, a float no longer tells neighbouring integers apart."""
_LONGEST_DECIMAL = 100
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_BIN = re.compile(rf"\[(-inf|{_NUMBER}), (inf|{_NUMBER})\)", re.ASCII)
_PLAIN_NUMBER = re.compile(_NUMBER, re.ASCII)
_WHOLE = re.compile(r"([+-]?\d+)\.0+")
_PADDED = re.compile(r"([+-]?\d+\.\d*[1-9])0*")
_DIGITS = re.compile(r"(\d+)")


@dataclass(frozen=True)
class Space:
    """The labels behind the integer codes: a state's or an action's code is its position."""

    state_columns: tuple[str, ...]
    states: tuple[tuple[str, ...], ...]
    actions: tuple[str, ...]
    bins: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """The edges of each binned column."""
    bin_tops: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """For each binned column, the largest value seen in each bin, where that is known."""

    @classmethod
    def of(
        cls, state_columns: Iterable[str], states: Iterable[tuple[str, ...]], actions: Iterable[str]
    ) -> "Space":
        """The distinct states and actions, in an order that does not depend on the given one."""
        distinct = set(states)
        ordered = sorted({text for state in distinct for text in state}, key=natural)
        rank = {text: place for place, text in enumerate(ordered)}
        return cls(
            tuple(state_columns),
            tuple(sorted(distinct, key=lambda state: [rank[text] for text in state])),
            tuple(sorted(set(actions), key=natural)),
        )

    def describe(self, code: int) -> str:
        """A state in words, such as `rooms=3, demand=slow`."""
        pairs = zip(self.state_columns, self.states[code], strict=True)
        return ", ".join(f"{column}={text}" for column, text in pairs) or "the only state"


def label(value: object) -> str:
    """A value as trimmed NFC text. A missing one is empty, and no fraction ends in 0."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip())
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        whole = -EXACT_FLOATS < float(value) < EXACT_FLOATS and value % 1 == 0
        return str(int(value) if whole else value)
    if isinstance(value, bytes):
        text = label(value.decode(errors="surrogateescape"))
        # Bytes that are not text, such as a binary id's, keep those that look like spaces.
        return text if text.isprintable() else repr(value)[2:-1].replace(" ", r"\x20")
    if isinstance(value, Decimal) and abs(value.adjusted()) < _LONGEST_DECIMAL:
        text = format(value, "f") if value else "0"
        return "" if value.is_nan() else text.rstrip("0").rstrip(".") if "." in text else text
    missing = value is None or type(value).__name__ in ("NAType", "NaTType")  # Those of pandas.
    return "" if missing else label(str(value))


def is_number(text: str) -> bool:
    """Whether a label is a plainly written number."""
    return _PLAIN_NUMBER.fullmatch(text) is not None


def natural(text: str) -> tuple[float, list[str], str]:
    """A sort key: numbers and bins by size, then other text with `s2` before `s10`."""
    if is_number(text):
        return float(text), [], text
    if is_bin(text):
        return bin_bounds(text)[0], [], text
    parts = _DIGITS.split(text)
    parts[1::2] = [digits.zfill(20) for digits in parts[1::2]]
    return math.inf, parts, text


def spellings(labels: Iterable[str]) -> dict[str, list[str]]:
    """Labels grouped by what they are apart from letter case and a trailing `.0`."""
    groups = defaultdict(list)
    for text in labels:
        groups[_fold(text)].append(text)
    return groups


def match(labels: Sequence[str], known: Sequence[str]) -> list[int | None]:
    """Each label's place in `known`: itself, or else its only other spelling there."""
    place = {text: code for code, text in enumerate(known)}
    if all(text in place for text in labels):
        return [place[text] for text in labels]
    partner = {key: place[group[0]] for key, group in spellings(known).items() if len(group) == 1}
    found = [place[text] if text in place else partner.get(_fold(text)) for text in labels]
    # 14.50 is 14.5, unless either side has both, as it may have the versions 1.1 and 1.10.
    theirs = _unpadded(known)
    for key, group in _unpadded(set(labels)).items():
        if len(group) == 1 == len(theirs.get(key, ())):
            place[group[0]] = place[theirs[key][0]]
    return [place.get(text, code) for text, code in zip(labels, found, strict=True)]


def nearest(text: str, known: Sequence[str]) -> list[str]:
    """Up to three known labels that `text` may have been meant for."""
    groups = spellings(other for other in known[:20_000] if len(other) <= 200)
    close = difflib.get_close_matches(_fold(text[:200]), groups, n=3, cutoff=0.5)
    return [other for key in close for other in groups[key]][:3]


def bin_labels(edges: Sequence[float]) -> list[str]:
    """The names of the bins below, between and above the edges, such as `[4, 8)`."""
    bounds = pairwise([-math.inf, *map(float, edges), math.inf])
    return [f"[{label(low)}, {label(high)})" for low, high in bounds]


def is_bin(text: str) -> bool:
    """Whether a label names a bin."""
    return _BIN.fullmatch(text) is not None


def bin_bounds(text: str) -> tuple[float, float]:
    """A bin's lower edge, which it holds, and its upper edge, which it does not."""
    low, high = text[1:-1].split(", ")
    return float(low), float(high)


def _unpadded(labels: Iterable[str]) -> dict[str, list[str]]:
    """The fractions among the labels, grouped by what they are without trailing zeros."""
    groups = defaultdict(list)
    for found in filter(None, map(_PADDED.fullmatch, labels)):
        groups[found[1]].append(found[0])
    return groups


def _fold(text: str) -> str:
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text.casefold()
