"""From a mean and a variance to bounds and p-values."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from dstvc.arrays import Array
from dstvc.families import FAMILIES
from dstvc.results.model import Model

# Past this many degrees of freedom, Student's t is the normal to four digits, and ten times slower.
_NORMAL = 10_000
_MOST_VARIANCE = 25.0  # of η, in the predictive distribution of a count


def multiplier(level: float, freedom: float) -> float:
    share = 0.5 + level / 2
    return float(special.ndtri(share) if freedom > _NORMAL else special.stdtrit(freedom, share))


def p_value(freedom: float, ratio: Array) -> Array:
    below = -np.abs(ratio)
    return np.asarray(
        2 * (special.ndtr(below) if freedom > _NORMAL else special.stdtr(freedom, below))
    )


def wald(estimate: Any, error: Any, level: float, freedom: float) -> dict[str, Any]:
    """Return the five fields of a coefficient, for NumPy or Dask arrays."""
    width, ratio, test = (
        multiplier(level, freedom) * error,
        estimate / error,
        partial(p_value, freedom),
    )
    return {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - width,
        "upper": estimate + width,
        "p_value": test(ratio)
        if isinstance(ratio, np.ndarray)
        else ratio.map_blocks(test, meta=np.empty((0,) * ratio.ndim)),
    }


def predictive_bounds(
    model: Model, eta: Array, variance: Array, weight: Array | None, level: float
) -> tuple[Array, Array]:
    """Return bounds for an observation of this weight, or for the mean if that is None."""
    family = FAMILIES[model.design.coding.schema.family]
    if weight is not None and family.name == "gaussian":
        variance = variance + model.dispersion / weight
    elif weight is not None:
        known = np.isfinite(eta + weight)
        eta, variance, weight = (
            np.broadcast_to(a, known.shape)[known] for a in (eta, variance, weight)
        )
        bounds = np.full((2, *known.shape), np.nan)
        tails = np.array([[0.5 - level / 2], [0.5 + level / 2]])
        if family.name == "binomial":
            bounds[:, known] = _proportions(tails, eta, variance, np.maximum(np.rint(weight), 1))
        else:
            extra = model.dispersion if family.name == "negative_binomial" else 0.0
            bounds[:, known] = _counts(tails, eta, np.minimum(variance, _MOST_VARIANCE), extra)
        return bounds[0], bounds[1]
    width = multiplier(level, model.freedom) * np.sqrt(variance)
    return family.mean(eta - width), family.mean(eta + width)


def _counts(tails: Array, eta: Array, variance: Array, dispersion: float) -> Array:
    """Return quantiles of a negative binomial whose log rate has the right mean and variance."""
    spread = np.maximum(
        variance + (special.polygamma(1, 1 / dispersion) if dispersion else 0), 1e-9
    )
    size = _inverse_trigamma(spread)
    centre = eta + (special.digamma(1 / dispersion) + np.log(dispersion) if dispersion else 0)
    scale = np.exp(np.minimum(centre - special.digamma(size), 30))
    return np.asarray(stats.nbinom.ppf(tails, size, 1 / (1 + np.maximum(scale, 1e-15))))


def _inverse_trigamma(value: Array) -> Array:
    size = 0.5 + 1 / value
    for _ in range(8):
        current = special.polygamma(1, size)
        size = size + current * (1 - current / value) / special.polygamma(2, size)
    return np.asarray(size)


def _proportions(tails: Array, eta: Array, variance: Array, trials: Array) -> Array:
    """Return quantiles of a binomial share whose logit is normal, by bisection on the count."""
    nodes, masses = special.roots_hermitenorm(24)
    masses = masses / masses.sum()
    sd = np.sqrt(variance)
    chances = special.expit(eta[:, None] + sd[:, None] * nodes)
    low = np.zeros((2, len(eta)))
    high = low + trials
    while (low < high).any():
        middle = (low + high) // 2
        below = special.bdtr(middle[..., None], trials.astype(int)[:, None], chances) @ masses
        # Where η's spread outweighs the trials', that sum has steps. Then integrate the other way.
        a, b = middle + 1, np.maximum(trials - middle, 1e-9)
        noise = special.polygamma(1, a) + special.polygamma(1, b)
        smooth = special.ndtr(
            (special.digamma(a) - special.digamma(b) - eta) / np.sqrt(variance + noise)
        )
        enough = np.where(variance > 4 * noise, smooth, below) >= tails
        enough |= low == high
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    return np.asarray(low / trials)
