"""A fitted basis away from its data: what it carries there, and what it then misses."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.bases.moran import Basis
from dstvc.bases.points import even_sample

_LAGS = 24
_TRIALS = 48  # knots round which a hole is made
_LEAST_FADE = 1e-3  # over the whole record, so that the nearer side of a gap counts more


def carried(basis: Basis, coefficients: Matrix) -> Basis:
    """Return a linear axis's basis, which carries its last value on as these rows of Γ would.

    The share that is carried over a lag is the regression of their series on its own past.
    """
    times, values = basis.knots[:, 0], basis.at(basis.knots)
    series, span = coefficients @ values.T, np.ptp(times)
    lags = np.unique(np.geomspace(1, max(len(times) // 2, 1), _LAGS).astype(int))
    apart = np.array([np.mean(times[lag:] - times[:-lag]) for lag in lags])
    share = np.array([_regression(series[:, lag:], series[:, :-lag]) for lag in lags])
    share = np.minimum.accumulate(np.clip(share, 0, 1)) * np.exp(-_LEAST_FADE * apart / span)
    errors = [
        np.mean((values[lag:] - kept * values[:-lag]) ** 2, axis=0)
        for lag, kept in zip(lags, share, strict=True)
    ]
    far = 2 * span
    carry = np.column_stack([[0, *apart, far], [1, *share, 0]])
    return replace(basis, carry=carry, losses=_table(apart, np.array(errors), far))


def with_losses(basis: Basis) -> Basis:
    """Return a spatial basis with its losses in holes of growing size among its knots."""
    knots, precision = basis.knots, basis.precision
    own = precision.diagonal()
    remoteness, errors = [np.mean(1 / own)], [np.mean((basis.loadings.T / own) ** 2, axis=1)]
    middles = knots[even_sample(knots, _TRIALS)]
    nearest = np.argsort(basis.to_knots(middles), axis=1, kind="stable")
    for size in (size for size in (4, 16, 64, 256) if 3 * size <= len(knots)):
        holes = nearest[:, :size]
        weights = np.linalg.solve(precision[holes[:, :, None], holes[:, None]], np.eye(size)[0])
        remoteness.append(weights[:, 0].mean())
        errors.append(np.mean(np.einsum("hk,hkl->hl", weights, basis.loadings[holes]) ** 2, axis=0))
    return replace(basis, losses=_table(np.array(remoteness), np.array(errors), 1.0))


def _regression(later: Matrix, earlier: Matrix) -> float:
    return float(np.vdot(later, earlier) / (np.vdot(earlier, earlier) + 1e-300))


def _table(remoteness: Vector, errors: Matrix, far: float) -> Matrix:
    """Return the rows (remoteness, each vector's loss), from none at 0 to all at `far`."""
    table = np.column_stack([np.maximum.accumulate(np.minimum(remoteness, far)), errors])
    return np.vstack([np.zeros(table.shape[1]), table, [far, *np.ones(errors.shape[1])]])
