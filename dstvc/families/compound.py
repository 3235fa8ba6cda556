"""The Tweedie distribution's series: a Poisson number of gamma amounts, each of shape a.

Over its mean, y depends on the power and on λ, the expected number of amounts, alone. So each
series is summed on a grid of log λ, and cells read it from there.
"""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, RegularGridInterpolator

from dstvc.arrays import Matrix, Vector
from dstvc.families.bounds import MASSES, NODES, log_gamma_cumulants, skewed_quantile

_FEW, _MANY = -24.0, 10.0  # in log λ: one amount is all that counts, and y is all but normal
_TERMS = 64
_LOGS, _SCORES = np.arange(-7, 9.1, 0.125), np.linspace(-5, 5, 51)


def log_peak(log_events: Vector, power: float) -> Vector:
    """Return the log density of y / μ at 1."""
    each, inside = (2 - power) / (power - 1), np.clip(log_events, _FEW, _MANY)
    slope = np.where(log_events < _FEW, 1 + each, 0.5)
    # Beyond the grid, what is left of the saddlepoint's error falls as 1 / λ.
    error = _peaks(power)(_MANY) - 0.5 * (_MANY + np.log(each / (2 * np.pi * (1 + each))))
    beyond = slope * (log_events - inside) + error * np.expm1(-np.maximum(log_events - _MANY, 0))
    return np.asarray(_peaks(power)(inside) + beyond)


def compound_quantile(
    share: float, eta: Vector, variance: Vector, log_events: Vector, power: float
) -> Vector:
    """Return a quantile of y where η is normal, given log λ at its mean.

    Given η, y above zero is nearly gamma. Its cumulants are mixed, and the series corrects that.
    """
    moments, sd, cumulants = np.zeros((6, len(eta))), np.sqrt(variance), _cumulants(power)
    for node, mass in zip(NODES, MASSES, strict=True):
        log = np.clip(log_events + (2 - power) * node * sd, -200, 40)
        some = -np.expm1(-np.exp(log))
        first, second, third = cumulants(np.maximum(log, _FEW))
        first, second, third = first + node * sd - np.log(some), np.exp(second), -np.exp(third)
        raw = first, second + first**2, third + first * (3 * second + first**2)
        moments += mass * some * np.array([np.ones(len(eta)), log, second, *raw])
    result, above = np.zeros(len(eta)), moments[0] > 1 - share
    within = 1 - (1 - share) / moments[0, above]
    log, own, mean, second, third = moments[1:, above] / moments[0, above]
    spread = np.maximum(second - mean**2, own)
    rough = skewed_quantile(
        within, eta[above] + mean, spread, third - mean * (3 * spread + mean**2)
    )
    place = [np.clip(v, g[0], g[-1]) for v, g in ((log, _LOGS), (special.ndtri(within), _SCORES))]
    fading = np.exp(np.minimum(_LOGS[-1] - log, 0)) * own / spread
    result[above] = rough * np.exp(fading * _corrections(power)(np.column_stack(place)))
    return result


def _numbers(events: Vector, sd: Vector) -> tuple[Matrix, Vector]:
    """Return the numbers of amounts that count, and their step: a smooth series needs few."""
    step = np.maximum(np.floor(sd / 2), 1)
    first = np.maximum(np.rint(events) - step * (_TERMS * 2 // 5), 1)
    return first[:, None] + step[:, None] * np.arange(_TERMS), step


@lru_cache(maxsize=16)
def _peaks(power: float) -> CubicSpline:
    each = (2 - power) / (power - 1)
    # Amounts that are nearly all of one size make the density ripple.
    points = 1401 if each > 3 else 351
    logs = np.concatenate([np.arange(_FEW, -4, 0.1), np.linspace(-4, _MANY, points)])
    events = np.exp(logs)
    numbers, step = _numbers(events, np.sqrt(events / (1 + each)))
    numbers = numbers.astype(np.intp)
    whole, own = np.flatnonzero(np.bincount(numbers.ravel())), np.zeros(numbers.max() + 1)
    own[whole] = each * whole * np.log(each) - special.gammaln([whole + 1, each * whole]).sum(
        axis=0
    )
    terms = own[numbers]
    terms += (1 + each) * (numbers * logs[:, None] - events[:, None])
    top = terms.max(axis=1)
    series = np.exp(np.maximum(terms - top[:, None], -50)).sum(axis=1)
    return CubicSpline(logs, top + np.log(series * step))


def _shape(events: Vector, power: float) -> Vector:
    """Return that of the gamma distribution with the mean and the variance of y above zero."""
    return np.asarray(1 / (-np.expm1(-events) / (events * (2 - power)) - np.exp(-events)))


@lru_cache(maxsize=4)
def _cumulants(power: float) -> CubicSpline:
    """Return that gamma's log's by log λ: the first, and the logs of the next two's sizes."""
    logs = np.arange(_FEW, 40.1, 0.125)
    first, second, third = log_gamma_cumulants(_shape(np.exp(logs), power))
    return CubicSpline(logs, [first, np.log(second), np.log(-third)], axis=1)


@lru_cache(maxsize=4)
def _corrections(power: float) -> RegularGridInterpolator:
    """Return the log of the quantiles of y above zero over that gamma's, by log λ and probit."""
    each, events = (2 - power) / (power - 1), np.exp(_LOGS)
    shape = _shape(events, power)[:, None]
    mean = (events * each / -np.expm1(-events))[:, None]
    rough = np.maximum(special.gammaincinv(shape, special.ndtr(_SCORES)) * mean / shape, 1e-280)
    numbers = _numbers(events, np.sqrt(events))[0]
    masses = special.softmax(numbers * _LOGS[:, None] - special.gammaln(numbers + 1), axis=1)
    table = np.empty(rough.shape)
    for row, (guess, number, mass) in enumerate(zip(rough, numbers, masses, strict=True)):
        number, mass = number[mass > 1e-10], mass[mass > 1e-10]
        below = special.gammainc(each * number, guess[:, None]) @ mass
        scores = special.ndtri(np.clip(below, 1e-15, 1 - 1e-15))
        table[row] = np.interp(_SCORES, scores, np.log(guess)) - np.log(guess)
    return RegularGridInterpolator((_LOGS, _SCORES), table)
