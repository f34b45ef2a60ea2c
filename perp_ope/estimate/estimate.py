"""What every estimator gives."""

from dataclasses import dataclass

from perp_ope.mdp.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """P differences from the reference, then the reference's value: P + 1 figures.

    Policy p's value is `point[p] + point[P]`.
    """

    point: Floats
    covariance: Floats
    """[P + 1, P + 1]: the plain sampling covariance, summed by episode or cluster."""
    freedom: float
    """Degrees of freedom: the effective number of independent units, less 1."""
    guard: Floats
    """[P + 1, P + 1]: the variance to add, for outcomes not yet seen, to the gap between two
    policies. Index P is the reference, so `guard[p, P]` belongs to p's difference."""
    value_guard: Floats
    """[P + 1]: the same for each policy's value, and last the reference's."""
    below: Floats
    """[P + 1]: how far below `point` the truth could be because of cells with no data."""
    above: Floats
    unsupported: Floats
    """[P]: the chance that an episode meets a cell with no data."""
