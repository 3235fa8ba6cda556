"""Where the first sums show that a coarse mesh needs more nodes."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from dstvc.arrays import Index, Mask, Matrix
from dstvc.bases.laying import Edges
from dstvc.bases.mesh import Mesh
from dstvc.bases.points import Cloud
from dstvc.linalg.entries import MOMENT_ROUNDING, moment_pairs, pair_number
from dstvc.linalg.gram import Gram
from dstvc.linalg.holes import Hole, holes_in
from dstvc.passes.assemble import Held

_HOLES = 0.002  # a share of the panel
_FILLED = 8  # observations that leave a place empty by chance once in three thousand
_FLAT = 1e-3  # of a covariate's usual variance at a node, below which it counts as constant there
_HEAVY = 10.0  # times its share of a covariate's sum of squares, that one site node may hold


@dataclass(frozen=True)
class FirstSums:
    """A Gram matrix of so many observations, whose frame holds these `nodes` of the mesh."""

    gram: Gram
    observations: int
    mesh: Mesh
    nodes: Held
    clouds: tuple[Cloud, Cloud]

    def of_holes(self) -> Edges | None:
        """Return the edges of holes, or None if there are none."""
        weights = self.gram.margins[0].weights[0].copy()
        if not has_holes(weights, self.observations):
            return None
        for hole in self.gram.holes:
            weights[np.ix_(hole.sites.inside, hole.times.inside)] = weights.mean()
        return Edges(*self._around(self.gram.holes), has_holes(weights, self.observations))

    def of_covariates(self) -> Edges | None:
        """Return the edges of where a covariate is flat, and the sites where it is huge."""
        slopes = range(1, self.gram.layout.varying)
        holes = [hole for p in slopes for hole in self._flats(p)]
        sites, times = self._around(holes)
        sites = np.union1d(sites, self._heaviest(slopes))
        return Edges(sites, times, ragged=False) if holes or sites.size else None

    def _flats(self, p: int) -> list[Hole]:
        margins, least = self.gram.margins[0], _HOLES * self.gram.sizes[0]
        weights, sums, squares = (margins.weights[pair] for pair in moment_pairs(p))
        flat = flat_part(weights, sums, squares, self.observations)
        holes = holes_in(margins.frame, weights * ~flat) if weights[flat].sum() > least else []
        # Empty cells may lie within such a part, but do not make one.
        return [hole for hole in holes if hole.sites.inside @ weights @ hole.times.inside > least]

    def _heaviest(self, slopes: range) -> Index:
        """Return the sites of the nodes with most of a covariate, if one has too much."""
        weights, sizes, nodes = self.gram.margins[0].weights, self.gram.sizes, self.mesh.sites
        share, mass = weights[0].sum(axis=1) / sizes[0], np.zeros(len(nodes))
        share = np.maximum(share, share.mean())
        for p in slopes:
            size = max(sizes[p], MOMENT_ROUNDING * sizes[0])  # a preview may lack a category
            own = weights[pair_number(p, p)].sum(axis=1) / size / share
            mass[self.nodes[0]] = np.maximum(mass[self.nodes[0]], own)
        if not (mass.max() > _HEAVY and nodes.coarse):
            return np.empty(0, np.intp)
        return np.argsort(-mass[nodes.nearest(self.clouds[0].points)], kind="stable")[: len(nodes)]

    def _around(self, holes: list[Hole]) -> tuple[Index, Index]:
        mesh, (sites, times), nodes = self.mesh, self.clouds, self.nodes
        places = self.gram.layout.bases.time_places(times.points)
        return (
            mesh.sites.around(sites.points, [nodes[0][hole.sites.inside] for hole in holes]),
            mesh.times.around(places, [nodes[1][hole.times.inside] for hole in holes]),
        )


def has_holes(weights: Matrix, observations: int) -> bool:
    """Return whether sites × times nodes are empty more often than their margins explain.

    A coarse mesh is exact where all sites share their times, and errs most at the edge of a hole.
    Where few observations leave many nodes empty, a hole shows in runs of times.
    """
    run = _run(weights, observations)
    pooled = _pooled(weights, run)
    return _too_empty(weights, observations) or (run > 1 and _too_empty(pooled, observations))


def flat_part(weights: Matrix, sums: Matrix, squares: Matrix, observations: int) -> Mask:
    """Return where a covariate keeps one value, if it varies within the other nodes.

    The arguments are its sums of 1, x and x². To its slope that part is a hole.
    """
    run, shape = _run(weights, observations), weights.shape
    weights, sums, squares = (_pooled(one, run) for one in (weights, sums, squares))
    means = sums / np.maximum(weights, 1e-300)
    within = squares - sums * means
    most = _FLAT * within.sum() / weights.sum() * weights
    steady = within < most
    if within.sum() < MOMENT_ROUNDING * squares.sum() or steady.mean() < _HOLES:
        return np.zeros(shape, bool)
    value = np.quantile(means[steady], 0.5, method="nearest")
    pooled = within + weights * (means - value) ** 2 < most
    return np.asarray(pooled[:, np.arange(shape[1]) // run])


def _run(weights: Matrix, observations: int) -> int:
    """Return how many time nodes it takes to hold several observations."""
    return ceil(_FILLED * weights.size / max(observations, 1))


def _pooled(sums: Matrix, run: int) -> Matrix:
    return sums if run == 1 else np.add.reduceat(sums, np.arange(0, sums.shape[1], run), axis=1)


def _too_empty(weights: Matrix, observations: int) -> bool:
    expected = np.outer(weights.sum(axis=1), weights.sum(axis=0)) / weights.sum() ** 2
    by_chance = np.sum(expected * np.exp(-observations * expected))
    return bool(expected[weights == 0].sum() > 2 * by_chance + _HOLES)
