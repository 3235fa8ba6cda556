"""The rows of the Gram matrix for the columns of X that have no Γ, with Z as the mesh has it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix
from dstvc.bases.frame import Frame
from dstvc.bases.mesh import Mesh
from dstvc.bases.points import renumbered
from dstvc.data.tile import Tile
from dstvc.model.design import Design
from dstvc.passes.covariates import Covariates
from dstvc.passes.keyed import Keyed, KeyedTally

_WAITING = 2**23  # numbers


@dataclass(frozen=True)
class ConstantSums:
    """Their rows of X'WX in `fixed`, and of X'WZ in `cross`, the dense columns' first.

    Or the sparse ones have `levels`: Σ w x_k x_p, keyed by k, site node and time node.
    """

    fixed: Matrix
    cross: Array
    levels: Keyed

    @classmethod
    def merged(cls, parts: list["ConstantSums"]) -> "ConstantSums":
        cross = np.zeros(max(part.cross.shape for part in parts))
        for part in parts:
            cross[: len(part.cross)] += part.cross
        fixed = np.sum([part.fixed for part in parts], axis=0)
        return cls(fixed, cross, Keyed.merged([part.levels for part in parts]))

    def rows(self, design: Design, mesh: Mesh) -> Iterator[tuple[int, Array]]:
        """Yield columns with parts of their rows of X'WZ, the sparse ones from their origin."""
        columns = np.append(design.dense[len(design.varying) :], design.sparse)
        yield from zip(columns, self.cross, strict=False)
        yield from _level_rows(design, mesh, self.levels)


class ConstantTally:
    """The sums of a tile that touches these site and time nodes.

    With `keyed`, the sparse columns' sums stay on the mesh, where they take less room than X'WZ.
    """

    def __init__(self, design: Design, mesh: Mesh, nodes: tuple[Index, Index], *, keyed: bool):
        self._design, self._mesh, self._nodes, self._keyed = design, mesh, nodes, keyed
        varying, fixed = len(design.varying), design.layout.fixed
        self.squares, self._levels = np.zeros((fixed, fixed)), KeyedTally(varying)
        self._cross = np.zeros((len(design.dense) - varying, *design.layout.shape))
        # Sums wait for the spatial basis: those of grids by site and slot, and those of rows.
        self._by_site: list[tuple[Index, Array]] = []
        self._by_row: list[tuple[Index, Index, Matrix, Matrix]] = []

    def add(
        self,
        slab: Tile,
        nodes: tuple[Index, Index],
        mask: Mask,
        x: Covariates,
        weight: Array | None,
        means: Matrix | None,
    ) -> None:
        """Add a slab, whose sites and times have these positions among the tile's nodes.

        `means` are those of its sites that `Design.site_means` gives.
        """
        if not self._design.coding.labels:  # the groups' sums have X'WX
            x.add_squares(self.squares, weight)
        weighted = x.varying if weight is None else x.varying * weight
        numbers = x.dense[len(weighted) :]
        if means is not None:
            taken = means[:, self._design.dense[len(weighted) :]]
            numbers = numbers - np.moveaxis(slab.by_site(taken), -1, 0)
        if len(numbers) and slab.cells is None:
            # One column at a time, so that its products stay in the cache.
            times = self._frame.times[nodes[1]]
            self._add_sums(nodes[0], np.array([_by_slot(one * weighted, times) for one in numbers]))
        elif len(numbers):
            self._by_row.append((slab.by_site(nodes[0]), slab.by_time(nodes[1]), numbers, weighted))
            if sum(part[2].size + part[3].size for part in self._by_row) > _WAITING:
                self._project()
        if len(x.levels):
            self._add_levels(slab, nodes, mask, x, weighted, means)

    def add_grid(self, sites: Index, times: Index, products: Array) -> None:
        """Add Σ w x_k x_p, as dense column × varying one × some site nodes × some time nodes."""
        self._add_sums(sites, _by_slot(products, self._frame.times[times]))

    def _add_sums(self, sites: Index, sums: Array) -> None:
        self._by_site.append((sites, sums))
        if sum(part[1].size for part in self._by_site) > _WAITING:
            self._project()

    def sums(self) -> ConstantSums:
        self._project()
        design, levels, cross = self._design, self._levels.sums(), self._cross
        if not self._keyed and design.sparse.size:
            cross = np.zeros((len(design.constant), *cross.shape[1:]))
            cross[: len(self._cross)] = self._cross
            for k, rows in _level_rows(design, self._mesh, levels):
                cross[len(self._cross) + np.searchsorted(design.sparse, k)] = rows
            levels = KeyedTally(len(design.varying)).sums()
        fixed = design.restored(design.restored(self.squares).T)
        return ConstantSums(fixed[design.constant], cross, levels)

    def _project(self) -> None:
        if self._by_site:
            sites, sums = zip(*self._by_site, strict=True)
            self._cross += self._frame.sites[np.concatenate(sites)].T @ np.concatenate(sums, 2)
        if self._by_row:
            site, time, numbers, weighted = map(np.hstack, zip(*self._by_row, strict=True))
            frame = _at_cells(self._frame, site, time)
            step = max(1, 2**18 // weighted.size)  # columns that share one product with Ê
            for first in range(0, len(numbers), step):
                values = (numbers[first : first + step, None] * weighted).reshape(-1, len(site))
                found = frame.project(values)
                self._cross[first : first + step] += found.reshape(-1, *self._cross.shape[1:])
        self._by_site, self._by_row = [], []

    def _add_levels(
        self,
        slab: Tile,
        nodes: tuple[Index, Index],
        mask: Mask,
        x: Covariates,
        weighted: Array,
        means: Matrix | None,
    ) -> None:
        design, times = self._design, len(self._mesh.times)
        site, time = (own[at].astype(np.int64) for own, at in zip(self._nodes, nodes, strict=True))
        cells = slab.by_site(site) * times + slab.by_time(time)
        parts = [(level, design.rise[level]) for level in x.levels]
        if means is not None:
            for columns in design.sparse_levels.values():
                usual = columns[means[:, columns].argmax(axis=1)]
                taken = means[np.arange(len(usual)), usual]
                parts.append((slab.by_site(usual), -slab.by_site(taken)))
        for level, values in parts:
            used, keys = mask & (level > 0), level * (len(self._mesh.sites) * times) + cells
            self._levels.add(keys[used], (values * weighted)[:, used])

    @cached_property
    def _frame(self) -> Frame:
        bases, mesh, (sites, times) = self._design.bases, self._mesh, self._nodes
        return Frame(mesh.site_basis(bases, sites), mesh.time_basis(bases, times))


def _by_slot(values: Array, times: Matrix) -> Array:
    return np.asarray(values.reshape(-1, len(times)) @ times).reshape(*values.shape[:-1], -1)


def _level_rows(design: Design, mesh: Mesh, levels: Keyed) -> Iterator[tuple[int, Array]]:
    if not levels.keys.size:
        return
    shape = design.layout.fixed, len(mesh.sites), len(mesh.times)
    column, site, time = np.unravel_index(levels.keys, shape)
    (sites, site), (times, time) = renumbered(site), renumbered(time)
    frame = Frame(mesh.site_basis(design.bases, sites), mesh.time_basis(design.bases, times))
    for k in design.sparse:
        own = slice(*np.searchsorted(column, [k, k + 1]))
        if own.stop > own.start:
            yield k, _at_cells(frame, site[own], time[own]).project(levels.values[:, own])


def _at_cells(frame: Frame, sites: Index, times: Index) -> Frame:
    (used_sites, site), (used_times, time) = renumbered(sites), renumbered(times)
    return Frame(frame.sites[used_sites], frame.times[used_times], (site, time))
