"""The Moran basis of a neighbour graph, which is known at the graph's own sites alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial import KDTree

from dstvc.arrays import Matrix, Vector
from dstvc.bases.geometry import Geometry
from dstvc.bases.moran import Basis, leading
from dstvc.bases.points import NOWHERE
from dstvc.errors import InputError
from dstvc.plan import plan

NEIGHBOURS = "neighbours"  # in place of a kernel's name
_SPARE = 8  # vectors beyond the rank, which show whether the last is tied
_MARGIN = 1.05
_POWER = 6
_SAME_PLACE = 0.01  # of the way to the next site, which allows for float32 and for reprojection


@dataclass(frozen=True)
class GraphBasis(Basis):
    """The knots are the graph's sites, and `loadings` holds the vectors' values there."""

    def at(self, points: Matrix) -> Matrix:
        tree, reach = self._finder
        distance, site = tree.query(points)
        if ((distance > reach[site]) & (points[:, 0] != NOWHERE)).any():
            raise InputError(
                "Some of these places are not among the sites of Space(neighbours=...), and a "
                "basis made from neighbours has no value elsewhere. Give the fitted shapes or "
                "coordinates. To predict at other places, fit without neighbours, or put those "
                "places in the graph and in the data, with the response missing."
            )
        return np.asarray(self.loadings[site])

    def features(self, points: Matrix) -> Matrix:
        return self.at(points)

    @property
    def from_features(self) -> Matrix:
        return np.eye(self.rank)

    def shortfall(self, points: Matrix) -> tuple[Vector, Vector]:
        return np.zeros(len(points)), np.zeros(len(points))

    @cached_property
    def _finder(self) -> tuple[KDTree, Vector]:
        tree = KDTree(self.knots)
        return tree, _SAME_PLACE * tree.query(self.knots, 2)[0][:, 1]


def graph_basis(
    points: Matrix, geometry: Geometry, links: csr_array, *, rank: int, spectrum: str, short: int
) -> Basis:
    """Return the leading eigenvectors of M C M, for symmetric links C whose trace is zero.

    C is scaled so that I + C is positive definite, as a kernel is. That changes neither the
    vectors nor the ratios of the positive eigenvalues.
    """
    size = len(points)
    if spectrum == "auto" and size > short:
        spectrum = "positive"
    start = np.random.default_rng(0).normal(size=size)
    links = links / (-_MARGIN * eigsh(links, 1, which="SA", v0=start, tol=1e-10)[0][0])
    wanted = min(rank + _SPARE, size)

    def centred(vectors: Matrix) -> Matrix:
        """Return M (I + C) M times the vectors."""
        vectors = vectors - vectors.mean(axis=0)
        product = vectors + links @ vectors
        return np.asarray(product - product.mean(axis=0))

    if size <= max(plan().dense_sites, 3 * wanted):
        values, vectors = eigh(centred(np.eye(size)), subset_by_index=[size - wanted, size - 1])
    else:
        # A power has the same vectors and wider gaps, and products cost far less than restarts.
        power = LinearOperator((size, size), centred, dtype=float) ** _POWER
        vectors = eigsh(power, wanted, which="LA", v0=start, tol=1e-10)[1]
        values = np.einsum("ij,ij->j", vectors, centred(vectors))
    # The constant's eigenvalue is 0, and the margin keeps all others well above that.
    kept = np.flatnonzero(values > 1e-6)[::-1]
    # No distance is involved. The mesh takes this one for the reach of the finest vector.
    spacing = float(np.linalg.norm(np.ptp(points, axis=0)) / np.sqrt(min(rank, size)))
    basis = GraphBasis(
        geometry, NEIGHBOURS, spacing, spectrum, points, vectors[:, kept] * np.sqrt(size),
        np.zeros(len(kept)), values[kept] - 1, size, 0.0,
    )  # fmt: skip
    return leading(basis, rank)


def evened(links: csr_array) -> csr_array:
    """Return the links with a diagonal, of mean 0, that gives all rows the same sum.

    Otherwise the leading vectors gather round the best linked sites, and a few hundred of them
    cannot draw a smooth field on a large map. Evened, they are those of the graph's Laplacian.
    """
    totals = links.sum(axis=1)
    return csr_array(links + diags_array(totals.mean() - totals))
