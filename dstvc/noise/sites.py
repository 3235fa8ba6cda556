"""Whether sites differ in level and in variance, and by how much. Both are empirical Bayes."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import digamma, polygamma

from dstvc.arrays import Vector
from dstvc.model.noise import Sites
from dstvc.noise.cells import Cells
from dstvc.passes.sites import SiteSums, stepped
from dstvc.thresholds import CLEAR, FEWEST_FREEDOM, HEAVIEST_SITE

_BATCHES = 4  # of a site's record
_LEAST_RIDGE = 1e-6  # of a site's weight, so that eliminating its level leaves some digits


def learned_sites(
    sites: Sites, sums: SiteSums, variance: float, taken: float, independence: float | None
) -> Sites | None:
    """Return the sites with their levels and variances, or None if they are all alike.

    `sums` and σ², the `variance`, are those of a model that has neither. Its intercept has `taken`
    so many degrees of freedom in space. Sites differ in variance only if `independence` is above 0.
    Without it, σ² is known.
    """
    seen = sums.weight > 0
    precision = np.ones(len(seen))
    if independence is not None:
        within = sums.squares[seen] - sums.residual[seen] ** 2 / sums.weight[seen]
        count = sums.count[seen] - 1
        precision[seen] = 1 / _variances(within, count, independence)
        # The model's σ² still holds the levels. Theirs is the share of it that lies within sites.
        total = max(np.sum(sums.squares) / np.sum(sums.count), 1e-280)
        variance *= max(precision[seen] @ within / max(count.sum(), 1), 1e-12 * total) / total
    weight = (precision * sums.weight)[seen]
    scores = (precision * sums.residual)[seen] / np.sqrt(weight * variance)
    ridge = _ridge(scores, weight, 1 - taken / seen.sum())
    if np.isinf(ridge) and (precision == 1).all():
        return None
    return stepped(replace(sites, precision=precision, ridge=ridge), sums.weighed(precision))


def independence_of(cells: Cells, residuals: Vector) -> float:
    """Return the degrees of freedom that a row gives its site's variance: 1 if white and normal."""
    # Taking a record's mean away lowers its serial correlation, by Kendall's formula.
    rho, length = cells.persistence(residuals), len(residuals) / len(cells.tile.sites)
    lasting = min(rho + (1 + 3 * rho) / length, 1 - 1e-6) ** 2 if rho else 0.0
    return min(_by_batches(cells, residuals**2), (1 - lasting) / (1 + lasting))


def _ridge(scores: Vector, weight: Vector, left: float) -> float:
    """Return σ² over the levels' variance, given each site's mean residual in standard errors.

    The intercept's spatial term has `left` only a share of each level, and of the evidence.
    """
    if left * len(scores) < 1:
        return np.inf
    weights, alike, counts = np.unique(weight, return_inverse=True, return_counts=True)
    squares = np.bincount(alike, scores**2)

    def deviance(log: float) -> float:
        variance = 1 + weights * np.exp(-log)
        return float(np.sum(left * counts * np.log(variance) + squares / variance))

    typical = np.log(np.median(weight))
    best = minimize_scalar(deviance, bounds=(typical + np.log(_LEAST_RIDGE), typical + 8))
    return float(np.exp(best.x)) if scores @ scores - best.fun > CLEAR**2 else np.inf


def _by_batches(cells: Cells, squares: Vector) -> float:
    """Return a row's degrees of freedom, from how batches of a site's record differ."""
    counts = np.diff(cells.starts)
    long = (counts >= _BATCHES)[cells.site]
    if not long.any():
        return float(min(2 / np.var(squares / squares.mean()), 1))
    place = np.arange(len(squares)) - cells.starts[cells.site]
    batch = (cells.site * _BATCHES + place * _BATCHES // counts[cells.site])[long]
    batch = np.unique(batch, return_inverse=True)[1]
    sizes = np.bincount(batch).reshape(-1, _BATCHES)
    means = np.bincount(batch, squares[long]).reshape(sizes.shape) / sizes
    shares = means / np.maximum(means.sum(axis=1, keepdims=True), 1e-300)
    # Gamma variables of shape a have shares of variance (1 − 1/k) / (k (k a + 1)).
    scatter = np.var(shares, axis=1) * _BATCHES / (1 - 1 / _BATCHES)

    def excess(share: float) -> float:
        return float(np.sum(1 / (share * sizes.sum(axis=1) / 2 + 1) - scatter))

    return 1.0 if excess(1) >= 0 else 1e-6 if excess(1e-6) <= 0 else float(brentq(excess, 1e-6, 1))


def _variances(squares: Vector, count: Vector, independence: float) -> Vector:
    """Return each site's variance over their mean, shrunk under an inverse gamma prior."""
    if squares.sum() <= 0:  # sums that a mesh has moved, of records without noise
        return np.ones(len(count))
    variance = squares / np.maximum(count, 1) / max(squares.sum() / max(count.sum(), 1), 1e-300)
    variance, freedom = np.maximum(variance, 0), independence * count
    telling = freedom >= FEWEST_FREEDOM
    if np.count_nonzero(telling) < 2:
        return np.ones(len(count))
    half, alike = np.unique(freedom[telling] / 2, return_inverse=True)
    floor = np.median(variance[telling]) / HEAVIEST_SITE
    logs = np.log(np.maximum(variance[telling], floor or 1 / HEAVIEST_SITE))
    logs += (np.log(half) - digamma(half))[alike]
    chance = polygamma(1, half)
    error = np.sqrt(np.sum((2 * chance**2 + polygamma(3, half))[alike])) / len(alike)
    spread = np.var(logs, ddof=1) - chance[alike].mean()
    if spread < CLEAR * error:
        return np.ones(len(count))
    shape = brentq(lambda a: polygamma(1, a) - spread, 1e-3, 1e12)
    typical = np.exp(logs.mean() + digamma(shape) - np.log(shape))
    shrunk = (2 * shape * typical + freedom * variance) / (2 * shape + freedom)
    shrunk = np.maximum(shrunk, np.exp(logs.mean()) / HEAVIEST_SITE)
    return np.asarray(shrunk / np.average(shrunk, weights=count + 1))
