"""Other vectors for the span of a basis, which give its processes another prior."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.bases.moran import Basis


def turned(basis: Basis, turn: Matrix) -> Basis:
    return replace(basis, loadings=basis.loadings @ turn, shift=basis.shift @ turn)


def to_cosines(basis: Basis) -> Matrix:
    """Return the turn of an exact linear axis towards the vectors of a kernel as long as it."""
    if basis.geometry != "flat" or basis.reach or basis.rank < 2:
        return np.eye(basis.rank)
    times, values = basis.knots[:, 0], basis.at(basis.knots)
    kernel = np.exp(-np.abs(times - times[:, None]) / np.ptp(times))
    return _signed(np.linalg.eigh(values.T @ kernel @ values)[1][:, ::-1])


def scaled(basis: Basis, spectrum: Vector, values: Matrix, sd: Vector) -> tuple[Basis, Matrix]:
    """Return the basis of a field of this spectrum times `sd`, and its turn.

    `values` and `sd` are at the same points. The constant becomes a pattern too, which is as broad
    as the first vector.
    """
    columns, sd = np.column_stack([np.ones(len(sd)), values]), sd / np.sqrt(np.mean(sd**2))
    inverse = np.linalg.pinv(columns.T @ columns, 1e-12, hermitian=True)
    columns *= np.sqrt(sd)[:, None]
    mixing = inverse[1:] @ (columns.T @ columns)
    variances, turn = np.linalg.eigh((mixing * np.append(spectrum[0], spectrum)) @ mixing.T)
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1]
    turn = _signed(turn[:, kept])
    return replace(turned(basis, turn), spectrum="full", eigenvalues=variances[kept] - 1), turn


def _signed(vectors: Matrix) -> Matrix:
    """Return the vectors with signs that are free of LAPACK's choice."""
    return np.asarray(
        vectors * np.sign(np.random.default_rng(0).normal(size=len(vectors)) @ vectors)
    )
