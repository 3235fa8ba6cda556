"""Quantiles of continuous responses whose linear predictor is uncertain."""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from dstvc.arrays import Matrix, Vector
from dstvc.families.links import LOG, LOGIT

NODES, MASSES = special.roots_hermitenorm(12)
MASSES = MASSES / MASSES.sum()
_SHAPES = np.geomspace(1e-3, 1e8, 5000)
_SKEWS = special.polygamma(2, _SHAPES) / special.polygamma(1, _SHAPES) ** 1.5


def log_gamma_cumulants(shape: Vector) -> Matrix:
    """Return the first three of the log of a gamma variable of mean 1."""
    shapes, which = np.unique(shape, return_inverse=True)
    found = [special.polygamma(order, shapes) for order in range(3)]
    return np.array([found[0] - np.log(shapes), *found[1:]])[:, which]


def skewed_quantile(share: float | Vector, mean: Vector, variance: Vector, third: Vector) -> Vector:
    """Return a quantile of y, given three cumulants of log y.

    log y is taken for the log of a gamma variable, shifted and scaled. That is exact if y is gamma
    or lognormal, and close for a product of the two.
    """
    shape = np.exp(np.interp(third / variance**1.5, _SKEWS, np.log(_SHAPES)))
    # A quantile that underflows follows from the first term of the series.
    tiny = (np.log(share) + special.gammaln(shape + 1)) / shape
    log = np.where(tiny < -50, tiny, np.log(special.gammaincinv(shape, share) + 1e-300))
    standard = (log - special.digamma(shape)) / np.sqrt(special.polygamma(1, shape))
    return LOG.mean(mean + np.sqrt(variance) * standard)


def fraction_quantile(
    share: float, eta: Vector, variance: Vector, trials: Vector, exact: float
) -> Vector:
    """Return a quantile of a fraction that varies as a share of so many trials does.

    It is 0 or 1 `exact` times as often as such a share. Between them it is beta, with what is
    left of the mean and the variance.
    """
    moments, trials = np.zeros((4, len(eta))), np.maximum(trials, 1)
    for node, mass in zip(NODES, MASSES, strict=True):
        chance = LOGIT.mean(eta + node * np.sqrt(variance))
        ends = [np.minimum(exact * one**trials, one) for one in (1 - chance, chance)]
        moments += mass * np.array([chance, chance * (1 - chance) * (1 - 1 / trials), *ends])
    mean, mixed, zero, one = moments  # `mixed` is the mean of y (1 − y)
    inside = np.maximum(1 - zero - one, 1e-12)
    mean = np.clip((mean - one) / inside, 1e-12, 1 - 1e-12)
    kept = np.clip(mixed / (inside * mean * (1 - mean)), 1e-6, 1 - 1e-12)
    size, within = kept / (1 - kept), np.clip((share - zero) / inside, 0, 1)
    return np.asarray(special.betaincinv(size * mean, size * (1 - mean), within))


def student_multiple(share: float, freedom: float, angle: Vector) -> Vector:
    """Return a quantile of t cos(angle) + z sin(angle), where z is standard normal."""
    return np.asarray(np.sign(share - 0.5) * _multiples(min(share, 1 - share), freedom)(angle))


@lru_cache(maxsize=8)
def _multiples(tail: float, freedom: float) -> CubicSpline:
    # t is a normal over the root of a gamma variable, whose log takes the trapezoidal rule well.
    logs = np.linspace(-40, 5, 400) / np.sqrt(freedom) * (1 + 0.1 * np.log(freedom))
    masses = special.softmax(freedom / 2 * (logs - np.exp(logs)))
    angles = np.linspace(0, np.pi / 2, 129)
    sd = np.hypot(np.sin(angles)[:, None], np.cos(angles)[:, None] * np.exp(-logs / 2))
    low, high = np.zeros(len(angles)), np.full(len(angles), -2 * special.stdtrit(freedom, tail))
    for _ in range(30):
        middle = (low + high) / 2
        short = special.ndtr(-middle[:, None] / sd) @ masses > tail
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return CubicSpline(angles, (low + high) / 2)
