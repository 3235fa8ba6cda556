"""Groups whose labels lie all over the panel, and so take next to nothing from the columns of Z.

U'WZ is then about U'WX B, where B regresses Z on X. That keeps the Gram matrix positive, and needs
no sum for each label on the mesh. As all else on a coarse mesh, it only supplies curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dstvc.arrays import Array, Index, Matrix
from dstvc.linalg.entries import Columns
from dstvc.model.layout import Layout


@dataclass(frozen=True)
class Diffuse:
    """−B'TB, where the effects take T from X'WX. `slopes` is B, and `half` is T^½ B.

    `lean` is M⁻¹U'WX.
    """

    layout: Layout
    slopes: Matrix
    half: Array  # any × covariate × row × slot
    lean: Matrix
    boost: ClassVar[float] = 1.0

    @classmethod
    def of(cls, layout: Layout, border: Matrix, left: Matrix, lean: Matrix) -> "Diffuse":
        """Return the part for X's rows of the Gram matrix, of whose X'WX so much is `left`."""
        fixed, cross = np.hsplit(border, [layout.fixed])
        slopes = np.linalg.pinv(fixed, hermitian=True) @ cross
        values, vectors = np.linalg.eigh(fixed - left)
        half = (vectors * np.sqrt(np.maximum(values, 0))).T @ slopes
        return cls(layout, slopes, half.reshape(len(half), *layout.shape), lean)

    def block(self, a: Columns, b: Columns) -> Matrix:
        first, second = (self.half[:, c.covariate, c.rows, c.slots] for c in (a, b))
        return np.asarray(-(first.T @ second))

    def within_rows(self, rows: Index, p: int, first: Index, q: int, second: Index) -> Array:
        left, right = (self.half[:, k, rows[:, None], s] for k, s in ((p, first), (q, second)))
        return np.asarray(-(left.transpose(1, 2, 0) @ right.swapaxes(0, 1)))

    def diagonal(self, p: int) -> Matrix:
        return np.asarray(-np.sum(self.half[:, p] ** 2, axis=0))

    def product(self, active: Array) -> Callable[[Array], Array]:
        entries = np.flatnonzero(active)
        half = self.half.reshape(len(self.half), -1)[:, entries]

        def multiply(stacks: Array) -> Array:
            result = np.zeros((len(stacks), active.size))
            result[:, entries] = -(stacks.reshape(result.shape)[:, entries] @ half.T) @ half
            return result.reshape(stacks.shape)

        return multiply

    def fall(self, stacks: Array) -> Matrix:
        """Return M⁻¹U'WZ times stacks of Γ, as effect × batch."""
        flat = stacks.reshape(len(stacks), self.slopes.shape[1])
        return np.asarray(self.lean @ (self.slopes @ flat.T))

    def scores(self, columns: Matrix) -> Matrix:
        """Return the transpose of that map times each column, as batch × entry of Γ."""
        return np.asarray(columns.T @ self.lean @ self.slopes)

    def dense(self, columns: Index) -> Matrix:
        """Return M⁻¹U'WZ for some columns of Z."""
        return np.asarray(self.lean @ self.slopes[:, columns - self.layout.fixed])
