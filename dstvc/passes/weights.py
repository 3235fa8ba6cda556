"""The weights of the Gram matrix, summed on the mesh: W = weight · x_p · x_p′ for each pair."""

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
from dstvc.passes.heavy import Heavy
from dstvc.passes.keyed import Keyed, KeyedTally

_WAITING = 2**23  # numbers


@dataclass(frozen=True)
class WeightSums:
    """W for pairs of varying covariates, as pair × `sites` × `times` nodes.

    On a listed mesh it is pair × cell, with a site and a time node for each cell. Covariates with
    a constant coefficient have their rows of X'WX in `fixed`, and of X'WZ in `cross`, the dense
    ones first. Or the sparse ones have `levels`: Σ w x_k x_p, keyed by k, site node and time node.
    On a coarse mesh, `heavy` lists the heaviest of the cells that were summed.
    """

    sites: Index
    times: Index
    table: Array
    fixed: Matrix
    cross: Array
    levels: Keyed
    heavy: Heavy | None = None

    @classmethod
    def merged(cls, parts: list["WeightSums"]) -> "WeightSums":
        sites = np.concatenate([part.sites for part in parts])
        times = np.concatenate([part.times for part in parts])
        if parts[0].table.ndim == 2:
            table = np.hstack([part.table for part in parts])
        else:
            sites, times = np.unique(sites), np.unique(times)
            table = np.zeros((len(parts[0].table), len(sites), len(times)))
            for part in parts:
                rows, columns = (
                    np.searchsorted(sites, part.sites),
                    np.searchsorted(times, part.times),
                )
                cells = (rows[:, None] * len(times) + columns).ravel()
                for total, values in zip(table, part.table, strict=True):
                    np.add.at(total.reshape(-1), cells, values.ravel())
        fixed = np.sum([part.fixed for part in parts], axis=0)
        cross = np.zeros(max(part.cross.shape for part in parts))
        for part in parts:
            cross[: len(part.cross)] += part.cross
        heavy = [part.heavy for part in parts if part.heavy is not None]
        levels = Keyed.merged([part.levels for part in parts])
        return cls(
            sites, times, table, fixed, cross, levels, Heavy.merged(heavy) if heavy else None
        )


class WeightTally:
    """The sums of one tile, over the nodes that it touches.

    With `keyed`, the sparse columns' sums stay on the mesh, where they take less room than X'WZ.
    """

    def __init__(self, design: Design, mesh: Mesh, tile: Tile, *, keyed: bool) -> None:
        self._design, self._mesh, self._keyed = design, mesh, keyed
        self._sites = mesh.sites.touched(tile.sites)
        self._times = mesh.times.touched(design.bases.time_places(tile.times))
        varying, fixed = len(design.varying), design.layout.fixed
        self._pairs = [(p, q) for p in range(varying) for q in range(p + 1)]
        nodes = 0 if mesh.listed else len(self._sites) * len(self._times)
        self._table = np.zeros((len(self._pairs), nodes))
        self._listed = [(np.empty(0, np.intp), np.empty(0, np.intp), self._table)]
        self._fixed, self._levels = np.zeros((fixed, fixed)), KeyedTally(varying)
        self._cross = np.zeros((len(design.dense) - varying, *design.layout.shape))
        self._heavy: list[Heavy] = []
        self._waiting: list[tuple[Index, Index, Array]] = []

    def time_nodes(self, times: Matrix) -> Index:
        places = self._design.bases.time_places(times)
        return np.searchsorted(self._times, self._mesh.times.nearest(places))

    def nodes(self, slab: Tile, time_nodes: Index) -> tuple[Index, Index]:
        """Return each cell's site node and time node on the whole mesh."""
        sites = self._mesh.sites.nearest(slab.sites)
        return slab.by_site(sites), slab.by_time(self._times[time_nodes])

    def add(
        self,
        slab: Tile,
        time_nodes: Index,
        mask: Mask,
        x: Covariates,
        weight: Array | None,
        means: Matrix | None = None,
    ) -> None:
        """Add a slab, less the `means` of its sites that `Design.site_means` gives."""
        site_nodes = np.searchsorted(self._sites, self._mesh.sites.nearest(slab.sites))
        entries = _Entries(slab, site_nodes, time_nodes, mask, listed=self._mesh.listed)
        weighted = x.varying if weight is None else x.varying * weight
        products = (
            entries.sums(weighted[p] * x.dense[q] if q else weighted[p]) for p, q in self._pairs
        )
        if self._mesh.listed:
            nodes = self._sites[entries.sites], self._times[entries.times]
            self._listed.append((*nodes, np.stack(list(products))))
        else:
            cells = entries.sites * len(self._times) + entries.times
            for total, sums in zip(self._table, products, strict=True):
                np.add.at(total, cells, sums)
        # The groups' sums lie on the mesh, and no cell may leave it without them.
        if not (self._mesh.exact or self._design.coding.labels):
            self._add_heavy(slab, x, weight, weighted)
        if self._design.constant.size and mask.any():
            x.add_squares(self._fixed, weight)
            self._add_numbers(slab, entries, x, weighted, means)
            if len(x.levels):
                self._add_levels(slab, self.nodes(slab, time_nodes), mask, x, weighted, means)

    def sums(self) -> WeightSums:
        self._project_numbers()
        design, levels, cross = self._design, self._levels.sums(), self._cross
        if not self._keyed and design.sparse.size:
            cross = np.concatenate([cross, np.zeros((len(design.sparse), *cross.shape[1:]))])
            for k, rows in level_rows(design, self._mesh, levels):
                cross[len(self._cross) + np.searchsorted(design.sparse, k)] = rows
            levels = KeyedTally(len(design.varying)).sums()
        if self._mesh.listed:
            sites, times, table = (np.hstack(part) for part in zip(*self._listed, strict=True))
        else:
            sites, times = self._sites, self._times
            table = self._table.reshape(len(self._pairs), len(sites), len(times))
        fixed = design.restored(design.restored(self._fixed).T)[design.constant]
        heavy = Heavy.merged(self._heavy) if self._heavy else None
        return WeightSums(sites, times, table, fixed, cross, levels, heavy)

    def _add_heavy(self, slab: Tile, x: Covariates, weight: Array | None, weighted: Array) -> None:
        mass = np.einsum("p...,p...->...", weighted, x.varying)
        floor = max((part.floor for part in self._heavy), default=0.0)
        self._heavy.append(Heavy.of(slab, x, weight, mass, floor))
        if len(self._heavy) > 8:
            self._heavy = [Heavy.merged(self._heavy)]

    def _add_numbers(
        self, slab: Tile, entries: "_Entries", x: Covariates, weighted: Array, means: Matrix | None
    ) -> None:
        """Sum the constant dense columns on the mesh, until enough is there to project."""
        columns = list(x.by_column.items())[len(weighted) :]
        products = np.empty((len(columns), len(weighted), len(entries.sites)))
        for sums, (k, values) in zip(products, columns, strict=True):
            values = values if means is None else values - slab.by_site(means[:, k])
            sums[:] = [entries.sums(values * one) for one in weighted]
        if columns:
            self._waiting.append((entries.sites, entries.times, products))
        if sum(part[2].size for part in self._waiting) > _WAITING:
            self._project_numbers()

    def _project_numbers(self) -> None:
        if not self._waiting:
            return
        sites, times, _ = zip(*self._waiting, strict=True)
        frame = _at_cells(self._frame, np.concatenate(sites), np.concatenate(times))
        step = max(_WAITING // len(frame.sites) // self._cross[0, :, 0].size // 8, 1)
        for start in range(0, len(self._cross), step):
            chosen = slice(start, start + step)
            values = np.concatenate([part[2][chosen] for part in self._waiting], axis=2)
            found = frame.project(values.reshape(-1, values.shape[2]))
            self._cross[chosen] += found.reshape(-1, *self._cross.shape[1:])
        self._waiting = []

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
        cells = nodes[0].astype(np.int64) * times + nodes[1]
        parts = [(level, design.rise[level]) for level in x.levels]
        for columns in () if means is None else design.sparse_levels.values():
            assert means is not None
            usual = columns[means[:, columns].argmax(axis=1)]
            parts.append((slab.by_site(usual), -slab.by_site(means[np.arange(len(usual)), usual])))
        for level, values in parts:
            used = mask & (level > 0)
            keys = level * (len(self._mesh.sites) * times) + cells
            self._levels.add(keys[used], (values * weighted)[:, used])

    @cached_property
    def _frame(self) -> Frame:
        bases, mesh = self._design.bases, self._mesh
        return Frame(mesh.site_basis(bases, self._sites), mesh.time_basis(bases, self._times))


class _Entries:
    """A slab's cells as entries of the mesh. Times in a row that share a node make one entry."""

    def __init__(self, slab: Tile, sites: Index, times: Index, mask: Mask, *, listed: bool) -> None:
        self._kept, self._starts = mask if listed else None, None
        if slab.cells is None and not listed:
            starts = np.flatnonzero(np.diff(times, prepend=-1))
            if len(starts) < len(times):
                self._starts, times = starts, times[starts]
        places = np.broadcast_arrays(slab.by_site(sites), slab.by_time(times))
        self.sites, self.times = (place[mask] if listed else place.ravel() for place in places)

    def sums(self, values: Array) -> Array:
        if self._starts is not None:
            values = np.add.reduceat(values, self._starts, axis=1)
        return values.ravel() if self._kept is None else np.asarray(values[self._kept])


def level_rows(design: Design, mesh: Mesh, levels: Keyed) -> Iterator[tuple[int, Array]]:
    """Yield each sparse column that has sums on the mesh, with its row of X'WZ from `origin`."""
    if not levels.keys.size:
        return
    column, site, time = np.unravel_index(
        levels.keys, (design.layout.fixed, len(mesh.sites), len(mesh.times))
    )
    (sites, site), (times, time) = renumbered(site), renumbered(time)
    frame = Frame(mesh.site_basis(design.bases, sites), mesh.time_basis(design.bases, times))
    for k in design.sparse:
        own = slice(*np.searchsorted(column, [k, k + 1]))
        if own.stop > own.start:
            yield k, _at_cells(frame, site[own], time[own]).project(levels.values[:, own])


def _at_cells(frame: Frame, sites: Index, times: Index) -> Frame:
    (used_sites, site), (used_times, time) = renumbered(sites), renumbered(times)
    return Frame(frame.sites[used_sites], frame.times[used_times], (site, time))
