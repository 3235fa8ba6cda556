"""Quantiles of a count whose linear predictor is uncertain."""

from collections.abc import Callable

import numpy as np
from scipy import special

from dstvc.arrays import Index, Mask, Vector

_MOST_COUNT = 2.0**51  # sums of two such whole numbers are exact
_NODES, _MASSES = special.roots_hermitenorm(16)


def count_quantile(share: float, eta: Vector, variance: Vector, dispersion: float) -> Vector:
    """Return a quantile of a count whose log mean is normal. It is Poisson at dispersion 0."""
    mean = np.exp(np.minimum(eta, np.log(_MOST_COUNT)))
    guess = mean + special.ndtri(share) * np.sqrt(mean + (variance + dispersion) * mean**2)

    def reached(count: Vector, cells: Index) -> Mask:
        size = np.full(len(cells), 1 / dispersion) if dispersion else None
        centre = eta[cells] + np.log(dispersion or 1)
        return _chance_above(count + 1, size, centre, variance[cells]) >= share

    return _first(reached, guess, np.full(len(eta), _MOST_COUNT))


def success_quantile(share: float, eta: Vector, variance: Vector, trials: Vector) -> Vector:
    """Return a quantile of the number of successes, where the logit of their chance is normal."""
    mean, spread = trials * special.expit(eta), trials * special.expit(eta) * special.expit(-eta)
    guess = mean + special.ndtri(share) * np.sqrt(spread + variance * spread**2)

    def reached(count: Vector, cells: Index) -> Mask:
        return _chance_above(count + 1, trials[cells] - count, eta[cells], variance[cells]) >= share

    return _first(reached, guess, trials)


def _chance_above(a: Vector, b: Vector | None, mean: Vector, variance: Vector) -> Vector:
    """Return the chance that T = log G_a − log G_b exceeds a normal η. G_a is gamma, of shape a.

    That is P(count < a) for a binomial with a + b − 1 trials, for a negative binomial of size b
    and mean b exp(η), and without G_b for a Poisson count.
    """

    def cumulant(order: int, cells: Mask) -> Vector:
        other = 0 if b is None else (-1) ** order * special.polygamma(order - 1, b[cells])
        return np.asarray(special.polygamma(order - 1, a[cells]) + other)

    # Quadrature over η fails where T is the narrower of the two. There T − η is nearly normal.
    wide = variance > 2 * (1 / a if b is None else 1 / a + 1 / b)
    wide[wide] = variance[wide] > 2 * cumulant(2, wide)
    chance, narrow = np.empty(len(a)), ~wide
    eta = mean[narrow, None] + np.sqrt(variance[narrow, None]) * _NODES
    if b is None:
        below = special.gammainc(a[narrow, None], np.exp(np.minimum(eta, 200)))
    else:
        below = special.betainc(a[narrow, None], b[narrow, None], special.expit(eta))
    chance[narrow] = 1 - below @ _MASSES / _MASSES.sum()
    sd = np.sqrt(variance[wide] + cumulant(2, wide))
    z, skew = (cumulant(1, wide) - mean[wide]) / sd, cumulant(3, wide) / sd**3
    chance[wide] = special.ndtr(z + skew * (np.minimum(z**2, 25) - 1) / 6)
    return chance


def _first(reached: Callable[[Vector, Index], Mask], guess: Vector, most: Vector) -> Vector:
    """Return each cell's least whole number up to `most` at which a rising condition holds.

    Steps from the guess double until they pass it, and bisection does the rest.
    """
    low, high = np.zeros(len(most)), most.astype(float)
    probe = np.clip(np.floor(guess), 0, most - 1)
    step = np.ceil((probe + 1) / 64)
    while (cells := np.flatnonzero(low < high)).size:
        enough = reached(probe[cells], cells)
        above, below = cells[enough], cells[~enough]
        high[above], low[below] = probe[above], probe[below] + 1
        probe[cells] += np.where(enough, -step[cells], step[cells])
        probe = np.where((low <= probe) & (probe < high), probe, (low + high) // 2)
        step *= 2
    return low
