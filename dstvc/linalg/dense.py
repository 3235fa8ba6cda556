"""Cholesky factors of scaled Gram blocks, and what is read off them."""

import numpy as np
from scipy.linalg import lapack

from dstvc.arrays import Matrix, Vector


def factor(gram: Matrix, scale: Vector, ridge: Vector | float = 1.0) -> Matrix:
    """Return the lower Cholesky factor of scale · gram · scale + diag(ridge).

    Where columns overlap and the noise is tiny, rounding in `gram` can outweigh the ridge. The
    diagonal then grows by the least share that mends it.
    """
    for share in (0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4):
        matrix = gram * scale
        matrix *= scale[:, None]
        diagonal = matrix.diagonal() + ridge
        np.fill_diagonal(matrix, diagonal + share * diagonal.max(initial=0))
        upper, failed = lapack.dpotrf(matrix.T, lower=False, overwrite_a=True)
        if not failed:
            return np.asarray(upper.T)
    raise np.linalg.LinAlgError("The Gram matrix is not positive semi-definite.")


def inverted(lower: Matrix) -> Matrix:
    """Return the inverse of a lower triangular matrix, by halves: LAPACK takes twice as long."""
    if len(lower) <= 64:
        return np.asarray(lapack.dtrtri(lower.T, lower=False)[0].T) if lower.size else lower
    first, second, result = (
        slice(len(lower) // 2),
        slice(len(lower) // 2, None),
        np.zeros(lower.shape),
    )
    result[first, first], result[second, second] = (inverted(lower[k, k]) for k in (first, second))
    result[second, first] = -result[second, second] @ (lower[second, first] @ result[first, first])
    return result


def forward(lower: Matrix, right: Matrix) -> Matrix:
    """Return lower⁻¹ right, in blocks. Unlike SciPy's solver, products let other threads run."""
    result = np.empty(right.shape)
    for start in range(0, len(lower), 128):
        rows = slice(start, start + 128)
        left = right[rows] - lower[rows, :start] @ result[:start]
        np.matmul(inverted(lower[rows, rows]), left, out=result[rows])
    return result


def logdet_of(lower: Matrix) -> float:
    return float(2 * np.log(lower.diagonal()).sum())
