"""Which axes have detail in the residuals that twice their rank would hold.

An axis's points are cut into cells, two for each vector of that finer basis. Detail is what the
different points of one cell have in common.
"""

from dataclasses import dataclass
from functools import cache, partial
from itertools import compress

import numpy as np
from scipy.spatial import KDTree

from dstvc.arrays import Index, Matrix, Vector
from dstvc.bases.geometry import stretched
from dstvc.bases.points import distinct, even_sample, renumbered
from dstvc.fitting.outcome import Outcome
from dstvc.model.layout import SPACE, Term
from dstvc.model.rules import Rules
from dstvc.noise.cells import Cells
from dstvc.runtime.threads import each
from dstvc.thresholds import CLEAR, WORTHWHILE_DETAIL


def coarse_axes(outcome: Outcome, rules: Rules) -> list[int]:
    """Return those, among the axes whose rank is left to the data and could be twice as high."""
    assert outcome.calibrator is not None
    cells = outcome.calibrator.cells
    design, layout = cells.design, cells.design.layout
    bases = dict(enumerate([design.bases.space, *design.bases.time], SPACE))
    axes = [axis for axis, basis in bases.items() if basis.grows and 2 * basis.rank < basis.points]
    if not axes:
        return []
    weight, residual = cells.working(outcome.request)
    x, variance = design.mixing @ cells.varying, np.mean(weight * residual**2)

    partition = cache(partial(_partition, cells))

    @cache
    def pairs(process: tuple[int, ...], axis: int) -> _Pairs:
        # An interaction's detail along one axis is sought at the present resolution of the other.
        across = np.zeros(len(weight), np.intp)
        for other in set(process) - {axis}:
            point, cell = partition(other, layout.basis(other).rank + 1)
            across = cell[point]
        point, cell = partition(axis, min(4 * bases[axis].rank, bases[axis].points // 2))
        return _Pairs.of(point, cell, across)

    def has_detail(term: Term, axis: int) -> bool:
        column = weight * x[term.covariate]
        score, information = column * residual, column * x[term.covariate]
        shared, error = pairs(term.axes, axis).shared_variance(score, information)
        worthwhile = WORTHWHILE_DETAIL * variance / np.mean(information)
        return bool(shared > max(worthwhile, CLEAR * error))

    # A field can be too fine for its basis to show at all.
    terms = {term for term in rules.candidates if not (term.covariate or term.is_interaction)}
    terms.update(outcome.terms)
    found = each(lambda a: any(has_detail(term, a) for term in terms if a in term.axes), axes)
    return list(compress(axes, found))


def _partition(cells: Cells, axis: int, size: int) -> tuple[Index, Index]:
    """Return each row's point on an axis, and each point's place among `size` compact cells."""
    points: Matrix
    if axis == SPACE:
        points, point = (stretched(cells.tile.sites, cells.design.bases.space.stretch), cells.site)
    else:
        points, position = distinct(cells.tile.times[:, [axis]])
        point = position[cells.time]
    return point, np.asarray(KDTree(points[even_sample(points, size)]).query(points)[1])


@dataclass(frozen=True)
class _Pairs:
    """Each row's `point` and each point's `cell`, both apart for each place across the axis."""

    point: Index
    cell: Index

    @classmethod
    def of(cls, point: Index, cell: Index, across: Index) -> "_Pairs":
        width = int(across.max()) + 1
        codes, position = renumbered(point * width + across)
        return cls(position, renumbered(cell[codes // width] * width + codes % width)[1])

    def shared_variance(self, score: Vector, information: Vector) -> tuple[float, float]:
        """Return the variance of a coefficient that a cell's points share, and its error by chance.

        The estimate rests on products of two points' scores, so that nothing counts which a point
        has by itself.
        """
        score, information = np.bincount(self.point, score), np.bincount(self.point, information)
        weight = 1 / np.maximum(np.bincount(self.cell, information), 1e-150)

        def products(values: Vector) -> Vector:
            return np.bincount(self.cell, values) ** 2 - np.bincount(self.cell, values**2)

        expected = max(float(products(information) @ weight), 1e-300)
        error = np.sqrt(2 * max(float(products(score**2) @ weight**2), 0))
        return float(products(score) @ weight) / expected, error / expected
