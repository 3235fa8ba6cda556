"""A root R of an approximation to H⁻¹, exact on the head.

Each tail column is made orthonormal to the columns before it in its patch, head first. A column
that has no patch is only scaled.
"""

from functools import cached_property

import numpy as np

from dstvc.arrays import Index, Matrix, Vector
from dstvc.linalg.dense import factor_of_blocks, invert, inverted_factors, logdet_of
from dstvc.reml.patches import Patches
from dstvc.runtime.threads import each

_ROWS_AT_ONCE = 16


class Root:
    """R, with R R' ≈ H⁻¹ and log|H| ≈ `logdet`. It acts on the rows of a matrix.

    `diagonal` is that of H. Patches are kept in float32, since reading them is most of the cost of
    applying them.
    """

    def __init__(
        self,
        head: Index,
        head_blocks: list[list[Matrix]],
        patches: list[Patches],
        scale: Vector,
        ridge: Vector,
        diagonal: Vector,
    ) -> None:
        self._head, self._patches = head, patches
        # Taken in bands, the head's triangle costs half as much as a square.
        self._bands = [slice(start, start + 256) for start in range(0, len(head), 256)]
        self._inverses = [np.empty(group.grams.shape, np.float32) for group in patches]
        alone = np.ones(len(scale) + 1, bool)
        for positions in head, *(group.positions for group in patches), np.array([-1]):
            alone[positions] = False
        padded, variance = np.append(scale, 0), np.zeros(len(scale) + 1)
        variance[alone] = 1 / diagonal[alone[:-1]]
        self._alone = np.sqrt(variance)
        self.tail_variance = variance[:-1]  # the part of diag(R R') that is not the head's

        self.head_inverse = factor_of_blocks(head_blocks, scale[head], ridge[head])
        invert(self.head_inverse)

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
        self.logdet = sum(each(factor_patches, jobs)) - logdet_of(self.head_inverse)
        self.logdet += float(np.log(diagonal[alone[:-1]]).sum())

    def whiten(self, rows: Matrix) -> Matrix:
        """Return R' times each row."""
        result, head = self._tail(rows, transposed=False), rows[:, self._head]
        for band in self._bands:
            inverse = self.head_inverse[band, : band.stop]
            result[:, self._head[band]] = head[:, : band.stop] @ inverse.T
        return result

    def colour(self, rows: Matrix) -> Matrix:
        """Return R times each row."""
        result, head = self._tail(rows, transposed=True), rows[:, self._head]
        for band in self._bands:
            inverse = self.head_inverse[band.start :, band]
            result[:, self._head[band]] += head[:, band.start :] @ inverse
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
        result[self._head] += np.einsum("ij,ij->j", self.head_inverse, self.head_inverse)
        return result
