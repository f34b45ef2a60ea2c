"""A result as CSV that a spreadsheet opens without running anything."""

import re

from perp_ope.report.summary import Summary
from perp_ope.results.evaluation import Evaluation

# Where a cell could begin, whichever separator the spreadsheet assumes, with what starts a formula.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@＝＋－＠])")


def render_csv(evaluation: Evaluation) -> str:
    """The columns of `to_frame`, and then each policy's lift, rank and part in the choice.

    In long form the last three are those of the one decision, on all of a policy's rows.
    """
    frame = evaluation.to_frame()
    rows = {row.result.policy: row for row in Summary(evaluation).rows}
    for name in ("lift", "rank", "recommended", "contender"):
        if name not in frame:
            frame[name] = [getattr(rows[policy], name) for policy in frame["policy"]]
    for name in frame.columns.intersection(["segment_column", "segment", "metric", "policy"]):
        frame[name] = frame[name].map(lambda text: _FORMULA.sub("'", text), na_action="ignore")
    return frame.to_csv(index=False, lineterminator="\n")
