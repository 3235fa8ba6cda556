"""Cholesky factors of scaled Gram blocks, and what is read off them."""

from collections.abc import Callable, Iterable
from itertools import accumulate, combinations, pairwise, starmap

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from dstvc.arrays import Array, Matrix, Vector, flushed
from dstvc.runtime.threads import each

SINGLE_OVERLAP = 1e3  # the most by which overlapping columns may magnify float32's error of 1e-7
_SMALL, _BAND = 100, 128
_SHARED = 2**26  # multiplications that are worth a second thread


def factor(gram: Matrix, scale: Vector, ridge: Vector | float = 1.0) -> Matrix:
    """Return the lower Cholesky factor of scale · gram · scale + diag(ridge)."""
    return factor_of_blocks([[gram]], scale, ridge, single=gram.dtype == np.float32)


def factor_of_blocks(
    blocks: list[list[Matrix]], scale: Vector, ridge: Vector | float, *, single: bool = False
) -> Matrix:
    """Return the `factor` of a matrix whose rows of blocks are given up to the diagonal.

    Where columns overlap and the noise is tiny, rounding in them can outweigh the ridge. The
    diagonal then grows by the least share that mends it. A `single` factor is in float32, and is
    never mended.
    """
    spans = list(starmap(slice, pairwise(accumulate((len(row[0]) for row in blocks), initial=0))))
    matrix = np.empty((len(scale), len(scale)), np.float32 if single else float)
    cholesky = lapack.get_lapack_funcs("potrf", [matrix])
    for share in (0,) if single else (0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4):
        for rows, row in zip(spans, blocks, strict=True):
            for columns, block in zip(spans, row, strict=False):
                np.multiply(block, scale[columns], out=matrix[rows, columns])
            matrix[rows, : rows.stop] *= scale[rows, None].astype(matrix.dtype)
            if single:
                matrix[rows, rows.stop :] = 0
                flushed(matrix[rows])
        diagonal = matrix.diagonal() + ridge
        np.fill_diagonal(matrix, diagonal + share * diagonal.max(initial=0))
        upper, failed = cholesky(matrix.T, lower=False, overwrite_a=True)
        if not failed:
            return np.asarray(upper.T)
    raise np.linalg.LinAlgError("The Gram matrix is not positive semi-definite.")


def assembled(blocks: list[Matrix], width: int, dtype: DTypeLike) -> Matrix:
    """Return one matrix from its blocks, which come in rows of so many."""
    rows = [blocks[start : start + width] for start in range(0, len(blocks), width)]
    edges = np.cumsum([0, *(len(row[0]) for row in rows)])
    result = np.empty((edges[-1], sum(block.shape[1] for block in rows[0])), dtype)
    for row, part in zip(rows, np.split(result, edges[1:-1]), strict=True):
        np.concatenate(row, axis=1, out=part)
    return result


def less_square(matrix: Matrix, rows: Matrix) -> Matrix:
    """Return matrix − rows' rows."""
    result = np.empty_like(matrix, order="C")
    parts = _shared(len(matrix), rows.size * len(matrix) // 2)

    def fill(pair: tuple[slice, slice]) -> None:
        a, b = pair
        np.subtract(matrix[a, b], rows[:, a].T @ rows[:, b], out=result[a, b])
        if a != b:
            result[b, a] = result[a, b].T

    each(fill, [*combinations(parts, 2), *zip(parts, parts, strict=True)])
    return result


def inverted(lower: Matrix) -> Matrix:
    """Return the inverse of a lower triangular matrix."""
    if len(lower) <= _SMALL:
        inverse = lapack.get_lapack_funcs("trtri", [lower])
        return np.asarray(inverse(lower.T, lower=False)[0].T) if lower.size else lower
    invert(result := lower.copy())
    return result


def invert(lower: Matrix) -> None:
    """Put its inverse in its place, by products, which let threads run."""
    if len(lower) <= _SMALL:
        lower[:] = inverted(lower)
        return
    first, second = _halves(len(lower))
    run: Callable[..., object] = each if len(lower) ** 3 // 16 >= _SHARED else _in_turn
    run(lambda half: invert(lower[half, half]), [first, second])
    left, corner, right = lower[second, second], lower[second, first], lower[first, first]
    between = np.empty(corner.shape, lower.dtype)

    # Taken in bands, a triangle costs little more than half as much as a square.
    def times_right(band: slice) -> None:
        np.matmul(corner[:, band.start :], -right[band.start :, band], out=between[:, band])

    def times_left(band: slice) -> None:
        np.matmul(left[band, : band.stop], between[: band.stop], out=corner[band])

    run(times_right, bands(len(right)))
    run(times_left, bands(len(left))[::-1])


def _in_turn(function: Callable[[slice], object], parts: Iterable[slice]) -> list[object]:
    return [function(part) for part in parts]


def _halves(size: int) -> list[slice]:
    return [slice(size // 2), slice(size // 2, None)]


def _shared(size: int, work: int) -> list[slice]:
    """Return a part for each thread. The work alone decides, and not the machine."""
    return _halves(size) if work >= _SHARED else [slice(None)]


def bands(size: int, width: int = _BAND) -> list[slice]:
    return [slice(start, start + width) for start in range(0, size, width)]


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


def forward(lower: Matrix) -> Callable[[Matrix], Matrix]:
    """Return the map to lower⁻¹ right. Unlike SciPy's solver, products let other threads run."""
    inverses = [(rows, inverted(lower[rows, rows])) for rows in bands(len(lower))]

    def solved(right: Matrix) -> Matrix:
        result = np.empty(right.shape, lower.dtype)

        def solve(part: slice) -> None:
            for rows, inverse in inverses:
                left = right[rows, part]
                if rows.start:
                    left = left - lower[rows, : rows.start] @ result[: rows.start, part]
                np.matmul(inverse, left, out=result[rows, part])

        each(solve, _shared(right.shape[1], right.size * len(lower) // 2))
        return result

    return solved


def logdet_of(lower: Matrix) -> float:
    return float(2 * np.log(lower.diagonal(), dtype=float).sum())
