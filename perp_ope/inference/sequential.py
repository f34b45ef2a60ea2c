"""Always-valid inference from a normal mixture martingale, for a log that is evaluated as it grows.

With n episodes, tuned for N at the level a, let x = (n/N)(−2 ln a + ln(1 − 2 ln a)). For k
independent standard scores whose squares sum to Q, the martingale is

    M = (1 + x)^(−k/2) · exp(Q x / (2 (1 + x)))

and by Ville's inequality it ever reaches 1/a with a chance of at most a.
"""

import math


def boundary(tail: float, progress: float) -> float:
    """The z that an error ever passes on one side with a chance of about `tail`. At n/N."""
    level = min(2 * tail, 0.5)
    x = _information(level, progress)
    return math.sqrt(2 * (x + 1) / x * math.log(math.sqrt(x + 1) / level))


def always_valid_p(squares: float, dof: int, level: float, progress: float) -> float:
    """1/M for a χ² statistic, tuned for a test at `level`."""
    x = _information(level, progress)
    return math.exp(min(dof / 2 * math.log1p(x) - squares * x / (2 * (1 + x)), 0.0))


def _information(level: float, progress: float) -> float:
    return progress * (-2 * math.log(level) + math.log(1 - 2 * math.log(level)))
