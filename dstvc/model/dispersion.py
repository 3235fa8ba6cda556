"""Newton's steps for the negative binomial's dispersion a = 1/k, one for each pass.

The log-likelihood's part without μ comes from the response's histogram, and the rest from sums
that the pass makes on its way.
"""

import numpy as np
from scipy.special import digamma, polygamma

from dstvc.arrays import Array, Vector
from dstvc.bases.points import Cloud


def dispersion_sums(y: Array, mean: Array, weight: Array, dispersion: float) -> Vector:
    """Return Σ of ∂l/∂k and ∂²l/∂k² less their parts in y alone, and three moments."""
    size = 1 / dispersion
    inverse = 1 / (size + mean)
    share, excess = mean * inverse, (mean - y) * inverse
    parts = (
        excess - np.log1p(dispersion * mean),
        dispersion * share - excess * inverse,
        share * share,
        share,
        (y - mean) ** 2 * inverse**2 - mean * inverse**2,
    )
    return np.array([np.vdot(weight, part) for part in parts])


def next_dispersion(
    dispersion: float, sums: Vector, histogram: Cloud, edf: float
) -> tuple[float, float]:
    """Return the next dispersion, and the step's length in standard errors."""
    size, y, counts = 1 / dispersion, histogram.points[:, 0], histogram.counts
    first = sums[0] + counts @ (digamma(y + size) - digamma(size))
    second = sums[1] + counts @ (polygamma(1, y + size) - polygamma(1, size))
    # −½ log|H| adds to the score, since each working weight falls as the dispersion grows.
    score = -(size**2) * first + 0.5 * edf * size * sums[2] / sums[3]
    # By the chain rule. Fitted means flatten that curvature, so steps would overshoot: its floor
    # is the expected information of small counts.
    observed = -(size**4 * second + 2 * size**3 * first)
    information = max(observed, 0.5 * size**2 * sums[2] / (1 + dispersion))
    floor = 1e-4 / max(1.0, float(np.average(y, weights=counts)))
    # At a maximum near zero, steps go straight there. Elsewhere they stay within a factor of 4.
    least = floor if dispersion**2 * information < 25 else dispersion / 4
    new = max(dispersion + score / information, least)
    return float(new), float(abs(new - dispersion) * np.sqrt(information))


def moment_dispersion(dispersion: float, sums: Vector) -> float:
    """Return a first guess from the squared residuals, whose excess over μ is a μ²."""
    return float(np.clip(sums[4] / sums[2], dispersion / 4, 100))
