"""M⁻¹, where M = U'WU + Λ holds the groups' effects against each other.

No observation has two labels of one group, so the largest group's part D is block diagonal. The
other groups' effects are few enough for their Schur complement S to be dense:

    M⁻¹ = diag(D⁻¹, 0) + [−F; I] S⁻¹ [−F; I]'        F = D⁻¹ M₁₂,  S = M₂₂ − M₂₁ F
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import bsr_array, csr_array, eye_array, vstack

from dstvc.arrays import Array, Matrix, Vector

_NUMBERS = 2**22  # in a temporary array


@dataclass(frozen=True)
class Inverse:
    """`blocks` is D⁻¹ as label × column × column, `lean` is F, and S⁻¹ is `root`' `root`."""

    blocks: Array
    lean: csr_array
    root: Matrix
    logdet: float  # of M

    @classmethod
    def of(cls, matrix: csr_array, labels: int, width: int) -> "Inverse":
        """Return it for M, whose first group has so many labels and effects for each."""
        size, blocks = labels * width, np.empty((labels, width, width))
        for i, j in zip(*np.tril_indices(width), strict=True):
            blocks[:, i, j] = blocks[:, j, i] = matrix.diagonal(i - j)[j:size:width]
        logdet, first = np.linalg.slogdet(blocks)[1].sum(), np.linalg.inv(blocks)
        cross = matrix[:size, size:]
        lean = _diagonal(first) @ cross
        schur = matrix[size:, size:].toarray() - (cross.T @ lean).toarray()
        # Nested groups cancel in S, down to a prior that may be as weak as rounding.
        lower = cholesky(schur + np.diag(1e-13 * matrix.diagonal()[size:]), lower=True)
        root = solve_triangular(lower, np.eye(len(lower)), lower=True)
        return cls(first, lean, root, float(logdet + 2 * np.log(lower.diagonal()).sum()))

    @cached_property
    def first(self) -> csr_array:
        """D⁻¹."""
        return _diagonal(self.blocks)

    @cached_property
    def beside(self) -> csr_array:
        """[−F; I]."""
        return csr_array(vstack([-self.lean, eye_array(len(self.root))]))

    def solve(self, columns: Array) -> Array:
        """Return M⁻¹ times a vector, or times each column."""
        size = self.lean.shape[0]
        first = self.first @ columns[:size]
        if not self.root.size:
            return np.asarray(first)
        rest = self.root.T @ (self.root @ (columns[size:] - self.lean.T @ columns[:size]))
        return np.concatenate([first - self.lean @ rest, rest])

    def forms(self, rows: csr_array) -> Vector:
        """Return u' M⁻¹ u for each row."""
        leading = rows[:, : self.lean.shape[0]]
        result = (leading @ self.first).multiply(leading).sum(axis=1)
        step = _NUMBERS // max(len(self.root), 1)
        for start in range(0, rows.shape[0] if self.root.size else 0, step):
            half = (rows[start : start + step] @ self.beside) @ self._transposed
            result[start : start + step] += np.einsum("ij,ij->i", half, half)
        return np.asarray(result)

    def total(self, start: int, labels: int, width: int) -> Matrix:
        """Return the sum of the blocks on the diagonal, for the group that begins at `start`."""
        result = np.zeros((width, width)) if start else self.blocks.sum(axis=0)
        if self.root.size:
            rows = [self.beside[start + j : start + labels * width : width] for j in range(width)]
            result += [[(a.T @ b).multiply(self._rest).sum() for b in rows] for a in rows]
        return np.asarray(result)

    @cached_property
    def _rest(self) -> Matrix:
        return self.root.T @ self.root

    @cached_property
    def _transposed(self) -> Matrix:
        return np.ascontiguousarray(self.root.T)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _diagonal(blocks: Array) -> csr_array:
    places = np.arange(len(blocks) + 1)
    size = blocks.shape[0] * blocks.shape[1]
    return csr_array(bsr_array((blocks, places[:-1], places), (size, size)))
