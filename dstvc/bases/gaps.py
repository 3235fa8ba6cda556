"""A fitted basis away from its data: what it carries there, and what it then misses."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.bases.moran import Basis
from dstvc.bases.points import even_sample

_LAGS = 24
_TRIALS = 48  # knots round which a hole is made
_LEAST_FADE = 1e-3  # over the whole record, so that the nearer side of a gap counts more


def carried(basis: Basis, coefficients: Matrix, edf: Matrix | float = 1.0) -> Basis:
    """Return a linear axis's basis, which carries its last value on as these rows of Γ would.

    Both the share that lasts over a lag and the loss come from forecasts within the record. Each
    knows only the mean of its own past, since a series that drifts seems to return to the mean of
    the whole. `edf` is each coefficient's share of a parameter.
    """
    times, values = basis.knots[:, 0], basis.at(basis.knots)
    count, span = len(times), np.ptp(times)
    past = np.cumsum(values, axis=0) / np.arange(1, count + 1)[:, None]
    before = times - _staleness(times, values, coefficients, edf)
    unseen = values - np.column_stack([np.interp(before, times, one) for one in values.T])
    products = coefficients.T @ coefficients
    lags = np.unique(np.geomspace(1, max(count // 2, 1), _LAGS).astype(int))
    apart = np.array([np.mean(times[lag:] - times[:-lag]) for lag in lags])
    lasting, shares, errors = 1.0, [], []
    for lag, fade in zip(lags, np.exp(-_LEAST_FADE * apart / span), strict=True):
        origins = np.arange(count // 4, count - lag)
        now, later = values[origins] - past[origins], values[origins + lag] - past[origins]
        pulled = now @ products
        lasting = np.clip(np.vdot(pulled, later) / (np.vdot(pulled, now) + 1e-300), 0, lasting)
        error = later - fade * lasting * now
        # The posterior holds what the last value has not yet seen. A smooth series goes on in the
        # same direction, so that the two errors go together.
        errors.append(np.mean(error * (error + 2 * lasting * unseen[origins]), axis=0))
        shares.append(fade * lasting)
    far = 2 * span
    carry = np.column_stack([[0, *apart, far], [1, *shares, 0]])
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


def _staleness(times: Vector, values: Matrix, coefficients: Matrix, edf: Matrix | float) -> float:
    """Return by how long a fitted last value lags, as a straight line's would.

    The rows count by how much they move.
    """
    moves = coefficients**2 @ np.sum(np.diff(values, axis=0) ** 2, axis=0) + 1e-300
    kept = np.average(np.broadcast_to(edf, coefficients.shape), axis=0, weights=moves)
    line = times - times.mean()
    return float(max(line[-1] - values[-1] @ (kept * np.linalg.lstsq(values, line)[0]), 0))


def _table(remoteness: Vector, errors: Matrix, far: float) -> Matrix:
    """Return the rows (remoteness, each vector's loss), from none at 0 to all at `far`."""
    table = np.column_stack([np.maximum.accumulate(np.minimum(remoteness, far)), errors])
    return np.vstack([np.zeros(table.shape[1]), table, [far, *np.ones(errors.shape[1])]])
