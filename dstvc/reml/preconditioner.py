"""A root R of an approximation to H⁻¹, exact on the head.

Columns in one row of Γ share a spatial vector, so they carry most of the overlap between terms:
axes that read one coordinate, and covariates that vary in time alone. Each tail column is made
orthonormal to the columns before it in its patch, which is a row of Γ or a band of one, head first.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix, Vector
from dstvc.linalg.gram import Gram
from dstvc.reml.likelihood import factor, inverted, logdet_of
from dstvc.runtime.threads import each

_PATCH_NUMBERS = 2**24  # in all patches together
_PATCH_WIDTH = 384


@dataclass(frozen=True)
class Patches:
    """Patches of one width: their Gram blocks, and their columns' positions, −1 where unused."""

    grams: Array
    positions: Index
    in_tail: Mask


def make_patches(gram: Gram, columns: Index, head: Index, rough: bool) -> list[Patches]:
    """Return patches that cover the tail. `head` holds positions within `columns`.

    `rough` ones are narrow: cheaper to make, and good enough for one solve.
    """
    layout = gram.layout
    position = np.full(layout.size, -1)
    position[columns] = np.arange(len(columns))
    tail = position >= 0
    tail[columns[head]] = False
    patches = []
    for rows in np.arange(1), np.arange(1, layout.shape[1]):
        rows = rows[layout.gamma(tail)[:, rows].any(axis=(0, 2))]
        # By slot and then by covariate, so that a band holds all covariates at like frequencies.
        slots, covariates = np.nonzero((layout.gamma(position)[:, rows] >= 0).any(axis=1).T)
        if not rows.size:
            continue
        width = np.clip(
            _PATCH_NUMBERS // (len(rows) * len(slots)), 16, _PATCH_WIDTH // (4 if rough else 1)
        )
        for band in np.array_split(np.arange(len(slots)), -(-len(slots) // width)):
            band = band[np.argsort(covariates[band], kind="stable")]
            numbers = layout.numbers[covariates[band], rows[:, None], slots[band]]
            grams = gram.within_rows(rows, covariates[band], slots[band])
            order = np.argsort(tail[numbers], axis=1, kind="stable")
            for block, first in zip(grams, order, strict=True):
                block[:] = block[first][:, first]
            numbers = np.take_along_axis(numbers, order, axis=1)
            patches.append(Patches(grams, position[numbers], tail[numbers]))
    return patches


class Root:
    """R, with R R' ≈ H⁻¹ and log|H| ≈ `logdet`. It acts on the rows of a matrix.

    Patches are kept in float32, since reading them is most of the cost of applying them.
    """

    def __init__(
        self, head: Index, head_gram: Matrix, patches: list[Patches], scale: Vector, ridge: Vector
    ) -> None:
        self._head, self._patches = head, patches
        # Taken in bands, the head's triangle costs half as much as a square.
        self._bands = [slice(start, start + 256) for start in range(0, len(head), 256)]
        self._inverses = [np.empty(group.grams.shape, np.float32) for group in patches]
        padded, variance = np.append(scale, 0), np.zeros(len(scale) + 1)
        self.tail_variance = variance[:-1]  # the part of diag(R R') that the patches give

        def factor_head() -> float:
            lower = factor(head_gram, scale[head], ridge[head])
            self.head_inverse = inverted(lower)
            return logdet_of(lower)

        def factor_patches(job: tuple[int, int] | None) -> float:
            if job is None:
                return factor_head()
            group, inverses, total = patches[job[0]], self._inverses[job[0]], 0.0
            for row in range(job[1], min(job[1] + 16, len(inverses))):
                lower = factor(group.grams[row], padded[group.positions[row]])
                inverse = inverted(lower)
                inverse[~group.in_tail[row]] = 0
                variance[group.positions[row]] = np.einsum("ij,ij->j", inverse, inverse)
                # Tiny entries would turn subnormal in products, which is slow.
                np.multiply(
                    inverse, np.abs(inverse) > 1e-14, out=inverses[row], casting="same_kind"
                )
                total += 2 * np.log(lower.diagonal()[group.in_tail[row]]).sum()
            return total

        jobs = [(i, r) for i, group in enumerate(patches) for r in range(0, len(group.grams), 16)]
        self.logdet = float(sum(each(factor_patches, [None, *jobs])))

    def whiten(self, rows: Matrix) -> Matrix:
        """Return R' times each row."""
        padded = np.pad(rows, ((0, 0), (0, 1))).T
        result = np.zeros_like(padded)
        for group, inverses in zip(self._patches, self._inverses, strict=True):
            result[group.positions] = inverses @ padded[group.positions].astype(np.float32)
        head = padded[self._head]
        for band in self._bands:
            result[self._head[band]] = self.head_inverse[band, : band.stop] @ head[: band.stop]
        return np.ascontiguousarray(result[:-1].T)

    def colour(self, rows: Matrix) -> Matrix:
        """Return R times each row."""
        padded = np.pad(rows, ((0, 0), (0, 1))).T
        result = np.zeros_like(padded)
        for group, inverses in zip(self._patches, self._inverses, strict=True):
            result[group.positions] = inverses.transpose(0, 2, 1) @ padded[group.positions].astype(
                np.float32
            )
        head = padded[self._head]
        for band in self._bands:
            result[self._head[band]] += self.head_inverse[band.start :, band].T @ head[band.start :]
        return np.ascontiguousarray(result[:-1].T)

    @cached_property
    def variance(self) -> Vector:
        """diag(R R')."""
        result = self.tail_variance.copy()
        result[self._head] += np.einsum("ij,ij->j", self.head_inverse, self.head_inverse)
        return result
