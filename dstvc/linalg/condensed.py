"""The same Gram matrix from fewer times, where many lie between two knots.

Over a short run of times, the products of F̂'s columns span few functions. A few of the times fix
those, and so can carry the weights of all the rest, as the nodes of a quadrature rule do.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from dstvc.arrays import Array, Index, Matrix
from dstvc.bases.frame import Frame
from dstvc.linalg.periods import spanned
from dstvc.runtime.threads import each

_LEAST_TIMES = 8  # for each slot: twice what a linear axis needs
_RUN = 6  # slots' worth of times. A run's ends cost about as much as one slot
_MISSED = 1e-10  # the share of a product that the chosen times may miss


def condensed(frame: Frame, weights: Array) -> tuple[Frame, Array] | None:
    """Return None unless half of the times do. The new weights may be negative."""
    times, slots = frame.times.shape
    if frame.cells is not None or times < _LEAST_TIMES * slots or 2 * len(frame.sites) < slots:
        return None
    length = min(_RUN * times // slots, 1024)
    runs = [slice(start, start + length) for start in range(0, times, length)]
    trial = runs[len(runs) // 3]
    own, shares = tried = _rule(frame.times[trial])
    if 2 * len(own) > len(shares):
        return None
    rules = each(lambda run: tried if run is trial else _rule(frame.times[run]), runs)
    kept = np.concatenate([run.start + own for run, (own, _) in zip(runs, rules, strict=True)])
    if 2 * len(kept) > times:
        return None
    moved = [weights[..., run] @ shares for run, (_, shares) in zip(runs, rules, strict=True)]
    return Frame(frame.sites, frame.times[kept]), np.concatenate(moved, axis=2)


def _rule(times: Matrix) -> tuple[Index, Matrix]:
    """Return some rows of F̂, and the share of each row's weight that each of those takes."""
    short = spanned(times)[0]
    short /= np.linalg.norm(short, axis=0)
    # These are the inner products of the rows' outer squares.
    kernel = np.square(short @ short.T)
    factor, order, rank, _ = lapack.dpstrf(kernel, tol=1e-13 * kernel.max(), lower=True)
    factor, order = np.tril(factor[:, :rank]), order - 1
    shares = np.empty(factor.shape)
    shares[order] = solve_triangular(factor[:rank], factor.T, "T", lower=True).T
    squares = np.square(times @ np.random.default_rng(0).normal(size=(times.shape[1], 4)))
    if np.abs(shares @ squares[order[:rank]] - squares).max() > _MISSED * squares.max():
        return np.arange(len(times)), np.eye(len(times))
    return order[:rank], shares
