"""The bases that the data choose before a fit."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Matrix, Vector
from dstvc.bases.moran import TIE, Basis, moran_basis
from dstvc.bases.turns import to_cosines, turned
from dstvc.data.tile import SLAB_CELLS
from dstvc.fitting.maps import Maps
from dstvc.fitting.prepare import SHORT_TIME
from dstvc.model.candidates import Candidate
from dstvc.model.design import Design
from dstvc.model.layout import SPACE, Term
from dstvc.noise.cells import Cells
from dstvc.passes.covariates import Covariates
from dstvc.passes.reader import Reader
from dstvc.passes.request import Request
from dstvc.passes.sample import Sample
from dstvc.plan import plan
from dstvc.thresholds import CLEAR_TURN


def rebased(reader: Reader, first: Request, sample: Sample, candidates: list[Candidate]) -> Design:
    """Return the design on the bases that the sample favours, or the reader's own.

    The `first` request has the family to start from.
    """
    design, bases = reader.design, reader.design.bases
    terms = design.terms(candidates).values()
    if reader.clouds is None or not terms:
        return design
    cells, space, time = Cells.of(design, sample.tile), bases.space, list(bases.time)
    whole = len(sample) == reader.observations
    if space.budget and (mapped := sorted({t.covariate for t in terms if SPACE in t.axes})):
        space = chosen_space(cells, first, mapped, space, reader.clouds[0].points)
    for q, basis in enumerate(time):
        if not (basis.budget and basis.geometry == "flat") or basis.reach:
            continue
        if basis.points <= SHORT_TIME:
            time[q] = _with_free_ends(basis, cells, q, *_plain_residuals(cells, first))
        elif whole and design.family.linear and Term(0, (q,)) in terms:
            time[q] = (
                _with_reserve(basis) if space.rank * basis.points <= plan().grown_columns else basis
            )
    if space is bases.space and all(a is b for a, b in zip(time, bases.time, strict=True)):
        return design
    return replace(design, bases=replace(bases, space=space, time=tuple(time)))


def chosen_space(
    cells: Cells, first: Request, covariates: list[int], basis: Basis, points: Matrix
) -> Basis:
    """Return the spatial basis, or a like one under which these covariates' maps are likelier."""
    maps = Maps.of(cells, covariates, *_plain_residuals(cells, first))
    return maps.likeliest(basis, points)


def _plain_residuals(cells: Cells, first: Request) -> tuple[Vector, Vector]:
    """Return the working weights, and the residuals of constant coefficients."""
    weight, residual = cells.working(first)
    design, fixed = cells.design, cells.design.layout.fixed
    gram, score = np.zeros((fixed, fixed)), np.zeros(fixed)
    for rows in np.array_split(np.arange(len(weight)), -(-len(weight) // SLAB_CELLS)):
        x = Covariates.of(design, cells.tile.rows(rows), np.ones(len(rows), bool))
        x.add_squares(gram, weight[rows])
        score += x.score(weight[rows] * residual[rows])
    coefficients = np.zeros(design.layout.size)
    gram, score = design.restored(design.restored(gram).T), design.restored(score)
    coefficients[:fixed] = np.linalg.lstsq(gram, score)[0]
    return weight, residual - cells.fitted(coefficients)


def _with_free_ends(basis: Basis, cells: Cells, q: int, weight: Vector, residual: Vector) -> Basis:
    """Return a short axis's basis as cosines, if the sites' records are clearly simpler so."""
    residual = residual - (cells.by_site(weight * residual) / cells.by_site(weight))[cells.site]
    times = cells.frame.times[:, cells.design.bases.slots(q)]
    scores = csr_array((weight * residual, (cells.site, cells.time))) @ times
    turn, floor = to_cosines(basis), 1e-12 * np.mean(scores**2) + 1e-300
    sines, cosines = (np.log(np.mean(s**2, axis=0) + floor).sum() for s in (scores, scores @ turn))
    clear = sines - cosines > CLEAR_TURN / len(scores)
    return turned(basis, turn) if clear else basis


def _with_reserve(basis: Basis) -> Basis:
    """Return an exact basis with the vectors beyond its positive spectrum, which lie idle."""
    whole = moran_basis(
        basis.knots, "flat", exact=True, rank=basis.points, range_=basis.range, spectrum="full"
    )
    if np.count_nonzero(whole.eigenvalues > TIE) > basis.rank:
        return basis
    loadings = np.hstack([basis.loadings, whole.loadings[:, basis.rank :]])
    shift = np.append(basis.shift, whole.shift[basis.rank :])
    return replace(basis, loadings=loadings, shift=shift, eigenvalues=whole.eigenvalues)
