"""Which axes have detail in the residuals that twice their rank would hold.

An axis's points are cut into cells, two for each vector of that finer basis. Detail is what the
different points of one cell have in common.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from dstvc.arrays import Index, Matrix, Vector
from dstvc.bases.geometry import stretched
from dstvc.bases.points import distinct, even_sample
from dstvc.fitting.outcome import Outcome
from dstvc.model.layout import SPACE, Term
from dstvc.model.rules import Rules
from dstvc.noise.cells import Cells
from dstvc.thresholds import CLEAR_DETAIL, WORTHWHILE_DETAIL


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

    def has_detail(term: Term, axis: int) -> bool:
        column = weight * x[term.covariate]
        # An interaction's detail along one axis is sought at the present resolution of the other.
        across = np.zeros(len(weight), np.intp)
        for other in set(term.axes) - {axis}:
            point, cell = _partition(cells, other, layout.basis(other).rank + 1)
            across = cell[point]
        point, cell = _partition(cells, axis, min(4 * bases[axis].rank, bases[axis].points // 2))
        score, information = (
            csr_array((column * values, (point, across)))
            for values in (residual, x[term.covariate])
        )
        shared, error = _shared_variance(score, information, cell)
        worthwhile = WORTHWHILE_DETAIL * variance / np.mean(column * x[term.covariate])
        return bool(shared > max(worthwhile, CLEAR_DETAIL * error))

    # A field can be too fine for its basis to show at all.
    terms = {term for term in rules.candidates if not (term.covariate or term.is_interaction)}
    terms.update(outcome.terms)
    return [a for a in axes if any(has_detail(term, a) for term in terms if a in term.axes)]


def _partition(cells: Cells, axis: int, size: int) -> tuple[Index, Index]:
    """Return each row's point on an axis, and each point's place among `size` compact cells."""
    points: Matrix
    if axis == SPACE:
        points, point = (stretched(cells.tile.sites, cells.design.bases.space.stretch), cells.site)
    else:
        points, position = distinct(cells.tile.times[:, [axis]])
        point = position[cells.time]
    return point, np.asarray(KDTree(points[even_sample(points, size)]).query(points)[1])


def _shared_variance(score: csr_array, information: csr_array, cell: Index) -> tuple[float, float]:
    """Return the variance of a coefficient that a cell's points share, and its error by chance.

    Both matrices have a row for each point. The estimate rests on products of two points' scores,
    so that nothing counts which a point has by itself.
    """
    members = csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))
    weight = (members @ information).power(2).sqrt()
    weight.data = 1 / np.maximum(weight.data, 1e-150)

    def pairs(values: csr_array, power: int = 1) -> float:
        products: Vector = (members @ values).power(2) - members @ values.power(2)
        return float(np.sum(products * weight.power(power)))

    expected = max(pairs(information), 1e-300)
    return pairs(score) / expected, np.sqrt(2 * max(pairs(score.power(2), 2), 0)) / expected
