"""Which column of each table plays which role."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from perp_ope.core.labels import Space, nearest
from perp_ope.data.tables.table import Table, heading
from perp_ope.errors import InputError, mention
from perp_ope.options.reading import ReadOptions

_SUMS = ("count", "reward_sum", "reward_sq_sum")
LABEL_ROLES = ("arm", "period", "available", "assigned")
NUMBER_ROLES = ("weight", "trials", "reward_variance")
"""The roles that are read only where an option names their column."""
ANY_ACTION = "{action}"
"""In the name of a policy's column, it stands for each action."""
PERIODS = ("hour", "day", "week", "month", "year")
_FOR_ROWS = ("cluster", "where", "missing_rewards", "cut_off", *LABEL_ROLES[1:], *NUMBER_ROLES)
_COUNTS_CURE = (
    "Counts have step, state, action, next_state, count, reward_sum and reward_sq_sum; with "
    "several state columns, next_<column> for each."
)


class Carried(NamedTuple):
    """A further column of the log, which comes along as `Episodes.columns[name]`."""

    name: str
    column: str
    option: str
    """The option that asked for it."""
    kind: Literal["number", "label", "either"]
    """Numbers, codes in `Sample.labels[name]`, or numbers unless some cell is none."""
    blanks: bool = False
    """Whether a cell may be blank, which is then NaN or the label `""`."""


def spelt_out(carried: Sequence[Carried], table: Table) -> tuple[Carried, ...]:
    """With `ANY_ACTION`, one for each column that fits. Its name ends with what stands there."""
    found = []
    for own in carried:
        start, mark, end = map(re.escape, own.column.partition(ANY_ACTION))
        if not mark or own.option != "policy_column":
            found.append(own)
            continue
        fits = (re.fullmatch(f"{start}(.+){end}", name, re.IGNORECASE) for name in table.columns)
        found += [own._replace(name=own.name + f[1], column=f[0]) for f in filter(None, fits)]
    return tuple(found)


def carried_role(place: int) -> str:
    """The role of one of the carried columns."""
    return f"carried{place}"


@dataclass(frozen=True)
class Layout:
    """One table's part in the logs, and its columns by role."""

    index: int
    """The table's place among all the tables."""
    reference: bool
    """Whether it was given as the reference log."""
    roles: dict[str, int]
    states: tuple[int, ...]
    next_states: tuple[int, ...] = ()

    @property
    def is_counts(self) -> bool:
        """Whether the table holds counts, and not one row for each decision."""
        return "count" in self.roles

    @property
    def wanted(self) -> list[int]:
        """Every column that is read."""
        return sorted({*self.roles.values(), *self.states, *self.next_states})


def lay_out(
    tables: Sequence[Table],
    reference: Sequence[bool],
    options: ReadOptions,
    space: Space | None,
    carried: Sequence[Carried] = (),
) -> tuple[tuple[str, ...], list[Layout]]:
    """The names of the state columns, and each table's layout."""
    names = space.state_columns if space else _state_columns(tables, options)
    layouts = [
        (_counts if _is_counts(table, options) else _rows)(index, own, table, names, options)
        for index, (table, own) in enumerate(zip(tables, reference, strict=True))
    ]
    for table, layout in zip(tables, layouts, strict=True):
        if options.arm:
            layout.roles["arm"] = table.require(
                options.arm[0], f"Name one of them in {mention('arm')}."
            )
        for place, own in enumerate(carried):
            if layout.is_counts:
                raise _needs_rows(table, own.option)
            layout.roles[carried_role(place)] = table.require(
                own.column, f"Correct {mention(own.option)}."
            )
        _check_distinct(table, layout)
    _check_alike(tables, layouts)
    if names and not space:
        names = tuple(
            tables[0].columns[column] if tables[0].find(name) == column else name
            for name, column in zip(names, layouts[0].states, strict=True)
        )
    for column in options.bin or ():
        if heading(column) not in map(heading, names):
            raise InputError(
                f"{mention('bin')} names {column!r}, which is not among the state columns "
                f"{list(names)}. Add {mention('state', column)}, or for bands to report by, make "
                f"them with {mention('column')}."
            )
    return names, layouts


def period_of(options: ReadOptions) -> tuple[str, str | None]:
    """The column of periods, and the unit that its times are cut into if one is stated."""
    column, _, unit = (options.period or "").rpartition(":")
    return (
        (column, unit.lower())
        if column and unit.lower() in PERIODS
        else (options.period or "", None)
    )


def _is_counts(table: Table, options: ReadOptions) -> bool:
    if table.find(options.reward or "reward") is not None:
        return False
    return any(table.find(name) is not None for name in _SUMS[1:])


def _state_columns(tables: Sequence[Table], options: ReadOptions) -> tuple[str, ...]:
    if options.state is not None:
        return options.state
    rows = [table for table in tables if not _is_counts(table, options)]
    if any(table.find("state") is not None for table in rows):
        return ("state",)
    paired = tuple(
        name
        for table in [table for table in tables if table not in rows][:1]
        for name in table.columns
        if name and table.find(f"next_{name}") is not None
    )
    return () if rows and tuple(map(heading, paired)) == ("state",) else paired


def _rows(
    index: int, reference: bool, table: Table, states: Sequence[str], options: ReadOptions
) -> Layout:
    roles = {}
    for role in ("action", "reward", "episode", "step", "propensity", "done", "cluster"):
        stated = getattr(options, role)
        if stated and not (role == "propensity" and reference):
            roles[role] = table.require(stated, f"Name one of them with {mention(role)}.")
        elif role in ("action", "reward"):
            roles[role] = table.require(role, f"Name the {role}'s column with {mention(role)}.")
        elif stated is None and role != "cluster" and (found := table.find(role)) is not None:
            roles[role] = found
    for role in (*LABEL_ROLES[1:], *NUMBER_ROLES):
        stated = period_of(options)[0] if role == "period" else getattr(options, role)
        if stated and not (role == "assigned" and reference):
            roles[role] = table.require(stated, f"Name one of them with {mention(role)}.")
    columns = tuple(
        table.require(name, f"Name the state with {mention('state')}.") for name in states
    )
    for role in ("step", "propensity", "done"):
        # A column with a default name gives way to a role that it was given.
        others = [*columns, *(column for other, column in roles.items() if other != role)]
        if getattr(options, role) is None and roles.get(role) in others:
            del roles[role]
    if reference:
        roles.pop("propensity", None)
    for option, role in (("trials", "episode"), ("trials", "step"), ("cut_off", "done")):
        if getattr(options, option) and role in roles:
            raise InputError(
                f"{mention(option)} does not go with the {role} column "
                f"{table.columns[roles[role]]!r} of {table.origin.name}. Leave it out, or ignore "
                f"the column with {mention(role, '')}."
            )
    if "step" in roles and "episode" not in roles:
        close = nearest("episode", [name for name in table.columns if name])
        raise InputError(
            f"{table.origin.name} has the step column {table.columns[roles['step']]!r} but no "
            "column 'episode', so its rows cannot be linked. Name the column of episode ids "
            f"with {mention('episode')}{f' (perhaps {close[0]!r})' if close else ''}, or give "
            f"{mention('step', '')} to take each row as an episode of one step."
        )
    return Layout(index, reference, roles, columns)


def _counts(
    index: int, reference: bool, table: Table, states: Sequence[str], options: ReadOptions
) -> Layout:
    for option in _FOR_ROWS:
        if getattr(options, option) not in (None, "", "refuse"):
            raise _needs_rows(table, option)

    def named(role: str) -> str:
        stated: str | None = getattr(options, role, None)
        return stated if stated and table.find(stated) is not None else role

    roles = {role: table.require(named(role), _COUNTS_CURE) for role in ("step", "action", *_SUMS)}
    for role in ("done", "reward_min", "reward_max"):
        found = table.find(named(role))
        if found is not None and getattr(options, role, None) != "":
            roles[role] = found
    if not states or (len(states) == 1 and table.find(states[0]) is None):
        states = ["state"]
    columns = tuple(table.require(name, _COUNTS_CURE) for name in states)
    if len(states) == 1 and table.find(f"next_{states[0]}") is None:
        states = ["state"]
    following = tuple(table.require(f"next_{name}", _COUNTS_CURE) for name in states)
    return Layout(index, reference, roles, columns, following)


def _needs_rows(table: Table, option: str) -> InputError:
    return InputError(
        f"{table.origin.name} holds counts, and {mention(option)} needs to know each episode. "
        "Give the log's rows, or leave it out."
    )


def _check_distinct(table: Table, layout: Layout) -> None:
    """A state that is the action or the reward would hold the answer."""
    seen: dict[int, str] = {}
    roles = [(role, layout.roles.get(role)) for role in ("action", "reward", "episode")]
    for role, column in [*roles, *(("state", column) for column in layout.states)]:
        if column in seen:
            raise InputError(
                f"{table.origin.name}: the column {table.columns[column]!r} is given as "
                f"{seen[column]} and again as {role}. Give each its own column."
            )
        if column is not None:
            seen[column] = role


def _check_alike(tables: Sequence[Table], layouts: Sequence[Layout]) -> None:
    """Both logs have episodes or neither has, and the files of one log have the same roles."""
    rows = [layout for layout in layouts if not layout.is_counts]
    logs = [[layout for layout in rows if layout.reference == own] for own in (False, True)]
    groups = [
        ("episode", rows),
        *((r, log) for r in ("step", "propensity", "done") for log in logs),
    ]
    for role, group in groups:
        having = [tables[layout.index] for layout in group if role in layout.roles]
        lacking = [tables[layout.index] for layout in group if role not in layout.roles]
        if having and lacking:
            raise InputError(
                f"{lacking[0].origin.name} has no column {role!r}, and {having[0].origin.name} "
                f"has. Add it, or ignore it in all with {mention(role, '')}."
            )
