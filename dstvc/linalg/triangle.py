"""The inverse of a Cholesky factor, which may be in float32."""

import numpy as np

from dstvc.arrays import Index, Matrix, Vector, single_in_units
from dstvc.linalg.dense import bands, factor_of_blocks, invert

_BAND = 256


class Triangle:
    """The lower T with T'T = H⁻¹, for an H that is given as to `factor_of_blocks`.

    Given H's `diagonal` it is in float32, for H scaled to a diagonal of ones. T's own diagonal is
    kept apart in float64, so that a faint column's variance differs from 1 by the right amount.
    """

    def __init__(
        self,
        blocks: list[list[Matrix]],
        scale: Vector,
        ridge: Vector,
        diagonal: Vector | None = None,
    ) -> None:
        single = self._single = diagonal is not None
        unit = self._unit = np.ones(len(scale)) if diagonal is None else _root(diagonal) ** -1
        lower = factor_of_blocks(blocks, scale * unit, ridge * unit**2, single=single)
        pivots = lower.diagonal().astype(float)
        if single:
            np.fill_diagonal(lower, 0)
            pivots = _root(1 - np.einsum("ij,ij->i", lower, lower).astype(float))
            np.fill_diagonal(lower, pivots)
        invert(lower)
        np.fill_diagonal(lower, 0)
        self._below, self._diagonal = lower, unit / pivots
        self.logdet = float(-2 * np.log(self._diagonal).sum())  # of H
        self.variance: Vector = self._diagonal**2 + np.einsum("ij,ij->j", lower, lower) * unit**2
        # Taken in bands, a triangle costs half as much as a square.
        self._bands = bands(len(lower), _BAND)

    def whiten(self, rows: Matrix) -> Matrix:
        """Return T times each row."""
        values, size = self._typed(rows * self._unit)
        parts = [values[:, : band.stop] @ self._below[band, : band.stop].T for band in self._bands]
        return np.asarray(rows * self._diagonal + size * np.hstack(parts, dtype=float))

    def colour(self, rows: Matrix) -> Matrix:
        """Return T' times each row."""
        values, size = self._typed(rows)
        parts = [values[:, band.start :] @ self._below[band.start :, band] for band in self._bands]
        return np.asarray(rows * self._diagonal + size * self._unit * np.hstack(parts, dtype=float))

    def matrix(self, scale: Vector) -> Matrix:
        """Return T, with each column times its scale."""
        result = self._below * (self._unit * scale)
        np.fill_diagonal(result, self._diagonal * scale)
        return np.asarray(result)

    def columns(self, some: Index) -> Matrix:
        """Return these columns of T."""
        result = self._below[:, some] * self._unit[some]
        result[some, np.arange(len(some))] = self._diagonal[some]
        return np.asarray(result)

    def _typed(self, rows: Matrix) -> tuple[Matrix, float]:
        return single_in_units(rows) if self._single else (rows, 1.0)


def _root(squares: Vector) -> Vector:
    if not (squares > 0).all():
        raise np.linalg.LinAlgError("Float32 has too few digits for this matrix.")
    return np.asarray(np.sqrt(squares))
