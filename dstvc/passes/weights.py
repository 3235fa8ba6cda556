"""The weights of the Gram matrix, summed on the mesh: W = weight · x_p · x_p′ for each pair."""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix, as_run
from dstvc.bases.mesh import Mesh
from dstvc.data.tile import Tile
from dstvc.model.design import Design
from dstvc.passes.constants import ConstantSums, ConstantTally
from dstvc.passes.covariates import Covariates
from dstvc.passes.heavy import Heavy

_RUN = 8  # times to a node, from which it pays to add them up before they go to the mesh


@dataclass(frozen=True)
class WeightSums:
    """W for pairs of varying covariates, as pair × `sites` × `times` nodes.

    On a listed mesh it is pair × cell, with a site and a time node for each cell.
    On a coarse mesh, `heavy` lists the heaviest of the cells that were summed.
    """

    sites: Index
    times: Index
    table: Array
    constants: ConstantSums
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
                if isinstance(run := as_run(columns), slice):
                    table[:, as_run(rows), run] += part.table
                    continue
                cells = (rows[:, None] * len(times) + columns).ravel()
                for total, values in zip(table, part.table, strict=True):
                    np.add.at(total.reshape(-1), cells, values.ravel())
        constants = ConstantSums.merged([part.constants for part in parts])
        heavy = [part.heavy for part in parts if part.heavy is not None]
        return cls(sites, times, table, constants, Heavy.merged(heavy) if heavy else None)


class WeightTally:
    """The sums of one tile, over the nodes that it touches. `keyed` is `ConstantTally`'s."""

    def __init__(self, design: Design, mesh: Mesh, tile: Tile, *, keyed: bool) -> None:
        self._design, self._mesh, self.exact = design, mesh, mesh.exact
        self._sites = mesh.sites.touched(tile.sites)
        self._times = mesh.times.touched(design.bases.time_places(tile.times))
        self._pairs = [(p, q) for p in range(len(design.varying)) for q in range(p + 1)]
        nodes = (0,) if mesh.listed else (len(self._sites), len(self._times))
        self.table = np.zeros((len(self._pairs), *nodes))
        self._listed = [(np.empty(0, np.intp), np.empty(0, np.intp), self.table)]
        self.constants = ConstantTally(design, mesh, (self._sites, self._times), keyed=keyed)
        self.heavy: list[Heavy] = []

    def site_nodes(self, sites: Matrix) -> Index:
        """Return the position of each site's node among the tile's."""
        return np.searchsorted(self._sites, self._mesh.sites.nearest(sites))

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
        site_nodes = self.site_nodes(slab.sites)
        weighted = x.varying if weight is None else x.varying * weight
        products = (weighted[p] * x.dense[q] if q else weighted[p] for p, q in self._pairs)
        sites, times = slab.by_site(site_nodes), slab.by_time(time_nodes)
        if self._mesh.listed:
            sites, times = (np.broadcast_to(one, mask.shape)[mask] for one in (sites, times))
            listed = np.stack([values[mask] for values in products])
            self._listed.append((self._sites[sites], self._times[times], listed))
        else:
            starts = np.flatnonzero(np.diff(time_nodes, prepend=-1))
            if slab.cells is None and _RUN * len(starts) <= len(time_nodes):
                products = (np.add.reduceat(values, starts, axis=1) for values in products)
                times = times[:, starts]
            cells = (sites * len(self._times) + times).ravel()
            for total, values in zip(self.table, products, strict=True):
                np.add.at(total.reshape(-1), cells, values.ravel())
        # The groups' sums lie on the mesh, and no cell may leave it without them.
        if not (self._mesh.exact or self._design.coding.labels):
            self._add_heavy(slab, x, weight)
        if self._design.constant.size and mask.any():
            self.constants.add(slab, (site_nodes, time_nodes), mask, x, weight, means)

    @property
    def floor(self) -> float:
        """The mass that a further cell has to exceed, to be among the heaviest."""
        return max((part.floor for part in self.heavy), default=0.0)

    def _add_heavy(self, slab: Tile, x: Covariates, weight: Array | None) -> None:
        self.heavy.append(Heavy.of(slab, x, weight, self.floor))
        if len(self.heavy) > 8:
            self.heavy = [Heavy.merged(self.heavy)]

    def sums(self) -> WeightSums:
        sites, times, table = self._sites, self._times, self.table
        if self._mesh.listed:
            sites, times, table = (np.hstack(part) for part in zip(*self._listed, strict=True))
        heavy = Heavy.merged(self.heavy) if self.heavy else None
        return WeightSums(sites, times, table, self.constants.sums(), heavy)
