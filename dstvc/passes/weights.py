"""The weights of the Gram matrix, summed on the mesh: W = weight · x_p · x_p′ for each pair."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix, as_run
from dstvc.bases.frame import Frame
from dstvc.bases.mesh import Mesh
from dstvc.data.tile import Tile
from dstvc.model.design import Design
from dstvc.passes.heavy import Heavy

_WAITING = 2**21  # numbers


@dataclass(frozen=True)
class WeightSums:
    """W for pairs of varying covariates, as pair × `sites` × `times` nodes.

    On a listed mesh it is pair × cell, with a site and a time node for each cell. Covariates with
    a constant coefficient have their rows of X'WX in `fixed`, and of X'WZ in `cross`.
    On a coarse mesh, `heavy` lists the heaviest of the cells that were summed.
    """

    sites: Index
    times: Index
    table: Array
    fixed: Matrix
    cross: Array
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
        fixed, cross = parts[0].fixed.copy(), parts[0].cross.copy()
        for part in parts[1:]:
            fixed += part.fixed
            cross += part.cross
        heavy = [part.heavy for part in parts if part.heavy is not None]
        return cls(sites, times, table, fixed, cross, Heavy.merged(heavy) if heavy else None)


class WeightTally:
    """The sums of one tile, over the nodes that it touches."""

    def __init__(self, design: Design, mesh: Mesh, tile: Tile) -> None:
        self._design, self._mesh = design, mesh
        self._sites = mesh.sites.touched(tile.sites)
        self._times = mesh.times.touched(design.bases.time_places(tile.times))
        self._pairs = [
            (p, q) for i, p in enumerate(design.varying) for q in design.varying[: i + 1]
        ]
        nodes = 0 if mesh.listed else len(self._sites) * len(self._times)
        self._table = np.zeros((len(self._pairs), nodes))
        self._listed = [(np.empty(0, np.intp), np.empty(0, np.intp), self._table)]
        self._fixed = np.zeros((len(design.constant), design.layout.fixed))
        self._cross = np.zeros((len(design.constant), *design.layout.shape))
        self._heavy: list[Heavy] = []
        self._numbers = np.flatnonzero(design.origin[design.constant] == 0)
        self._waiting: list[tuple[Index, Index, Matrix, Matrix]] = []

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
        x: Array,
        weight: Array | None,
        shrunk: Matrix | None = None,
    ) -> None:
        """Add a slab. `shrunk` is what its sites' levels take of each constant column."""
        site_nodes = np.searchsorted(self._sites, self._mesh.sites.nearest(slab.sites))
        sites, times = slab.by_site(site_nodes), slab.by_time(time_nodes)
        weighted = x if weight is None else x * weight
        if self._mesh.listed:
            products = np.stack([(weighted[p] * x[q])[mask] for p, q in self._pairs])
            sites_of, times_of = (np.broadcast_to(a, mask.shape)[mask] for a in (sites, times))
            self._listed.append((self._sites[sites_of], self._times[times_of], products))
        else:
            cells = (sites * len(self._times) + times).ravel()
            for total, (p, q) in zip(self._table, self._pairs, strict=True):
                np.add.at(total, cells, (weighted[p] * x[q] if q else weighted[p]).ravel())
        # The groups' sums lie on the mesh, and no cell may leave it without them.
        if not (self._mesh.exact or self._design.coding.labels):
            self._add_heavy(slab, x, weight, weighted)
        if len(self._fixed) and mask.any():
            sites, times = (np.broadcast_to(a, mask.shape)[mask] for a in (sites, times))
            if shrunk is not None:
                shrunk = shrunk[slab.locate(np.flatnonzero(mask))[0]]
            self._add_constants(sites, times, x[:, mask], weighted[:, mask], shrunk)

    def sums(self) -> WeightSums:
        self._add_numbers()
        if self._mesh.listed:
            sites, times, table = (np.hstack(part) for part in zip(*self._listed, strict=True))
        else:
            sites, times = self._sites, self._times
            table = self._table.reshape(len(self._pairs), len(sites), len(times))
        heavy = Heavy.merged(self._heavy) if self._heavy else None
        return WeightSums(sites, times, table, self._fixed, self._cross, heavy)

    def _add_heavy(self, slab: Tile, x: Array, weight: Array | None, weighted: Array) -> None:
        varying = as_run(np.array(self._design.varying))
        mass = np.einsum("p...,p...->...", weighted[varying], x[varying])
        floor = max((part.floor for part in self._heavy), default=0.0)
        self._heavy.append(Heavy.of(slab, x, weight, mass, floor))
        if len(self._heavy) > 8:
            self._heavy = [Heavy.merged(self._heavy)]

    def _add_constants(
        self, sites: Index, times: Index, x: Matrix, weighted: Matrix, shrunk: Matrix | None
    ) -> None:
        """Sum X'WZ with each column measured from `Design.origin`, so a level skips other rows."""
        design = self._design
        self._fixed += weighted[design.constant] @ x.T
        by_varying = weighted[list(design.varying)]
        for i in np.flatnonzero(design.origin[design.constant]):
            k = design.constant[i]
            values = x[k] - design.origin[k] - (0 if shrunk is None else shrunk[:, i])
            if (rows := np.flatnonzero(np.abs(values) > 1e-9)).size:
                frame = self._frame_at(sites[rows], times[rows])
                self._cross[i] += frame.project(by_varying[:, rows] * values[rows])
        if self._numbers.size:
            values = x[design.constant[self._numbers]]
            values -= 0 if shrunk is None else shrunk[:, self._numbers].T
            self._waiting.append((sites, times, by_varying, values))
            if sum(part[2].size + part[3].size for part in self._waiting) > _WAITING:
                self._add_numbers()

    def _add_numbers(self) -> None:
        """Project the columns that are not levels, for several slabs that share their nodes."""
        if not self._waiting:
            return
        sites, times, by_varying, values = map(np.hstack, zip(*self._waiting, strict=True))
        frame, self._waiting = self._frame_at(sites, times), []
        for i, column in zip(self._numbers, values, strict=True):
            self._cross[i] += frame.project(by_varying * column)

    def _frame_at(self, sites: Index, times: Index) -> Frame:
        (used_sites, site), (used_times, time) = _compact(sites), _compact(times)
        return Frame(self._frame.sites[used_sites], self._frame.times[used_times], (site, time))

    @cached_property
    def _frame(self) -> Frame:
        bases, mesh = self._design.bases, self._mesh
        return Frame(mesh.site_basis(bases, self._sites), mesh.time_basis(bases, self._times))


def _compact(nodes: Index) -> tuple[Index, Index]:
    """Return the nodes that occur, and each entry's position among them."""
    present = np.bincount(nodes) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[nodes]
