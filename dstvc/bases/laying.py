"""Which mesh a panel gets, and where its nodes lie."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dstvc.arrays import Index, Matrix, Vector
from dstvc.bases.mesh import Mesh, Nodes
from dstvc.bases.points import MOST_POINTS, Cloud, centres, even_sample
from dstvc.bases.product import Bases
from dstvc.plan import plan
from dstvc.runtime.threads import each

_MOST_BASIS = 2**26  # numbers in Ê or F̂ at its nodes
_NODES_PER_VECTOR = 4
_FINE_NODES_PER_VECTOR = 20  # in time, where a node is near in several axes at once
_SAMPLE, _AT_ONCE = 32_768, 2048


class Edges(NamedTuple):
    """The sites and the times that need nodes of their own, as positions in their clouds.

    Most lie along the edges of large holes. The data are `ragged` if they have other holes too.
    """

    sites: Index
    times: Index
    ragged: bool

    def joined(self, other: "Edges | None") -> "Edges":
        if other is None:
            return self
        sites, times = map(np.union1d, self[:2], other[:2])
        return Edges(sites, times, self.ragged or other.ragged)


def plan_mesh(
    bases: Bases,
    sites: Cloud,
    times: Cloud,
    observations: int,
    pairs: int,
    edges: Edges | None = None,
) -> Mesh:
    """Return the exact mesh if it is small, and otherwise a coarse one, which suits any holes."""
    (rows, slots), most_sums = bases.shape, plan().mesh_sums
    sites, times = _needed(sites, rows), _needed(times, slots)
    size = len(sites), len(times)
    site_nodes = Nodes(sites.points, sites.points)
    time_nodes = Nodes(times.points, bases.time_places(times.points))
    fits = max(size) < MOST_POINTS and max(size[0] * rows, size[1] * slots) <= _MOST_BASIS
    fewest, most = plan().coarse_nodes
    least_sites, least_times = (max(_NODES_PER_VECTOR * rank, fewest) for rank in bases.shape)
    cells = min(plan().coarse_cells, most_sums // pairs)
    most_times = max(least_times, min(cells // min(size[0], least_sites), most))
    # Beside a cycle, a node spans several knots of a linear axis, and would blur a hole's edge.
    fine = edges is not None and (edges.ragged or len(bases.time) > 1)
    # With few observations to a column, the Gram matrix depends on just where they lie.
    sparse = observations < plan().sparse_observations * rows * slots
    if fits and (sparse or size[0] * rows * slots <= plan().cheap_product):
        # Where few sites have many time stamps, a coarse mesh tells that nearly as well.
        finest = _FINE_NODES_PER_VECTOR * prod(max(basis.rank, 1) for basis in bases.time)
        stamped = size[0] <= least_sites and finest <= most_times < size[1] / 2
        scattered = size[0] * size[1] > 64 * observations
        if scattered and not stamped and observations * pairs <= most_sums:
            return Mesh(site_nodes, time_nodes, listed=True)
        if size[0] * size[1] * pairs <= (4 if fine else 1) * most_sums:
            return Mesh(site_nodes, time_nodes)

    if fine:
        room = 2 * most_sums // pairs // min(size[0], least_sites)
        most_times = max(most_times, min(room, _FINE_NODES_PER_VECTOR * slots))
    if size[1] > 1.5 * most_times:
        chosen, sample = _choose(time_nodes.places, times.counts, most_times)
        chosen = chosen if edges is None else np.union1d(chosen, edges.times)
        time_nodes = _coarse(time_nodes, times.counts, chosen, sample, bases, space=False)
    most_sites = max(least_sites, min(cells // len(time_nodes), most))
    if size[0] > 1.5 * most_sites:
        chosen, sample = _choose(sites.points, sites.counts, most_sites)
        # A knot in thinly settled country needs a node of its own, or its vector would vanish.
        by_knots = sample[KDTree(sites.points[sample]).query(bases.space.knots)[1]]
        gap = KDTree(sites.points[chosen]).query(sites.points[by_knots])[0]
        chosen = np.union1d(chosen, by_knots[gap > (0.25 * bases.space.reach or bases.space.range)])
        chosen = chosen if edges is None else np.union1d(chosen, edges.sites)
        site_nodes = _coarse(site_nodes, sites.counts, chosen, sample, bases, space=True)
    if edges is not None:
        return Mesh(site_nodes.uncorrected(), time_nodes.uncorrected())
    return Mesh(site_nodes, time_nodes)


def _needed(cloud: Cloud, columns: int) -> Cloud:
    """Where the basis is the constant alone, one node stands for all points exactly."""
    return cloud if columns > 1 else Cloud(cloud.points[:1], cloud.counts.sum(keepdims=True))


def _choose(places: Matrix, counts: Vector, size: int) -> tuple[Index, Index]:
    """Return the positions of evenly spread nodes, and of a larger sample."""
    sample = even_sample(places, max(_SAMPLE, 8 * size))
    middle = centres(places[sample], size, steps=3)
    # A point that outweighs a whole node, as a city does, stays where it is.
    heavy = np.flatnonzero(counts > counts.sum() / size)
    return np.union1d(sample[KDTree(places[sample]).query(middle)[1]], heavy), sample


def _coarse(
    fine: Nodes, counts: Vector, chosen: Index, sample: Index, bases: Bases, *, space: bool
) -> Nodes:
    basis = bases.at_sites if space else bases.at_times
    nodes = Nodes(fine.points[chosen], fine.places[chosen])
    weights = np.bincount(nodes.nearest(fine.places), counts, len(nodes))
    # A gap in a site's record must stay a gap in the Gram matrix. So a long axis's vectors are
    # mixed only with each other, which is local, and the later axes make up for all the rest.
    axes = sorted(
        range(len(bases.time)), key=lambda q: (bases.time[q].geometry, bases.time[q].rank)
    )
    groups = (
        [np.arange(bases.space.rank)] if space else [np.r_[bases.slots(q)] - 1 for q in axes[::-1]]
    )
    true_mean, true_root = _moments(basis, fine.points[sample], counts[sample], groups)
    mean, root = _moments(basis, nodes.points, weights, groups)
    correction = np.eye(1 + len(mean))
    correction[1:, 1:] = np.linalg.pinv(root, 1e-6) @ true_root
    correction[0, 1:] = true_mean - mean @ correction[1:, 1:]
    return Nodes(nodes.points, nodes.places, correction)


def _moments(
    basis: Callable[[Matrix], Matrix], points: Matrix, weights: Vector, groups: list[Index]
) -> tuple[Vector, Matrix]:
    """Return the weighted mean of the vectors at the points, and a root R of their covariance R'R.

    R is triangular by groups of columns, and symmetric within each.
    """
    roots = np.sqrt(weights / weights.sum())[:, None]

    def squares(start: int) -> Matrix:
        values = basis(points[start : start + _AT_ONCE]) * roots[start : start + _AT_ONCE]
        return np.asarray(values.T @ values)

    total = np.sum(each(squares, range(0, len(points), _AT_ONCE)), axis=0)
    mean = total[0, 1:]
    left = total[1:, 1:] - np.outer(mean, mean)
    root = np.zeros_like(left)
    for group in groups:
        variances, vectors = np.linalg.eigh(left[np.ix_(group, group)])
        vectors, variances = vectors[:, variances > 1e-10], variances[variances > 1e-10]
        root[group] = (vectors / np.sqrt(variances)) @ (vectors.T @ left[group])
        left -= root[group].T @ root[group]
    return mean, root
