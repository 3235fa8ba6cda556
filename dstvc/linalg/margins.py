"""The Gram matrix of the varying columns, from weights summed on a mesh.

Column (p, l, m) of Z is x_p Ê_l F̂_m, so with W = weight · x_p · x_p′ an entry of Z'Z is
Σ_s Ê_sl Ê_sk Σ_t W_st F̂_tm F̂_tn. The kind of mesh decides the order of summation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix, Vector, as_run, single_in_units
from dstvc.bases.frame import Frame
from dstvc.linalg.by_site import BySite
from dstvc.linalg.by_time import ByTime
from dstvc.linalg.condensed import condensed
from dstvc.linalg.entries import Columns, Entries, pair_number
from dstvc.linalg.listed import Run, block_of, runs_of
from dstvc.linalg.moments import SLAB, Side, gram_of, moments, signed_square
from dstvc.linalg.periods import Period, periods_of
from dstvc.linalg.product import mesh_product, product_by_periods


@dataclass(frozen=True)
class Margins:
    """W for each pair of covariates, at the cells of a frame."""

    frame: Frame
    weights: Array
    _rows: dict[int, Matrix] = field(default_factory=dict, init=False, repr=False)
    _vectors: dict[int, Matrix] = field(default_factory=dict, init=False, repr=False)

    @property
    def lean(self) -> "Margins":
        """Those that give the same matrix at the least cost."""
        return self._condensed or self

    def block(self, a: Columns, b: Columns, *, single: bool = False) -> Matrix:
        """Return Z_a'Z_b. For a `single` one, short runs of listed cells are summed in float32."""
        pair = pair_number(a.covariate, b.covariate)
        if self.frame.cells is not None:
            return self._listed_block(pair, a, b, single)
        rows, slots = Side(a.rows, b.rows), Side(a.slots, b.slots)
        if self._by_site is not None:
            sums = self._by_site.sums[pair][:, slots.first[:, None], slots.second]
            return _assemble(self.frame.by_vector, rows, sums, slots)
        if self._by_time is not None:
            return self._by_time.block(pair, rows, slots)
        weights, sites, times = self.weights[pair], self.frame.by_vector, self.frame.times.T
        n_sites, n_times = weights.shape
        if _cost(n_sites, n_times, rows, slots) > _cost(n_times, n_sites, slots, rows):
            weights, sites, times, rows, slots = weights.T, times, sites, slots, rows
        first, second = times[as_run(slots.first)].T, times[as_run(slots.second)].T
        step = max(1, SLAB // max(slots.pairs, 4 * len(rows.a), 4 * len(rows.b)))
        runs = (slice(start, start + step) for start in range(0, len(weights), step))
        return np.asarray(
            sum(
                _assemble(sites[:, s], rows, moments(weights[s], first, second), slots)
                for s in runs
            )
        )

    def within_rows(self, rows: Index, p: int, first: Index, q: int, second: Index) -> Array:
        """Return, for each row of Γ, the block between some of its slots for p and for q."""
        pair, frame = pair_number(p, q), self.frame
        if self._by_site is not None:
            sums = self._by_site.sums[pair][:, first[:, None], second]
            return np.tensordot(frame.sites[:, rows].T ** 2, sums, 1)
        by_row = self._of_rows(pair, rows) if len(rows) == 1 else self._by_row(pair)[rows]
        return moments(by_row, frame.times[:, first], frame.times[:, second])

    def of_maps(self, shares: Vector, rows: int) -> Matrix:
        """Return the first rows of Σ_t shares_t Σ_s W_st Ê_sl Ê_sk: the intercept's, on a grid."""
        if self._by_time is not None:
            return self._by_time.of_maps(shares)[:rows, :rows]
        return gram_of(self.frame.sites[:, :rows], self.weights[0] @ shares)

    def diagonal(self, p: int) -> Matrix:
        """Return the diagonal for a covariate, in the shape of Γ."""
        if self._by_site is not None:
            return np.asarray(
                self.frame.sites.T**2 @ np.diagonal(self._by_site.sums[pair_number(p, p)], 0, 1, 2)
            )
        return np.asarray(self._by_row(pair_number(p, p)) @ self.frame.times**2)

    def product(
        self, given: Entries, wanted: Entries, *, single: bool = False
    ) -> Callable[[Matrix], Matrix]:
        """Return the map from rows of some entries of Γ to rows of the `wanted` ones of Z'Z Γ.

        A `single` map works in float32, which halves its cost.
        """
        if (summed := self._by_site or self._by_time) is not None:
            return summed.product(given, wanted, single)
        weights, unit = self._single if single else (self.weights, 1.0)
        if self._periods is not None:
            periods = self._single_periods if single else self._periods
            return product_by_periods(self.frame, periods, given, wanted, unit)
        frame = self._single_frame if single else self.frame
        return mesh_product(frame, weights, given, wanted, unit)

    def form(self, active: Mask, stacks: Array) -> float:
        """Return the sum of Γ'Z'Z Γ over stacks of Γ, which are zero but for `active` entries."""
        entries, values = Entries.of(active), stacks[:, active]
        return float(np.vdot(values, self.product(entries, entries)(values)))

    @cached_property
    def _condensed(self) -> "Margins | None":
        if self._by_site or self._by_time or not (found := condensed(self.frame, self.weights)):
            return None
        return Margins(*found)

    @cached_property
    def _by_site(self) -> BySite | None:
        return BySite.of(self.frame, self.weights)

    @cached_property
    def _by_time(self) -> ByTime | None:
        return ByTime.of(self.frame, self.weights)

    @cached_property
    def _periods(self) -> list[Period] | None:
        return periods_of(self.frame, self.weights)

    @cached_property
    def _single(self) -> tuple[Array, float]:
        return single_in_units(self.weights)

    @cached_property
    def _single_frame(self) -> Frame:
        return self.frame.single

    @cached_property
    def _runs(self) -> list[Run]:
        if self._periods is None:
            return runs_of(self.frame, self.weights)
        return [run for one in self._periods for run in runs_of(one.frame, one.weights)]

    @cached_property
    def _single_runs(self) -> list[Run]:
        if self._periods is None:
            return runs_of(self._single_frame, self._single[0])
        return [run for one in self._single_periods for run in runs_of(one.frame, one.weights)]

    @cached_property
    def _single_periods(self) -> list[Period]:
        return [period.single(self._single[1]) for period in self._periods or ()]

    def _by_row(self, pair: int) -> Matrix:
        if pair not in self._rows:
            self._rows[pair] = self._of_rows(pair, slice(None))
        return self._rows[pair]

    def _of_rows(self, pair: int, rows: Index | slice) -> Matrix:
        """Return Σ_s Ê_sl² W_st, as row × time."""
        frame, weights, sites = self.frame, self.weights[pair], self.frame.sites[:, rows]
        weights = weights if frame.cells is None else frame.sparse(weights)
        some = np.array_split(sites, 1 + sites.size // SLAB, axis=1)
        return np.hstack([weights.T @ part**2 for part in some]).T

    def _by_vector(self, pair: int, depth: int) -> Matrix:
        """Return Σ_s W_st Ê_sl at listed cells, as time × row, for at least so many rows."""
        frame = self.frame
        if (found := self._vectors.get(pair)) is None:
            if 4 * len(frame.times) > len(frame.sites):  # too large to keep
                depth = depth if 2 * depth <= frame.sites.shape[1] else frame.sites.shape[1]
                return np.asarray(frame.sparse(self.weights[pair]).T @ frame.sites[:, :depth])
            found = self._vectors[pair] = frame.sparse(self.weights[pair]).T @ frame.sites
        return found

    def _listed_block(self, pair: int, a: Columns, b: Columns, single: bool) -> Matrix:
        if not b.rows.any():
            times, sums = self.frame.times, self._by_vector(pair, 1 + int(a.rows.max()))
            sums = sums[:, as_run(a.rows)]
            sums = sums * times.take(a.slots, axis=1) if a.slots.any() else sums
            return np.asarray(sums.T @ times[:, as_run(b.slots)])
        if not a.rows.any() or len(a.rows) < len(b.rows):
            return self._listed_block(pair, b, a, single).T
        if single:
            return self._single[1] * block_of(self._single_runs, pair, a, b)
        return block_of(self._runs, pair, a, b)


def _cost(nodes: int, others: int, outer: Side, inner: Side) -> int:
    """Return the steps of summing over the `others` first. An elementwise product counts ten."""
    shorter = min(len(inner.first) * len(outer.b), len(inner.second) * len(outer.a))
    return (nodes + 10) * others * inner.pairs + nodes * (
        len(outer.a) * len(outer.b) + 10 * shorter
    )


def _assemble(basis: Matrix, outer: Side, sums: Array, inner: Side) -> Matrix:
    """Return Σ_s basis_ls basis_ks sums_smn for columns (l, m) and (k, n)."""
    if inner.pairs == 1 and np.array_equal(outer.a, outer.b):
        return signed_square(basis[as_run(outer.a)], sums[:, 0, 0])
    if len(inner.first) * len(outer.b) > len(inner.second) * len(outer.a):
        return _assemble(basis, outer.swapped, sums.swapaxes(1, 2), inner.swapped).T
    block, right = np.empty((len(outer.a), len(outer.b))), basis[as_run(outer.b)]
    for m in range(len(inner.first)):
        chosen, weighted = (
            inner.in_first == m,
            np.ascontiguousarray(sums[:, m].T)[inner.in_second],
        )
        weighted *= right
        block[chosen] = basis[as_run(outer.a[chosen])] @ weighted.T
    return block
