"""A result as CSV that a spreadsheet opens without running anything."""

import re

from perp_ope.report.summary import Summary
from perp_ope.results.evaluation import Evaluation

# Where a cell could begin, whichever separator the spreadsheet assumes, with what starts a formula.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@＝＋－＠])")


def render_csv(evaluation: Evaluation) -> str:
    """The columns of `to_frame`, and then each policy's lift, rank and part in the choice."""
    frame = evaluation.to_frame()
    rows = {row.result.policy: row for row in Summary(evaluation).rows}
    for name in ("lift", "rank", "recommended", "contender"):
        frame[name] = [getattr(rows[policy], name) for policy in frame["policy"]]
    frame["policy"] = [_FORMULA.sub("'", policy) for policy in frame["policy"]]
    return frame.to_csv(index=False, lineterminator="\n")
