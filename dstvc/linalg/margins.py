"""The Gram matrix of the varying columns, from weights summed on a mesh.

Column (p, l, m) of Z is x_p Ê_l F̂_m, so with W = weight · x_p · x_p′ an entry of Z'Z is
Σ_s Ê_sl Ê_sk Σ_t W_st F̂_tm F̂_tn. Three kinds of mesh give it by three orders of summation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Array, Index, Matrix, as_run, as_single
from dstvc.bases.frame import Frame
from dstvc.linalg.product import mesh_product, pair_number
from dstvc.runtime.threads import each

_SLAB = 2**21  # numbers in a temporary array
_STRETCH = 512  # listed cells, whose columns fit the cache
_LONG = 2048  # times, over which a long axis has a low rank


class Columns(NamedTuple):
    """Columns of one covariate."""

    covariate: int
    rows: Index
    slots: Index


@dataclass(frozen=True)
class Margins:
    """W for each pair of covariates, at the cells of a frame."""

    frame: Frame
    weights: Array
    _rows: dict[int, Matrix] = field(default_factory=dict, init=False, repr=False)

    def block(self, a: Columns, b: Columns) -> Matrix:
        """Return Z_a'Z_b."""
        pair = pair_number(a.covariate, b.covariate)
        if self.frame.cells is not None:
            return self._listed_block(self.weights[pair], a, b)
        rows, slots = _Side(a.rows, b.rows), _Side(a.slots, b.slots)
        sites, times = self.frame.by_vector, self.frame.times.T
        if self._by_site is not None:
            moments = self._by_site[pair][:, slots.first[:, None], slots.second]
            return _assemble(sites, rows, moments, slots)
        weights = self.weights[pair]
        n_sites, n_times = weights.shape
        if _cost(n_sites, n_times, rows, slots) > _cost(n_times, n_sites, slots, rows):
            weights, sites, times, rows, slots = weights.T, times, sites, slots, rows
        first, second = times[as_run(slots.first)].T, times[as_run(slots.second)].T
        step = max(1, _SLAB // max(slots.pairs, 4 * len(rows.a), 4 * len(rows.b)))
        runs = (slice(start, start + step) for start in range(0, len(weights), step))
        return np.asarray(
            sum(
                _assemble(sites[:, s], rows, _moments(weights[s], first, second), slots)
                for s in runs
            )
        )

    def within_rows(self, rows: Index, p: int, first: Index, q: int, second: Index) -> Array:
        """Return, for each row of Γ, the block between some of its slots for p and for q."""
        pair, frame = pair_number(p, q), self.frame
        if self._by_site is not None:
            moments = self._by_site[pair][:, first[:, None], second]
            return np.tensordot(frame.sites[:, rows].T ** 2, moments, 1)
        return _moments(self._by_row(pair)[rows], frame.times[:, first], frame.times[:, second])

    def diagonal(self, p: int) -> Matrix:
        """Return the diagonal for a covariate, in the shape of Γ."""
        if self._by_site is not None:
            return np.asarray(
                self.frame.sites.T**2 @ np.diagonal(self._by_site[pair_number(p, p)], 0, 1, 2)
            )
        return np.asarray(self._by_row(pair_number(p, p)) @ self.frame.times**2)

    def product(
        self, active: Array, asked: Array | None = None, *, single: bool = False
    ) -> Callable[[Array], Array]:
        """Return the map from stacks of Γ (batch, covariate, row, slot) to Z'Z Γ.

        It reads the `active` entries, and only the `asked` ones of its result are meaningful: by
        default the same. A `single` map works in float32, which halves its cost.
        """
        asked = active if asked is None else asked
        if self._by_site is not None:
            return self._product_by_site(active, asked, single)
        light, unit = self._single if single else (self, 1.0)
        return mesh_product(light.frame, light.weights, active, asked, unit)

    @cached_property
    def _single(self) -> tuple["Margins", float]:
        unit = float(np.abs(self.weights).max())
        return Margins(self.frame.single, as_single(self.weights / unit)), unit

    def _by_row(self, pair: int) -> Matrix:
        """Return Σ_s Ê_sl² W_st, as row × time."""
        if pair not in self._rows:
            frame, weights = self.frame, self.weights[pair]
            weights = weights if frame.cells is None else frame.sparse(weights)
            self._rows[pair] = (weights.T @ frame.sites**2).T
        return self._rows[pair]

    @cached_property
    def _by_site(self) -> Array | None:
        """Σ_t W_st F̂_tm F̂_tn as pair × site × slot × slot, where few sites have long records."""
        frame = self.frame
        sites, (times, slots) = len(frame.sites), frame.times.shape
        size = len(self.weights) * sites * slots**2
        if frame.cells is not None or sites > 64 or times < 4 * slots or size > 2**25:
            return None
        weights = self.weights.reshape(-1, times)

        def stretch(start: int) -> tuple[Array, Matrix]:
            short, back = _compressed(frame.times[start : start + _LONG])
            return _moments(weights[:, start : start + _LONG], short, short), back

        parts = each(stretch, range(0, times, _LONG))
        backs, total = (
            np.hstack([back for _, back in parts]),
            np.empty((len(weights), slots, slots)),
        )

        def add(k: int) -> None:
            np.matmul(backs, np.vstack([sums[k] @ back.T for sums, back in parts]), out=total[k])

        each(add, range(len(weights)))
        return total.reshape(-1, sites, slots, slots)

    def _product_by_site(
        self, active: Array, asked: Array, single: bool
    ) -> Callable[[Array], Array]:
        assert self._by_site is not None
        moments, unit = self._single_by_site if single else (self._by_site, 1.0)
        read, written = (np.flatnonzero(mask.any(axis=(1, 2))).tolist() for mask in (active, asked))
        sites = self.frame.sites

        def multiply(stacks: Array) -> Array:
            by_site = np.tensordot(sites, stacks, (1, 2))  # site × batch × covariate × slot
            images, size = np.zeros_like(by_site), np.abs(by_site).max() or 1.0
            by_site = as_single(by_site / size) if single else by_site / size
            for p, q in product(read, written):
                images[:, :, q] += by_site[:, :, p] @ moments[pair_number(p, q)]
            return np.moveaxis(np.tensordot(size * unit * sites.T, images, 1), 0, 2)

        return multiply

    @cached_property
    def _single_by_site(self) -> tuple[Array, float]:
        assert self._by_site is not None
        unit = float(np.abs(self._by_site).max())
        return as_single(self._by_site / unit), unit

    def _listed_block(self, weights: Array, a: Columns, b: Columns) -> Matrix:
        frame = self.frame
        if not b.rows.any():
            depth = 1 + int(a.rows.max())
            sites = frame.sites if 2 * depth > frame.sites.shape[1] else frame.sites[:, :depth]
            left = (frame.sparse(weights).T @ sites)[:, a.rows] * frame.times[:, a.slots]
            return np.asarray(left.T @ frame.times[:, b.slots])
        if not a.rows.any() or len(a.rows) < len(b.rows):
            return self._listed_block(weights, b, a).T
        assert frame.cells is not None
        total, (site, time) = np.zeros((len(a.rows), len(b.rows))), frame.cells
        alike = np.array_equal(a.rows, b.rows) and np.array_equal(a.slots, b.slots)
        left, right = _AtCells(frame, a), _AtCells(frame, b)
        for start in range(0, len(weights), _STRETCH):
            cells = slice(start, start + _STRETCH)
            at, weight = (as_run(site[cells]), time[cells]), weights[cells]
            if alike:
                total += _signed_square(left(*at), weight)
            else:
                total += left(*at) @ right(*at, weight).T
        return total


class _AtCells:
    """Columns at listed cells, as column × cell, in which order whole runs are copied."""

    def __init__(self, frame: Frame, columns: Columns) -> None:
        self._sites, self._rows = frame.by_vector[: 1 + columns.rows.max()], as_run(columns.rows)
        slots, self._slots = np.unique(columns.slots, return_inverse=True)
        self._times = np.ascontiguousarray(frame.times[:, slots].T)

    def __call__(self, site: Index | slice, time: Index, weight: Array | None = None) -> Matrix:
        values = self._sites[:, site] if isinstance(site, slice) else self._sites.take(site, axis=1)
        values, factors = values[self._rows], self._times.take(time, axis=1)
        factors = factors if weight is None else factors * weight
        if len(factors) == 1:
            return np.asarray(values * factors)
        factors = factors[self._slots]
        factors *= values
        return np.asarray(factors)


class _Side:
    """The distinct basis vectors that two sets of columns use on one side of the mesh."""

    def __init__(self, a: Index, b: Index) -> None:
        self.a, self.b = a, b
        self.first, self.in_first = np.unique(a, return_inverse=True)
        self.second, self.in_second = np.unique(b, return_inverse=True)
        self.pairs = len(self.first) * len(self.second)

    @cached_property
    def swapped(self) -> "_Side":
        return _Side(self.b, self.a)


def _moments(weights: Matrix, first: Matrix, second: Matrix) -> Array:
    """Return Σ_t weights_st first_ta second_tb, as s × a × b."""
    (sites, times), a, b = weights.shape, first.shape[1], second.shape[1]
    if a > b:
        return _moments(weights, second, first).transpose(0, 2, 1)
    if sites < b:
        return np.stack([(first.T * row) @ second for row in weights])
    result = np.empty((sites, a, b))
    step = max(1, _SLAB // (8 * times * b))
    for start in range(0, a, step):
        products = first[:, start : start + step, None] * second[:, None, :]
        sums = weights @ products.reshape(times, -1)
        result[:, start : start + step] = sums.reshape(sites, -1, b)
    return result


def _cost(nodes: int, others: int, outer: _Side, inner: _Side) -> int:
    """Return the steps of summing over the `others` first. An elementwise product counts ten."""
    shorter = min(len(inner.first) * len(outer.b), len(inner.second) * len(outer.a))
    return (nodes + 10) * others * inner.pairs + nodes * (
        len(outer.a) * len(outer.b) + 10 * shorter
    )


def _assemble(basis: Matrix, outer: _Side, moments: Array, inner: _Side) -> Matrix:
    """Return Σ_s basis_ls basis_ks moments_smn for columns (l, m) and (k, n)."""
    if inner.pairs == 1 and np.array_equal(outer.a, outer.b):
        return _signed_square(basis[as_run(outer.a)], moments[:, 0, 0])
    if len(inner.first) * len(outer.b) > len(inner.second) * len(outer.a):
        return _assemble(basis, outer.swapped, moments.swapaxes(1, 2), inner.swapped).T
    block, right = np.empty((len(outer.a), len(outer.b))), basis[as_run(outer.b)]
    for m in range(len(inner.first)):
        chosen, weighted = (
            inner.in_first == m,
            np.ascontiguousarray(moments[:, m].T)[inner.in_second],
        )
        weighted *= right
        block[chosen] = basis[as_run(outer.a[chosen])] @ weighted.T
    return block


def _signed_square(values: Matrix, weights: Array) -> Matrix:
    """Return values · diag(weights) · values', by symmetric products at half the cost."""
    values, negative = values * np.sqrt(np.abs(weights)), weights < 0
    if not negative.any():
        return values @ values.T
    above, below = values.compress(~negative, axis=1), values.compress(negative, axis=1)
    return np.asarray(above @ above.T - below @ below.T)


def _compressed(times: Matrix) -> tuple[Matrix, Matrix]:
    """Return (U, V) with F̂ = U V', and as few columns as rounding allows.

    Over a short stretch of a long axis, the basis has a low rank.
    """
    if len(times) > 2 * times.shape[1]:
        values, vectors = np.linalg.eigh(times.T @ times)
        vectors = vectors[:, values > 1e-14 * values[-1]]
        if vectors.shape[1] < 0.8 * times.shape[1]:
            return times @ vectors, vectors
    return times, np.eye(times.shape[1])
