"""The mesh on which passes sum the weights of the Gram matrix.

The Gram matrix depends on the data through W = weight · x_p · x_p′ at each site and time. A mesh
has a node for every distinct site and time while that is small, and the Gram matrix is then exact.
Past that, a node stands for the sites or times nearest to it. Z'y never goes through the mesh.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dstvc.arrays import Index, Matrix
from dstvc.bases.points import even_sample
from dstvc.bases.product import Bases
from dstvc.bases.recent import Recent

_NEIGHBOURS = 9
_NEARLY_ALL = 1.25


@dataclass(frozen=True)
class Nodes:
    """The nodes on one side of the mesh.

    The basis there is the true one times `correction`, which gives coarse nodes the second
    moments that the basis has over all points. It is None where each point is a node.
    """

    points: Matrix
    places: Matrix
    correction: Matrix | None = None
    _nearest: Recent = field(default_factory=Recent, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def coarse(self) -> bool:
        """Whether a node stands for several points."""
        return self.correction is not None

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    def nearest(self, places: Matrix) -> Index:
        if len(self) == 1:
            return np.zeros(len(places), np.intp)
        return self._nearest.of(self._tree, places, lambda at: self._tree.query(at)[1])

    def touched(self, places: Matrix) -> Index:
        """Return nodes that include the nearest to each place. A crowd gets all, unsearched."""
        crowd = len(places) > 32 * len(self)
        found = np.arange(len(self)) if crowd else np.unique(self.nearest(places))
        # Sums on a run of nodes are added several times sooner, which is worth a few idle ones.
        run = np.arange(found[0], found[-1] + 1) if found.size else found
        return run if len(run) < _NEARLY_ALL * len(found) else found

    def around(self, places: Matrix, holes: list[Index]) -> Index:
        """Return the positions of some places whose nodes lie just outside these sets of nodes.

        Just where the data end decides how much they say of a field within a hole.
        """
        if not (self.coarse and holes):
            return np.empty(0, np.intp)
        near = self._tree.query(self.places, 1 + np.arange(min(_NEIGHBOURS, len(self))))[1]
        edge = np.zeros(len(self), bool)
        for inside in (np.isin(near, hole) for hole in holes):
            edge |= inside.any(axis=1) & ~inside[:, 0]
        found = np.flatnonzero(edge[self.nearest(places)])
        return found[even_sample(places[found], len(self))] if found.size else found

    def uncorrected(self) -> "Nodes":
        """Return the nodes with the true basis. A correction would leak data into a hole."""
        if self.correction is None:
            return self
        return Nodes(self.points, self.places, np.eye(len(self.correction)))

    def corrected(self, basis: Matrix) -> Matrix:
        return basis if self.correction is None else basis @ self.correction


@dataclass(frozen=True)
class Mesh:
    """Nodes in space and time. `listed` sums keep only the cells that hold observations."""

    sites: Nodes
    times: Nodes
    listed: bool = False
    _at_nodes: Recent = field(default_factory=Recent, init=False, repr=False, compare=False)
    _near_knots: Recent = field(default_factory=Recent, init=False, repr=False, compare=False)

    @property
    def exact(self) -> bool:
        return not (self.sites.coarse or self.times.coarse)

    def site_basis(self, bases: Bases, nodes: Index) -> Matrix:
        return self._at_nodes.of(
            bases, nodes, lambda at: self.sites.corrected(bases.at_sites(self.sites.points[at]))
        )

    def near_knots(self, bases: Bases, sites: Matrix) -> Matrix:
        """Return `bases.near_knots`, which a panel of one slab needs once for all its passes."""
        return self._near_knots.of(bases, sites, bases.near_knots)

    def time_basis(self, bases: Bases, nodes: Index) -> Matrix:
        return self.times.corrected(bases.at_times(self.times.points[nodes]))
