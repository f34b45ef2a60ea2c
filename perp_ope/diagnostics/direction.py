"""Whether more of the reward is better. Only its name can say."""

import re

from perp_ope.data.logs.unused.column import in_sql, words
from perp_ope.errors import mention
from perp_ope.notices import Notice
from perp_ope.options.evaluation import EvaluationOptions

_COST = re.compile(
    r"\b(costs?|expenses?|loss(es)?|latency|delay(s|ed)?|wait(s|ing)?|churn(ed|s)?|attrition|"
    r"errors?|fail(ed|ures?)|defects?|crash(ed|es)?|bounced?s?|unsubscribe[ds]?|refund(ed|s)?|"
    r"cancell?(ed|ations?)|complaints?|chargebacks?|fraud|deaths?|died|mortality|readmi\w+|"
    r"regret|penalty|penalties|downtime|quit|drop ?outs?|abandon\w*|(load|response) time|cp[ac])\b"
)
_TURNED = re.compile(
    r"\b(neg|negative|negated|minus|less|net|after|no|not|non|without|free|inverse|sav(ed|ings?)|"
    r"reduc\w+|avoid\w+|prevent\w+|caught|resolved|recover\w+|profit|revenue|margin|gain|reward|"
    r"(weight|fat) loss|wait(ing)? list)\b|\bper (unit )?cost"
)


def cost_maximized(largest: float, options: EvaluationOptions) -> Notice | None:
    """A reward that is named like a cost, and has not been negated: its `largest` is above 0."""
    name = options.reward or ""
    if options.minimize or largest <= 0:
        return None
    if not _COST.search(words(name)) or _TURNED.search(words(name)):
        return None
    return Notice(
        "cost_maximized",
        f"The reward {name!r} is named like a cost, and more of it was taken to be better. If less "
        f"is better, give {mention('minimize', True)}. If more is, say so by another name: "
        f"{mention('column', f'gain={in_sql(name)}')} and {mention('reward', 'gain')}.",
    )
