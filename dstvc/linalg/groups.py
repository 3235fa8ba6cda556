"""What the groups' effects take from the Gram matrix. They are never columns.

With C = U'W[X Z] and M = U'WU + Λ, eliminating them leaves G − C'M⁻¹C. Blocks and products have
that as it stands. The diagonal and the preconditioner's patches would need C for every column, so
they have G times the share that columns of their kind retain.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Array, Index, Matrix
from dstvc.linalg.coupling import Coupling
from dstvc.linalg.diffuse import Diffuse
from dstvc.linalg.entries import Columns
from dstvc.linalg.inverse import Inverse
from dstvc.linalg.margins import Margins
from dstvc.model.layout import Layout

_EFFECTS = 2**12  # in one product, whose float32 sums must keep their digits
_BROAD = 16  # spatial vectors, which a group may follow more closely than the finer ones
_LEAST = 1e-9


@dataclass(frozen=True)
class Taken:
    """−C'M⁻¹C for the columns of Z, where `margins` has their G.

    Labels take more from a part of the rows than from all. The part's weights have a `boost` that
    makes up for it, which `margins` holds already.
    """

    layout: Layout
    margins: Margins
    coupling: Coupling
    inverse: Inverse
    boost: float
    _besides: dict[tuple[int, bytes, bytes], Matrix] = field(default_factory=dict)

    def block(self, a: Columns, b: Columns) -> Matrix:
        total = self._beside(a).T @ self._beside(b)
        left, right = self.coupling.columns(a), self.coupling.columns(b)
        for effects, inverse in self._leading:
            first = np.array([column[effects] for column in left])
            second = np.array([column[effects] for column in right])
            if inverse.nnz == inverse.shape[0]:
                second *= inverse.diagonal().astype(second.dtype)
            else:
                second = second @ inverse.astype(second.dtype)
            total += first @ second.T
        return np.asarray(-self.boost * total)

    def within_rows(self, rows: Index, p: int, first: Index, q: int, second: Index) -> Array:
        left, right = (
            np.sqrt(self._retained[k][np.ix_(rows, s)]) for k, s in ((p, first), (q, second))
        )
        whole = self.margins.within_rows(rows, p, first, q, second)
        return np.asarray(whole * (left[:, :, None] * right[:, None] - 1))

    def diagonal(self, p: int) -> Matrix:
        return np.asarray(self.margins.diagonal(p) * (self._retained[p] - 1))

    def product(self, active: Array) -> Callable[[Array], Array]:
        forward, backward = self.coupling.maps(active)
        return lambda stacks: backward(-self.boost * self.inverse.solve(forward(stacks)))

    def fall(self, stacks: Array) -> Matrix:
        """Return M⁻¹C times stacks of Γ, as effect × batch."""
        return self.inverse.solve(self.coupling.maps(np.asarray(stacks.any(axis=0)))[0](stacks))

    def scores(self, columns: Matrix) -> Matrix:
        """Return C'M⁻¹ times each column, as batch × entry of Γ."""
        backward = self.coupling.maps(np.ones(self.layout.shape, bool))[1]
        return backward(self.inverse.solve(columns)).reshape(columns.shape[1], -1)

    def dense(self, columns: Index) -> Matrix:
        """Return M⁻¹C for some columns of Z."""
        covariates, rows, slots = self.layout.locate(columns)
        sums = np.zeros((len(self.coupling.starts) - 1, len(rows)))
        for p in np.unique(covariates):
            own = np.flatnonzero(covariates == p)
            found = self.coupling.columns(Columns(int(p), rows[own], slots[own]))
            sums[np.ix_(self.coupling.used, own)] = np.transpose(found)
        return self.inverse.solve(sums)

    @cached_property
    def _leading(self) -> list[tuple[slice, csr_array]]:
        """Runs of the used effects of the largest group, each with its part of D⁻¹."""
        (labels, width, _), used = self.inverse.blocks.shape, self.coupling.used
        used = used[used < labels * width]
        # All of a label's effects are used or none, so a run holds whole labels.
        starts = range(0, len(used), _EFFECTS * width)
        runs = [slice(start, min(start + _EFFECTS * width, len(used))) for start in starts]
        return [(run, self.inverse.first[used[run]][:, used[run]]) for run in runs]

    def _beside(self, columns: Columns) -> Matrix:
        """Return the other groups' rows of C, given the largest and whitened."""
        inverse, key = (
            self.inverse,
            (columns.covariate, columns.rows.tobytes(), columns.slots.tobytes()),
        )
        if not inverse.root.size:
            return np.empty((0, len(columns.rows)))
        if key not in self._besides:
            beside = inverse.beside[self.coupling.used].T
            found = np.array([beside @ column for column in self.coupling.columns(columns)])
            self._besides[key] = inverse.root @ found.T
        return self._besides[key]

    @cached_property
    def _retained(self) -> Array:
        """Each column's share, which a random sum of the columns of its kind measures."""
        layout, random = self.layout, np.random.default_rng(0)
        ranks = [1, *(basis.rank for basis in layout.bases.time)]
        rows = np.searchsorted([1, _BROAD], np.arange(layout.shape[1]), "right")
        kinds = rows[:, None] * len(ranks) + np.repeat(np.arange(len(ranks)), ranks)
        retained = np.ones(layout.shape)
        for p in range(layout.varying):
            for kind in np.unique(kinds):
                active = np.zeros(layout.shape, bool)
                active[p] = kinds == kind
                probe = (active * random.choice([-1.0, 1.0], layout.shape))[None]
                whole, sums = self.margins.form(active, probe), self.coupling.maps(active)[0](probe)
                taken = self.boost * np.vdot(sums, self.inverse.solve(sums))
                retained[active] = max(1 - taken / max(whole, 1e-300), _LEAST)
        return retained


@dataclass(frozen=True)
class Lean:
    """K = M⁻¹C: the effects fall by K times a rise of the coefficients.

    `fixed` is K for the columns of X, and `inverse` is the M⁻¹ that goes with it. That of `taken`
    may rest on a part of the rows.
    """

    inverse: Inverse
    fixed: Matrix
    taken: Taken | Diffuse

    def fall(self, rows: Matrix) -> Matrix:
        """Return K times each row of coefficients, as effect × row."""
        layout = self.taken.layout
        stacks = rows[:, layout.fixed :].reshape(len(rows), *layout.shape)
        return np.asarray(self.fixed @ rows[:, : layout.fixed].T + self.taken.fall(stacks))

    def scores(self, columns: Matrix) -> Matrix:
        """Return K' times each column, as row × coefficient."""
        return np.hstack([columns.T @ self.fixed, self.taken.scores(columns)])

    def dense(self, columns: Index) -> Matrix:
        """Return K for some columns, which begin with all of X."""
        return np.hstack([self.fixed, self.taken.dense(columns[self.taken.layout.fixed :])])
