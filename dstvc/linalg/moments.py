"""Weighted sums of the products of basis vectors, over one side of a mesh."""

from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector

SLAB = 2**21  # numbers in a temporary array
_SITES = 1024  # whose rows of Ê are gathered at once


class Side:
    """The distinct basis vectors that two sets of columns use on one side of the mesh."""

    def __init__(self, a: Index, b: Index) -> None:
        self.a, self.b = a, b
        self.first, self.in_first = np.unique(a, return_inverse=True)
        self.second, self.in_second = np.unique(b, return_inverse=True)
        self.pairs = len(self.first) * len(self.second)

    @cached_property
    def swapped(self) -> "Side":
        return Side(self.b, self.a)

    def spread(self, values: Matrix) -> Matrix:
        """Return values for the distinct vectors at each pair of columns."""
        return values.take(self.in_first, axis=0).take(self.in_second, axis=1)


def moments(weights: Matrix, first: Matrix, second: Matrix) -> Array:
    """Return Σ_t weights_st first_ta second_tb, as s × a × b."""
    (sites, times), a, b = weights.shape, first.shape[1], second.shape[1]
    if a > b:
        return moments(weights, second, first).transpose(0, 2, 1)
    if sites < b and first is second:
        return np.stack([signed_square(first.T, row) for row in weights])
    if sites < b:
        return np.stack([(first.T * row) @ second for row in weights])
    result = np.empty((sites, a, b))
    step = max(1, SLAB // (8 * times * b))
    for start in range(0, a, step):
        products = first[:, start : start + step, None] * second[:, None, :]
        sums = weights @ products.reshape(times, -1)
        result[:, start : start + step] = sums.reshape(sites, -1, b)
    return result


def signed_square(values: Matrix, weights: Array) -> Matrix:
    """Return values · diag(weights) · values', by symmetric products at half the cost."""
    values, negative = values * np.sqrt(np.abs(weights)), weights < 0
    if not negative.any():
        return values @ values.T
    above, below = values.compress(~negative, axis=1), values.compress(negative, axis=1)
    return np.asarray(above @ above.T - below @ below.T)


def gram_of(basis: Matrix, weights: Vector) -> Matrix:
    """Return basis' · diag(weights) · basis, where many weights may be zero."""
    present = np.flatnonzero(weights)
    runs = np.array_split(present, 1 + len(present) // _SITES)
    return np.asarray(sum(signed_square(basis[run].T, weights[run]) for run in runs))
