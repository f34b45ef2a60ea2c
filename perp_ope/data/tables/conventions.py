"""How a column is written (its decimal mark, currency, date order, clock), settled once a log."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from perp_ope.data.tables.table import Table

T = TypeVar("T")
_SHIPPED = 32
"""How many of a log's files go with each one that is sent to a Spark executor."""


@dataclass
class Peers:
    """The tables that are read together, and what has been settled for them all."""

    tables: Sequence["Table"] = ()
    complete: bool = True
    """False where some of the rows are out of reach, as on a Spark executor."""
    settled: dict[Hashable, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        files = [table for table in self.tables if table.size][:_SHIPPED]
        complete = self.complete and (len(files) == len(self.tables) or len(self.tables) == 1)
        return {"tables": files, "complete": complete, "settled": {}}


class Conventions(dict[tuple[Hashable, int], Any]):
    """What one table has shown, by kind and column. A table that wraps another shares them."""

    def __init__(self, width: int) -> None:
        self.peers = Peers()
        self.reference = False
        self.width = width
        """How many of its columns are stored. Any after them are derived."""


def join(tables: Sequence["Table"], reference: Sequence[bool]) -> None:
    """Have these tables settle their conventions together."""
    local = [table for table in tables if table.origin.unit != "partition"]
    peers = Peers(local, len(local) == len(tables))
    for table, own in zip(tables, reference, strict=True):
        known = table.conventions
        known.peers, known.reference, known.width = peers, own, len(table.columns)


def of_table(table: "Table", column: int, find: Callable[["Table", int], T]) -> T:
    """What `find` makes of one table's column, worked out once."""
    key = find.__name__, column
    if key not in table.conventions:
        table.conventions[key] = find(table, column)
    found: T = table.conventions[key]
    return found


def of_log(
    table: "Table",
    column: int,
    settle: Callable[[Sequence[tuple["Table", int]]], T],
    *,
    both_logs: bool = False,
) -> T:
    """What `settle` makes of the columns of that name in all the log's tables, worked out once."""
    own, name = table.conventions, table.columns[column]
    is_peer = own.peers.complete and column < own.width and bool(own.peers.tables)
    cache: dict[Any, Any] = own.peers.settled if is_peer else own
    key = settle.__name__, name.casefold(), both_logs or own.reference
    if key not in cache:
        logs = (False, True) if both_logs else (own.reference,)
        peers = (peer for peer in own.peers.tables if peer.conventions.reference in logs)
        columns = [(peer, index) for peer in peers if (index := peer.find(name)) is not None]
        # Of several threads, all keep the first one's answer.
        cache.setdefault(key, settle(columns if is_peer else [*columns, (table, column)]))
    found: T = cache[key]
    return found
