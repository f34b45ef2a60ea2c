"""Time zones, written as offsets, as abbreviations or as places."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from perp_ope.core.arrays import Ints

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d{1,2}):?(\d\d)?(?: ?[(\[].*[)\]]| [A-Z]+)?")
_PLACE = re.compile(r"[A-Za-z]+(?:/[\w+-]+){1,2}", re.ASCII)
_CENTRAL = {"CST": -6, "CDT": -5}
_NORTH_AMERICAN = {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_HOURS: dict[str, float] = {
    **_CENTRAL,
    **_NORTH_AMERICAN,
    **{"": 0, "Z": 0, "UTC": 0, "GMT": 0, "AKST": -9, "AKDT": -8, "HST": -10, "BRT": -3},
    **{"WET": 0, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2},
    **{"EEST": 3, "MSK": 3, "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "PKT": 5, "IST": 5.5},
    **{"WIB": 7, "ICT": 7, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5},
    **{"ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
SHARED = {"CST": frozenset(_CENTRAL), "IST": frozenset({"IST"})}
"""Abbreviations that zones hours apart have in common, each with those of its one place."""


def is_settled(name: str, zones: Collection[str]) -> bool:
    """Whether the other zones of a column show which place a shared abbreviation means."""
    return name == "CST" and not _NORTH_AMERICAN.keys().isdisjoint(zones)


def offsets(zone: str, local: Ints) -> Ints:
    """Seconds ahead of UTC at these local seconds since 1970. `ValueError` if it is no zone."""
    if zone.upper() in _HOURS:
        return np.full(len(local), round(_HOURS[zone.upper()] * 3600))
    if found := _OFFSET.fullmatch(zone):
        seconds = int(found[2]) * 3600 + int(found[3] or 0) * 60
        return np.full(len(local), -seconds if found[1] == "-" else seconds)
    if not _PLACE.fullmatch(zone):
        raise ValueError(zone)
    moments = pc.assume_timezone(
        pa.array(local, pa.timestamp("s")), zone, ambiguous="earliest", nonexistent="latest"
    )
    ahead: Ints = local - moments.cast(pa.int64()).to_numpy()
    return ahead
