"""F̂ over a stretch in a few local functions at each time, so that a cell costs a few products."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from dstvc.arrays import Array, Index, Mask, Matrix
from dstvc.bases.product import Bases

_NEARLY = 1.2  # times an axis's rank, up to which a second product costs more than it saves


@dataclass(frozen=True)
class Local:
    """F̂ = [1, U] B' `back`', where each row of U has these `shares` at these `slots`.

    B has a block for the constant and for each axis. Fields meet the knots in the rows of B, which
    are the local functions or the axis's own vectors, whichever are fewer.
    """

    slots: Index
    shares: Matrix
    blocks: list[Matrix]
    back: Matrix

    @classmethod
    def of(cls, bases: Bases, times: Matrix) -> "Local":
        slots, shares, blocks, backs = [], [], [np.ones((1, 1))], [np.ones((1, 1))]
        for axis, basis in enumerate(bases.time):
            if not basis.rank:
                continue
            positions, own = np.unique(times[:, axis], return_inverse=True)
            slot, share, table = basis.local(positions)
            slots.append(slot[own] + sum(block.shape[1] for block in blocks))
            shares.append(share[own])
            narrow = len(table) < _NEARLY * basis.rank
            blocks.append(np.eye(len(table)) if narrow else table.T)
            backs.append(table.T if narrow else np.eye(basis.rank))
        if not slots:  # Numba has no type for an empty tuple's items
            slots, shares = [np.zeros((len(times), 1), np.intp)], [np.zeros((len(times), 1))]
        back = block_diag(*backs)
        back[1:, 0] = -bases.shifts
        return cls(np.hstack(slots), np.hstack(shares), blocks, back)

    @property
    def width(self) -> int:
        """The number of local functions, with the constant."""
        return sum(block.shape[1] for block in self.blocks)

    def spread(self, fields: Array, used: Mask, out: Array) -> None:
        """Write B' times fields (covariate, row, site), but for blocks without a `used` row."""
        for block, rows, local in self._spans(fields.dtype):
            for p in np.flatnonzero(used[:, rows].any(axis=1)):
                out[p, local] = fields[p, rows] if block is None else block.T @ fields[p, rows]

    def gathered(self, scores: Array) -> Array:
        """Return B times scores (covariate, local function, site)."""
        if self.width == self.back.shape[1]:
            return scores
        result = np.empty((len(scores), self.back.shape[1], scores.shape[2]), scores.dtype)
        for block, rows, local in self._spans(scores.dtype):
            result[:, rows] = scores[:, local] if block is None else block @ scores[:, local]
        return result

    def _spans(self, dtype: np.dtype[Any]) -> list[tuple[Matrix | None, slice, slice]]:
        """Return each block with its rows and columns. A square one is the identity, and None."""
        edges = np.cumsum([(0, 0), *(block.shape for block in self.blocks)], axis=0)
        blocks = (None if len(one) == one.shape[1] else one.astype(dtype) for one in self.blocks)
        return [
            (block, slice(a[0], b[0]), slice(a[1], b[1]))
            for block, (a, b) in zip(blocks, pairwise(edges), strict=True)
        ]
