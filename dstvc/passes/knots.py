"""One set of coefficients on its way from the knots to the kernel's fields, and its scores back."""

import numpy as np

from dstvc.arrays import Array, Matrix, as_single
from dstvc.passes.local import Local
from dstvc.passes.scores import ScoreTally

_MOST_LOADING = 1e4  # up to which sums over knots keep three of float32's digits


class OnKnots:
    """For one stretch. What is `rough` may take float32, which halves the cost of the products.

    Fields and scores are covariate × local function × site, and `near` is `Bases.near_knots`.
    """

    def __init__(self, tally: ScoreTally, local: Local, *, rough: bool) -> None:
        self._tally, self._local = tally, local
        self._single = rough and np.abs(tally.from_knots).max() < _MOST_LOADING
        gamma = tally.on_knots(local.back).swapaxes(1, 2)
        # Terms that the start lacks have no field, and are spared the product.
        self._total, self._used = np.zeros(gamma.shape), np.asarray(gamma.any(axis=2))
        self._gamma = self.typed(gamma[self._used])

    def typed(self, values: Array) -> Array:
        return as_single(values) if self._single else values

    def write(self, near: Matrix, fields: Array) -> None:
        """Write the fields at some sites, but for those that are zero."""
        narrow = np.zeros((*self._used.shape, len(near)), near.dtype)
        narrow[self._used] = self._gamma @ near.T
        self._local.spread(narrow, self._used, fields)

    def add(self, near: Matrix, scores: Array) -> None:
        size = 1.0
        if self._single:
            size = np.abs(scores[:, 0]).max() or 1.0
            scores = np.divide(scores, size, out=np.empty(scores.shape, near.dtype))
        found = self._local.gathered(scores).reshape(-1, len(near)) @ near
        self._total += np.multiply(found, size, dtype=float).reshape(self._total.shape)

    def end(self) -> None:
        self._tally.add_on_knots(self._total.swapaxes(1, 2), self._local.back)
