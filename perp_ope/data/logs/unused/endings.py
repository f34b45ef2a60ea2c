"""Signs of right-censoring that was not declared: episodes that stop without having ended."""

import re
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from perp_ope.core.arrays import Flags, Floats, ratio, total
from perp_ope.core.counts import ENDED, Counts
from perp_ope.data.logs.unused.column import LoggedColumn
from perp_ope.data.logs.unused.excerpt import LEVEL, Excerpt
from perp_ope.errors import mention
from perp_ope.notices import Notice, severe

_FLAG = r"^((is|has|was|episode|window|outcome|reward|label) )*({})( flag)?$"
_ENDED = re.compile(
    _FLAG.format("done|terminal|terminated|ended|finished|completed?|closed|over|final|resolved")
    + r"|\b(matured?|settled|finali[sz]ed|fully observed)$"
    + r"|\b(window|follow ?up|observation|period) (is )?"
    + r"(done|ended|closed|completed?|elapsed|over)$"
)
_RUNNING = re.compile(
    _FLAG.format("ongoing|timeout|timed out|cut ?off|in progress")
    + r"|\b(truncated|censored|pending|window open)$"
)
_EARLY_ENDS = 15
"""How many episodes should have ended early, for it to be telling that none did."""


def unfinished(excerpt: Excerpt) -> Iterator[tuple[LoggedColumn, Notice]]:
    """In a log of one step, rows whose outcome is still to come. No later row can stand in."""
    suspects = [column for column in excerpt.unused if _is_pending(excerpt, column)]
    for column in [excerpt.roles["done"]] if "done" in excerpt.roles else suspects:
        if column.flags is None:
            continue
        running = column.named(_RUNNING) and column is not excerpt.roles.get("done")
        yield column, severe(
            Notice(
                "cut_off",
                f"By the column {column.name!r}, {(column.flags == running).mean():.0%} of the "
                "episodes have not finished, and their rewards so far were counted as final. That "
                "favours an action that merely pays sooner. Keep the finished ones with "
                f"{mention('where', 'NOT ' * running + column.in_sql)}, provided that finishing "
                "does not depend on the outcome.",
            )
        )  # fmt: skip
        return


def _is_pending(excerpt: Excerpt, column: LoggedColumn) -> bool:
    """Such a flag holds what any trait of a user might, so here the name must say so too."""
    if not (column.named(_ENDED) or column.named(_RUNNING)) or column.flags is None:
        return False
    waiting, paid = column.flags == column.named(_RUNNING), excerpt.reward != 0
    return bool(paid[waiting].any() and paid[waiting].mean() < paid[~waiting].mean())


def marked_endings(excerpt: Excerpt, horizon: int) -> Iterator[tuple[LoggedColumn, Notice]]:
    """A flag that is true on last rows alone, but not on all that come before the horizon."""
    last = excerpt.ends[1]
    short = last[np.bincount(excerpt.episode) < horizon]
    found = []
    for column in excerpt.unused:
        if (flags := column.flags) is None:
            continue
        true, hinted = flags == 1, column.named(_ENDED) or column.named(_RUNNING)
        by_chance = (len(last) / len(excerpt)) ** true.sum()
        if true[last].sum() < true.sum() or by_chance > (0.5 if hinted else LEVEL / 100):
            continue
        if not hinted and (excerpt.reward[true] != 0).all() and not excerpt.reward[~true].any():
            continue  # A purchase that ends its episode.
        if cut := np.count_nonzero(flags[short] == column.named(_RUNNING)):
            found.append((hinted, column.named(_ENDED), true.sum(), cut, column))
        elif column.named(_ENDED):
            return
    if found:
        *_, cut, column = max(found, key=lambda one: one[:3])
        cure = mention("done", column.name)
        if column.named(_RUNNING):
            cure = (
                f"{mention('done')} a column that is true only on the row where an episode ended, "
                f"or {mention('cut_off', 'all')} if none did"
            )
        yield column, severe(
            Notice(
                "cut_off",
                f"{column.subject}, and looks like the mark of how an episode stopped. By it, "
                f"{cut / len(last):.0%} of the episodes were cut off. They were taken to have "
                f"ended, so what they would still have earned is missing. Give {cure}.",
            )
        )  # fmt: skip


def end_of_study(counts: Counts) -> Iterator[Notice]:
    """Administrative censoring: no episode stops early, and late ones stop whatever they do."""
    horizon = counts.shape.horizon
    stopped = (counts.next_state == ENDED) & (counts.step < horizon - 1)
    if not stopped.any():
        return
    stops, first = counts.count * stopped, int(counts.step[stopped].min())
    late = (counts.step >= first) & (counts.step < horizon - 1)
    by_step, episodes = total(counts.step, stops, horizon), counts.count[counts.step == 0].sum()
    # With staggered entry, about as many are seen for each length. True endings thin out.
    halves = np.array_split(np.append(by_step[first:-1], episodes - stops.sum()), 2)
    level = 0.5 < halves[1].mean() / halves[0].mean() < 2
    if first < 2 or stops.sum() < 0.05 * episodes or not (level or 2 * (first + 1) >= horizon):
        return
    states = counts.shape.states
    hazard = ratio(
        total(counts.state, stops, states), total(counts.state, counts.count * late, states)
    )
    if (counts.count * hazard[counts.state])[counts.step < first].sum() < _EARLY_ENDS:
        return
    if _stops_depend_on_cell(counts, stops, late, by_step):
        return
    yield severe(
        Notice(
            "cut_off",
            f"No episode stops before step {first + 1}, and then {stops.sum() / episodes:.0%} stop "
            f"short of step {horizon}, whatever their state and action. That looks like the end of "
            "the study, yet they were taken to have ended, so the values are too near 0. If they "
            f"were cut off, give {mention('cut_off', 'all')}. If they did end, say so in a column "
            f"named with {mention('done')}.",
        )
    )


def _stops_depend_on_cell(counts: Counts, stops: Floats, late: Flags, by_step: Floats) -> bool:
    """The log-rank test, between states and between actions."""
    hazard = ratio(by_step, total(counts.step, counts.count, len(by_step)))[counts.step]
    for group in (counts.state, counts.action):
        expected = total(group, counts.count * hazard * late, 0)
        terms = ratio((total(group, stops, 0) - expected) ** 2, expected)
        if chdtrc(max(np.count_nonzero(expected) - 1, 1), terms.sum()) < LEVEL:
            return True
    return False
