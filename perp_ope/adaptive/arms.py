"""What robust mode says by name: the candidates to play, and the warnings about how they were."""

from collections.abc import Iterator

import numpy as np

from perp_ope.adaptive.monitor import FALSE_ALARMS
from perp_ope.adaptive.setup import Setup
from perp_ope.adaptive.strategies.base import Proposal
from perp_ope.adaptive.strategies.robust.loop import RobustStrategy
from perp_ope.notices import Notice
from perp_ope.results.outcome import Request


def arms_request(request_id: str, proposal: Proposal, setup: Setup) -> Request:
    """The shares, and the rules of the candidates that have one."""
    played = np.flatnonzero(proposal.policy).tolist()
    shares = {setup.names[policy]: float(proposal.policy[policy]) for policy in played}
    return Request(request_id, setup.frame(played), proposal.episodes, shares)


def arm_notices(strategy: RobustStrategy, setup: Setup, missing: int) -> Iterator[Notice]:
    """Where the platform did not do as asked, and what unfinished episodes cost."""
    seen, space = strategy.compliance, setup.space
    # While episodes are missing, those of a slow arm may simply not have come yet.
    if not missing and (arm := seen.misfit(FALSE_ALARMS)) is not None:
        yield Notice(
            "split_mismatch",
            f"The risk delta no longer holds: about {seen.drawn[arm]:,.0f} episodes followed "
            f"{setup.names[strategy.original[arm]]!r}, where its shares gave it "
            f"{seen.expected[arm]:,.0f}. Draw one candidate at random for each episode, with the "
            "shares of its own request, and tell every episode that began. Then start anew.",
        )
    faults = []
    if seen.first_stray is not None:
        step, state, action = seen.first_stray
        faults.append(
            f"{seen.strayed:,.0f} episodes did what no candidate with a share would have done, "
            f"such as {space.actions[action]} at step {step + 1} in {space.describe(state)}. From "
            "there on they are allowed for by their worst case."
        )
    if seen.mislabelled:
        faults.append(
            f"{seen.mislabelled:,.0f} episodes do not fit the candidate that their arm column "
            "names, or it had no share. If they changed arms midway, the risk delta does not hold."
        )
    if faults:
        yield Notice("policy_mismatch", f"{' '.join(faults)} Follow one candidate to the end.")
    if seen.cut_off or missing:
        counted = ((seen.cut_off, "were cut off"), (missing, "are missing"))
        listed = " and ".join(f"{count:,.0f} episodes {what}" for count, what in counted if count)
        yield Notice(
            "cut_off",
            f"{listed}. The bounds allow for the worst that they could have earned, which adds "
            f"{strategy.slack:.3g} to the regret bound. If that keeps it above epsilon, wait for "
            "episodes to end before telling them, or give a narrower return range.",
        )
