"""Cholesky factors of scaled Gram blocks, and what is read off them."""

import numpy as np
from scipy.linalg import lapack

from dstvc.arrays import Array, Matrix, Vector

_SMALL, _BAND = 100, 128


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
    """Return the inverse of a lower triangular matrix, by products, which let threads run."""
    if len(lower) <= _SMALL:
        return np.asarray(lapack.dtrtri(lower.T, lower=False)[0].T) if lower.size else lower
    result = np.zeros(lower.shape)
    _invert(lower, result)
    return result


def _invert(lower: Matrix, result: Matrix) -> None:
    if len(lower) <= _SMALL:
        result[:] = inverted(lower)
        return
    first, second = slice(len(lower) // 2), slice(len(lower) // 2, None)
    for half in first, second:
        _invert(lower[half, half], result[half, half])
    left, corner, right = result[second, second], lower[second, first], result[first, first]
    # Taken in bands, a triangle costs little more than half as much as a square.
    between = np.empty(corner.shape)
    for band in _bands(len(right)):
        np.matmul(corner[:, band.start :], -right[band.start :, band], out=between[:, band])
    for band in _bands(len(left)):
        np.matmul(left[band, : band.stop], between[: band.stop], out=result[second, first][band])


def _bands(size: int) -> list[slice]:
    return [slice(start, start + _BAND) for start in range(0, size, _BAND)]


def inverted_factors(grams: Array, scales: Matrix) -> Array:
    """Return the inverse of the `factor` of each of a stack."""
    if scales.shape[1] > _SMALL:
        return np.array([inverted(factor(*one)) for one in zip(grams, scales, strict=True)])
    stack, diagonal = grams * scales[:, None], np.arange(scales.shape[1])
    stack *= scales[:, :, None]
    stack[:, diagonal, diagonal] += 1
    for matrix, gram, scale in zip(stack, grams, scales, strict=True):
        upper, failed = lapack.dpotrf(matrix.T, lower=False, overwrite_a=True)
        upper = factor(gram, scale).T if failed else upper
        matrix[:] = lapack.dtrtri(upper, lower=False, overwrite_c=True)[0].T
    return np.asarray(stack)


def forward(lower: Matrix, right: Matrix) -> Matrix:
    """Return lower⁻¹ right, in blocks. Unlike SciPy's solver, products let other threads run."""
    result = np.empty(right.shape)
    for rows in _bands(len(lower)):
        left = right[rows]
        if rows.start:
            left = left - lower[rows, : rows.start] @ result[: rows.start]
        np.matmul(inverted(lower[rows, rows]), left, out=result[rows])
    return result


def logdet_of(lower: Matrix) -> float:
    return float(2 * np.log(lower.diagonal()).sum())
