"""Post-stratification: periods and open actions become part of the state, unseen by policies."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from perp_ope.core.arrays import Flags, Ints, group
from perp_ope.core.episodes import Episodes, EpisodeSource, Transformed
from perp_ope.core.labels import Space, match
from perp_ope.data.logs.layout import period_of
from perp_ope.data.logs.preparation import open_actions
from perp_ope.errors import InputError, mention
from perp_ope.limits import check_sizes
from perp_ope.options.reading import ReadOptions

_ROLES = ("period", "available")


@dataclass(frozen=True, eq=False)
class Strata:
    """The S states that occur once the stated ones are split by stratum."""

    stated: Space
    """The states that rules name."""
    space: Space
    origin: Ints
    """[S]: each state's code in `stated`."""
    open: Flags | None
    """[S, A]: the actions that were open there."""


def stratified(
    source: EpisodeSource, space: Space, labels: Mapping[str, tuple[str, ...]], options: ReadOptions
) -> tuple[EpisodeSource, Strata]:
    """The same episodes in finer states. An episode keeps the period in which it began."""
    roles = [role for role in _ROLES if role in labels]
    sizes = (len(space.states), *(len(labels[role]) for role in roles))
    keys = np.unique(np.concatenate(source.map(partial(_occurring, roles, sizes))))
    check_sizes(
        "The log",
        ("states, once split by period and open actions", len(keys), options.limits.states),
    )
    origin, *codes = np.unravel_index(keys, sizes)
    texts = [np.array(labels[role], object)[code] for role, code in zip(roles, codes, strict=True)]
    names = {"period": period_of(options)[0], "available": options.available or ""}
    # A column that is part of the state already keeps its name for that part.
    added = [names[role] + f" ({role})" * (names[role] in space.state_columns) for role in roles]
    finer = replace(
        space,
        state_columns=(*space.state_columns, *added),
        states=tuple((*space.states[s], *rest) for s, *rest in zip(origin, *texts, strict=True)),
    )
    is_open = _open(labels["available"], space)[codes[-1]] if "available" in labels else None
    recoded = Transformed(source, partial(_recoded, roles, sizes, keys))
    return recoded, Strata(space, finer, origin, is_open)


def check_played_open(strata: Strata, state: Ints, action: Ints) -> None:
    """Refuse a log whose cells have an action that was not open there."""
    if strata.open is not None and (closed := ~strata.open[state, action]).any():
        row = closed.argmax()
        raise InputError(
            f"The log takes the action {strata.space.actions[action[row]]!r} where "
            f"{strata.space.describe(state[row])}, which does not list it as open. Give "
            f"{mention('available')} a column that lists the open actions, as in A|C."
        )


def _open(cells: tuple[str, ...], space: Space) -> Flags:
    table = np.zeros((len(cells), len(space.actions)), dtype=bool)
    for row, text in enumerate(cells):
        codes = match(open_actions(text, space.actions), space.actions)
        table[row, [code for code in codes if code is not None]] = True
    return table


def _keys(roles: list[str], sizes: tuple[int, ...], batch: Episodes) -> Ints:
    columns = dict(batch.columns)
    if "period" in columns:
        columns["period"] = columns["period"][batch.offsets[:-1]].repeat(batch.lengths)
    return np.ravel_multi_index([batch.state, *(columns[role] for role in roles)], sizes)


def _occurring(roles: list[str], sizes: tuple[int, ...], batches: Iterator[Episodes]) -> Ints:
    found: Ints = np.zeros(0, dtype=np.intp)
    for batch in batches:
        keys = _keys(roles, sizes, batch)
        found = np.union1d(found, group(keys, math.prod(sizes))[0])
    return found


def _recoded(
    roles: list[str], sizes: tuple[int, ...], keys: Ints, batches: Iterator[Episodes]
) -> Iterator[Episodes]:
    for batch in batches:
        state = np.searchsorted(keys, _keys(roles, sizes, batch)).astype(np.int32)
        after = np.where(batch.next_state >= 0, np.roll(state, -1), batch.next_state)
        yield replace(batch, state=state, next_state=after)
