"""One run of a model-based estimator, from the passes to its uncertainty."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from perp_ope.estimate.attribution import Attribution
from perp_ope.estimate.clusters import Crowding
from perp_ope.estimate.difference import Run
from perp_ope.estimate.estimate import Estimate
from perp_ope.estimate.guard import Guard
from perp_ope.estimate.influence import Influence
from perp_ope.estimate.support import Support, support
from perp_ope.estimate.variance import covariance
from perp_ope.mdp.returns import ReturnBounds


class Analysis(NamedTuple):
    """An estimate, and what explains it."""

    estimate: Estimate
    attribution: Attribution
    support: Support


def analyse(run: Run, bounds: ReturnBounds) -> Analysis:
    """Estimate every difference and the reference's value."""
    guard, attribution, crowding = Guard(run, bounds), Attribution(run), Crowding(run)
    mass = np.empty_like(run.value[:-1])
    with ThreadPoolExecutor(1) as pool:
        widening = pool.submit(support, run, bounds)
        for traffic in run.traffic():
            mass[traffic.step] = traffic.mass
            if (jump := guard.add(traffic)) is not None:
                crowding.add(traffic.step, jump)
            attribution.add(traffic, jump)
            del traffic, jump  # So that two steps' tables are never held at once.
    lacking = widening.result()
    squares = covariance(Influence.of(run, mass, attribution.parts))
    gaps, values = guard.variances()
    estimate = Estimate(
        point=np.append(attribution.parts[:, :-1].sum(axis=0), run.reference_value),
        covariance=squares.gram,
        freedom=crowding.freedom(squares.freedom),
        guard=gaps,
        value_guard=values,
        below=lacking.below,
        above=lacking.above,
        unsupported=lacking.chance[:-1],
    )
    return Analysis(estimate, attribution, lacking)
