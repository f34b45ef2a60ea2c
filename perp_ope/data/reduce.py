"""`perp_ope.counts`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import pandas as pd

from perp_ope.data.logs import ReadOptions, read_logs
from perp_ope.data.sources import Source
from perp_ope.data.write import counts_frame
from perp_ope.limits import Limits


def counts(
    logs: Source,
    *,
    episode: str | None = None,
    step: str | None = None,
    state: str | Sequence[str] | None = None,
    action: str | None = None,
    reward: str | None = None,
    done: str | None = None,
    bin: Mapping[str, Sequence[float]] | str | Sequence[str] | None = None,
    horizon: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    engine: str = "duckdb",
    memory_limit: str | None = None,
    limits: Limits = Limits(),
    progress: bool = False,
) -> pd.DataFrame:
    """Reduce a log to sums that add up across days, and that are accepted wherever a log is.

    The options are those of `evaluate`. The frame has one row for each step, state, action and
    next state, and `frame.attrs["warnings"]` lists what was assumed or left out, each with its
    `code` and `message`.

    Raises:
        InputError: With the file, line, column and cure.
    """
    options = ReadOptions.of(
        propensity="", **{name: given for name, given in locals().items() if name != "logs"}
    )
    with read_logs(logs, options=options, open_ended=True) as read:
        frame = counts_frame(read.sample.logging, read.space)
    frame.attrs["warnings"] = [asdict(notice) for notice in read.notices]
    return frame
