"""A root R of an approximation to H⁻¹, exact on the head.

Each tail column is made orthonormal to the columns before it in its patch, head first. A column
that has no patch is only scaled.
"""

from functools import cached_property

import numpy as np

from dstvc.arrays import Index, Matrix, Vector
from dstvc.linalg.dense import inverted_factors
from dstvc.linalg.triangle import Triangle
from dstvc.reml.patches import Patches
from dstvc.runtime.threads import each

_ROWS_AT_ONCE = 16


class Root:
    """R, with R R' ≈ H⁻¹ and log|H| ≈ `logdet`. It acts on the rows of a matrix.

    `triangle` is the head's part of R', and `diagonal` is that of H. Patches are kept in float32,
    since reading them is most of the cost of applying them.
    """

    def __init__(
        self,
        head: Index,
        triangle: Triangle,
        patches: list[Patches],
        scale: Vector,
        diagonal: Vector,
    ) -> None:
        self._head, self.triangle, self._patches = head, triangle, patches
        self._inverses = [np.empty(group.grams.shape, np.float32) for group in patches]
        alone = np.ones(len(scale) + 1, bool)
        for positions in head, *(group.positions for group in patches), np.array([-1]):
            alone[positions] = False
        padded, variance = np.append(scale, 0), np.zeros(len(scale) + 1)
        variance[alone] = 1 / diagonal[alone[:-1]]
        self._alone = np.sqrt(variance)
        self.tail_variance = variance[:-1]  # the part of diag(R R') that is not the head's

        def factor_patches(job: tuple[int, int]) -> float:
            group, rows = patches[job[0]], slice(job[1], job[1] + _ROWS_AT_ONCE)
            positions, in_tail = group.positions[rows], group.in_tail[rows]
            inverses = inverted_factors(group.grams[rows], padded[positions])
            total = -2 * np.log(np.diagonal(inverses, 0, 1, 2)[in_tail]).sum()
            inverses[~in_tail] = 0
            variance[positions] = np.einsum("kij,kij->kj", inverses, inverses)
            # Tiny entries would turn subnormal in products, which is slow.
            kept, single = np.abs(inverses) > 1e-14, self._inverses[job[0]][rows]
            np.multiply(inverses, kept, out=single, casting="same_kind")
            return float(total)

        jobs = [
            (number, start)
            for number, group in enumerate(patches)
            for start in range(0, len(group.grams), _ROWS_AT_ONCE)
        ]
        self.logdet = sum(each(factor_patches, jobs)) + triangle.logdet
        self.logdet += float(np.log(diagonal[alone[:-1]]).sum())

    def whiten(self, rows: Matrix) -> Matrix:
        """Return R' times each row."""
        result = self._tail(rows, transposed=False)
        result[:, self._head] = self.triangle.whiten(rows[:, self._head])
        return result

    def colour(self, rows: Matrix) -> Matrix:
        """Return R times each row."""
        result = self._tail(rows, transposed=True)
        result[:, self._head] += self.triangle.colour(rows[:, self._head])
        return result

    def _tail(self, rows: Matrix, *, transposed: bool) -> Matrix:
        if not self._patches:
            return np.asarray(rows * self._alone[:-1])
        padded = np.empty((len(rows), len(self._alone)))
        padded[:, :-1], padded[:, -1] = rows, 0
        result = padded * self._alone
        for group, inverses in zip(self._patches, self._inverses, strict=True):
            values = padded.take(group.positions, axis=1).swapaxes(0, 1).astype(np.float32)
            values = values @ (inverses if transposed else inverses.swapaxes(1, 2))
            result[:, group.positions] = values.swapaxes(0, 1)
        return result[:, :-1]

    @cached_property
    def variance(self) -> Vector:
        """diag(R R')."""
        result = self.tail_variance.copy()
        result[self._head] += self.triangle.variance
        return result
