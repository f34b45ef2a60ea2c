"""The columns that prepare a log: periods, open actions, sampling weights and trials."""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np

from perp_ope.core.arrays import Floats, Ints, ratio
from perp_ope.core.labels import EXACT_FLOATS, label, natural
from perp_ope.data.logs.layout import Layout, period_of
from perp_ope.data.tables import cells
from perp_ope.data.tables.cells import Coded
from perp_ope.data.tables.numerals import numbers
from perp_ope.data.tables.table import Chunk, shown
from perp_ope.data.tables.times import Clock, order
from perp_ope.errors import InputError, mention
from perp_ope.options.reading import ReadOptions


def labels_of(role: str, chunk: Chunk, column: int, options: ReadOptions) -> Coded:
    """The labels of one of `LABEL_ROLES`."""
    if role == "period":
        return _periods(chunk, column, period_of(options)[1])
    return cells.labels(chunk, column)


def _periods(chunk: Chunk, column: int, unit: str | None) -> Coded:
    """Times cut into days or other units, each named by its start. Anything else is a label."""
    if not unit:
        with suppress(InputError):
            if order(chunk, column).clock is not Clock.NUMBER:
                unit = "day"
        if not unit:
            return cells.labels(chunk, column)
    times = order(chunk, column)
    if times.clock is Clock.NUMBER:
        problem = (
            f"it holds no times to cut by the {unit}. Give {mention('period')} the column alone."
        )
        raise chunk.fault(0, column, problem)
    if times.rival is not None and unit not in ("hour", "day"):
        problem = (
            f"its dates could be day/month or month/day. Say which with {mention('date_order')}."
        )
        raise chunk.fault(0, column, problem)
    codes = {"hour": "h", "month": "M", "year": "Y"}
    starts = times.values.astype("M8[ns]").astype(f"M8[{codes.get(unit, 'D')}]")
    if unit == "week":
        starts -= (starts.astype(np.int64) + 3) % 7  # 1 January 1970 was a Thursday.
    distinct, place = np.unique(starts, return_inverse=True)
    return Coded([str(start) for start in distinct], place)


def open_actions(text: str, actions: tuple[str, ...]) -> list[str]:
    """The actions in a cell such as `A|C`, `A,C` or `["A", "C"]`."""
    if text in actions:
        return [text]
    if text[0] + text[-1] in ("[]", "{}", "()"):
        with suppress(ValueError, TypeError):
            return sorted(map(label, json.loads(text)), key=natural)
        text = text[1:-1].replace("' '", "','")
    parts = re.split(r"\|" if "|" in text else "[,;]", text)
    return sorted(filter(None, (label(part.strip(" '\"")) for part in parts)), key=natural)


def weights(chunk: Chunk, column: int) -> Floats:
    """Sampling weights."""
    found = numbers(chunk, column)
    if (wrong := ~(found > 0)).any():
        problem = f"the weight is {found[wrong.argmax()]:g}. Give 1 over the chance of being kept."
        raise chunk.fault(wrong.argmax(), column, problem)
    return found


def trials(
    chunk: Chunk, layout: Layout, options: ReadOptions, total: Floats
) -> tuple[Ints, Floats, Floats]:
    """Each row as at most two episodes with its mean and variance: their rows, rewards and copies.

    Trials that pay 0 or 1 become exactly those. Others become two rewards about their mean.
    """

    def refuse(role: str, wrong: Any, problem: str) -> None:
        if wrong.any():
            row, column = int(wrong.argmax()), layout.roles[role]
            raise chunk.fault(row, column, f"{shown(chunk.cells[column][row])} {problem}")

    n = numbers(chunk, layout.roles["trials"])
    whole = (n >= 0) & (n % 1 == 0) & (n < EXACT_FLOATS)
    refuse("trials", ~whole, "is not a number of trials. Give a whole number from 0 up.")
    refuse("reward", (n == 0) & (np.abs(total) > 0), "was earned by no trials. Correct the row.")
    if "reward_variance" in layout.roles:
        variance = np.where(n > 1, numbers(chunk, layout.roles["reward_variance"], np.nan), 0.0)
        problem = "is not a variance. Give that of the single trials' rewards, from 0 up."
        refuse("reward_variance", ~(variance >= 0) & ~np.isnan(total), problem)
        mean, high = ratio(total, n), n // 2
        spread = np.sqrt(variance * ratio(n - 1, n) * high * (n - high))
        rewards = [mean + ratio(spread, high), mean - ratio(spread, n - high)]
        least, most = options.reward_range or (-np.inf, np.inf)
        problem = f"is a mean outside {mention('reward_range')}. Correct it, or widen the range."
        refuse("reward", (n > 0) & ((mean < least) | (mean > most)), problem)
    else:
        problem = (
            "is not a count of successes among the row's trials. Give their sum and not their "
            f"rate, and if they pay other than 0 or 1, name their {mention('reward_variance')}."
        )
        refuse("reward", (total < 0) | (total > n) | (total % 1 > 0), problem)
        high, rewards = np.nan_to_num(total), [np.ones(len(n)), 0 * total]
    copies = np.column_stack([high, n - high]).ravel()
    kept = np.flatnonzero(copies)
    return kept // 2, np.column_stack(rewards).ravel()[kept], copies[kept]
