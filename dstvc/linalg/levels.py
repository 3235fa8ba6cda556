"""What a level for each site takes from the Gram matrix. Levels are never columns.

With c_s the weighted sums of the columns over site s, n_s its weight and λ the levels' ridge,
eliminating the levels leaves G − Σ_s c_s c_s' / (n_s + λ). On a coarse mesh, each column is first
projected on those of its node that are constant in time. That needs no sum over sites × slots, and
keeps the matrix positive.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Array, Index, Matrix, Vector, as_single, magnitude
from dstvc.bases.product import Bases
from dstvc.linalg.entries import Columns, pair_number
from dstvc.linalg.margins import Margins
from dstvc.runtime.threads import each

_SLIGHT = 0.02  # the share of a direction's information below which levels leave it alone
_SITES = 4096  # at which the kernel is held at once


@dataclass(frozen=True)
class Absorbed:
    """−U'U, where row i of U has sites[i, l] · loadings[i, p, m] in column (p, l, m).

    c_s is row s of `coupling` U.
    """

    sites: Matrix
    loadings: Array
    coupling: csr_array

    @classmethod
    def of(cls, margins: Margins, node: Index, sums: Matrix, ridge: float) -> "Absorbed":
        """Return the part for sites at these nodes, with Σ w x_p of Z's covariates at each."""
        frame, (count, varying) = margins.frame, sums.shape
        weight = sums[:, 0]

        def moments(p: int, q: int) -> Matrix:
            weights = margins.weights[pair_number(p, q)]
            return np.asarray(
                (weights if frame.cells is None else frame.sparse(weights)) @ frame.times
            )

        seen = np.flatnonzero((node >= 0) & (weight > 0))
        node, sums, weight = node[seen], sums[seen], weight[seen]
        if np.bincount(node).max() == 1:
            loadings = np.stack([moments(0, q)[node] for q in range(varying)], axis=1)
            on_mesh = np.maximum(loadings[:, 0, 0], 1e-12 * weight)
            root = np.sqrt(weight / (weight + ridge) / on_mesh)
            coupling = csr_array((1 / root, (seen, np.arange(len(seen)))), (count, len(seen)))
            return cls(frame.sites[node], loadings * root[:, None, None], coupling)

        pairs = [[moments(p, q) for q in range(varying)] for p in range(varying)]
        static: Array = np.moveaxis(np.array(pairs), 2, 0)  # node × p × q × slot
        values, vectors = np.linalg.eigh(static[..., 0])
        clear = values > 1e-10 * np.abs(values[:, -1:])
        whiten = vectors * np.where(clear, 1 / np.sqrt(np.where(clear, values, 1)), 0)[:, None]
        whitened = np.einsum("sp,spj->sj", sums, whiten[node])
        taken = np.zeros((len(static), varying, varying))
        np.add.at(taken, node, np.einsum("si,sj,s->sij", whitened, whitened, 1 / (weight + ridge)))
        shares, turn = np.linalg.eigh(taken)
        kept = (shares > _SLIGHT * shares[:, -1:]) & (shares > 0)
        rows, directions = np.nonzero(kept)
        root = np.sqrt(np.minimum(shares[kept], (weight / (weight + ridge)).max()))
        loadings = np.einsum("ip,ipqm->iqm", (whiten @ turn)[rows, :, directions], static[rows])
        site, direction = np.nonzero(kept[node])
        row = (np.cumsum(kept).reshape(kept.shape) - 1)[node[site], direction]
        along = np.einsum("sj,sj->s", whitened[site], turn[node[site], :, direction])
        coupling = csr_array((along / root[row], (seen[site], row)), (count, len(rows)))
        return cls(frame.sites[rows], loadings * root[:, None, None], coupling)

    def field(self, stacks: Array) -> Matrix:
        """Return U times stacks of Γ (batch, covariate, row, slot)."""
        (rows, varying, slots), depth = self.loadings.shape, self.sites.shape[1]
        flat = self.loadings.reshape(rows, varying * slots)
        gamma = stacks.swapaxes(1, 2).reshape(len(stacks), depth, varying * slots)
        return np.array([np.einsum("il,il->i", flat @ one.T, self.sites) for one in gamma])

    def project(self, values: Matrix) -> Array:
        """Return U' times each row, as stacks of Γ."""
        flat = self.loadings.reshape(len(self.loadings), -1)
        found = np.array([(self.sites.T * row) @ flat for row in values])
        shape = len(values), self.sites.shape[1], *self.loadings.shape[1:]
        return found.reshape(shape).swapaxes(1, 2)

    def block(self, a: Columns, b: Columns) -> Matrix:
        first, second = (
            self.sites[:, c.rows] * self.loadings[:, c.covariate, c.slots] for c in (a, b)
        )
        return np.asarray(-(first.T @ second))

    def within_rows(self, rows: Index, p: int, first: Index, q: int, second: Index) -> Array:
        left, right = self.loadings[:, p, first], self.loadings[:, q, second]
        return -np.array([(left.T * self.sites[:, row] ** 2) @ right for row in rows])

    def diagonal(self, p: int) -> Matrix:
        return np.asarray(-(self.sites.T**2 @ self.loadings[:, p] ** 2))

    def product(self, active: Array, asked: Array, *, single: bool) -> Callable[[Array], Array]:
        """Return −U'U as a map of stacks, of which only the `asked` entries are meaningful."""
        covariates, slots = np.nonzero((active | asked).any(axis=1))
        typed = as_single if single else np.asarray
        unit = np.abs(self.loadings).max(initial=1e-150)
        sites, loadings = typed(self.sites), typed(self.loadings[:, covariates, slots].T / unit)

        def multiply(stacks: Array) -> Array:
            result, size = np.zeros_like(stacks), magnitude(stacks)
            for gamma, image in zip(stacks, result, strict=True):
                field = np.einsum(
                    "mi,mi->i", typed(gamma[covariates, :, slots] / size) @ sites.T, loadings
                )
                image[covariates, :, slots] = (loadings * field) @ sites
            result *= -size * unit**2
            return result

        return multiply


@dataclass(frozen=True)
class Static:
    """C for the columns of Z that are constant in time, from each site's own place and Σ w x_p.

    Levels can stand in for much of such a column, so here a node is not near enough.
    """

    bases: Bases
    points: Matrix
    totals: Matrix

    def sums(self, maps: Array) -> Matrix:
        """Return C times coefficients (batch, covariate, row), as batch × site."""
        at_knots = maps @ self.bases.from_knots.T

        def part(sites: slice) -> Array:
            values = at_knots @ self.bases.near_knots(self.points[sites]).T
            return np.asarray(np.sum(values * self.totals[sites].T, axis=1))

        return np.hstack(each(part, self._runs))

    def scores(self, values: Matrix) -> Array:
        """Return C' times each row, as (batch, covariate, row)."""

        def part(sites: slice) -> Array:
            weighted = values[:, None, sites] * self.totals[sites].T
            return np.asarray(weighted @ self.bases.near_knots(self.points[sites]))

        return np.asarray(np.sum(each(part, self._runs), axis=0) @ self.bases.from_knots)

    @property
    def _runs(self) -> list[slice]:
        return [slice(start, start + _SITES) for start in range(0, len(self.points), _SITES)]


@dataclass(frozen=True)
class Levels:
    """The levels' part of a least-squares problem: C, whose rows are the c_s, and their diagonal.

    `fixed` is C for the columns of X. Where sites share nodes, `static` has a part of the rest.
    """

    absorbed: Absorbed
    fixed: Matrix
    diagonal: Vector
    static: Static | None = None

    def sums(self, coefficients: Matrix) -> Matrix:
        """Return C times each row."""
        fixed, absorbed = self.fixed.shape[1], self.absorbed
        shape = absorbed.loadings.shape[1], absorbed.sites.shape[1], -1
        stacks = coefficients[:, fixed:].reshape(len(coefficients), *shape).copy()
        total = coefficients[:, :fixed] @ self.fixed.T
        if self.static is not None and stacks[..., 0].any():
            total += self.static.sums(stacks[..., 0])
            stacks[..., 0] = 0
        return np.asarray(total + absorbed.field(stacks) @ absorbed.coupling.T)

    def scores(self, values: Matrix) -> Matrix:
        """Return C' times each row."""
        varying = self.absorbed.project(values @ self.absorbed.coupling)
        if self.static is not None:
            varying[..., 0] = self.static.scores(values)
        return np.hstack([values @ self.fixed, varying.reshape(len(values), -1)])
