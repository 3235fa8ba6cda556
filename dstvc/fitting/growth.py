"""Ranks that double while the residuals show detail, within a budget of time and memory."""

from dataclasses import replace

import numpy as np

from dstvc.bases.moran import Basis, moran_basis
from dstvc.bases.product import Bases
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.rebase import chosen_space
from dstvc.model.design import Design
from dstvc.model.layout import SPACE
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.plan import plan
from dstvc.thresholds import FEWEST_PER_COLUMN


def grown(reader: Reader, first: Quadratic, outcome: Outcome, coarse: list[int]) -> Design:
    """Return the design with twice the rank on one of the `coarse` axes, or the reader's own."""
    design = reader.design
    for axis in _leaving_noise(reader, outcome, coarse):
        if _affordable(reader, axis):
            finer = _doubled(reader, first, outcome, axis)
            if finer.rank > design.layout.basis(axis).rank:
                return replace(design, bases=_with(design.bases, axis, finer))
    return design


def marked(reader: Reader, outcome: Outcome, coarse: list[int]) -> Design:
    """Return the reader's design, with a mark on the bases that only the budget kept coarse."""
    design, bases = reader.design, reader.design.bases
    for axis in _leaving_noise(reader, outcome, coarse):
        bases = _with(bases, axis, replace(design.layout.basis(axis), coarse=True))
    return replace(design, bases=bases)


def _leaving_noise(reader: Reader, outcome: Outcome, axes: list[int]) -> list[int]:
    """Return the axes that can double, and leave the selected terms enough observations."""
    sizes = {term: len(reader.design.layout.columns(term)) for term in outcome.terms}
    return [
        axis
        for axis in axes
        if FEWEST_PER_COLUMN * sum(size * (1 + (axis in term.axes)) for term, size in sizes.items())
        <= reader.observations
    ]


def _affordable(reader: Reader, axis: int) -> bool:
    bases, basis = reader.design.bases, reader.design.layout.basis(axis)
    rank, (rows, slots) = 2 * basis.rank, bases.shape
    columns = rows * slots + basis.rank * (slots if axis == SPACE else rows)
    most = min(plan().grown_rank, plan().grown_work / reader.observations)
    within = rank <= most and columns <= plan().grown_columns
    # On an exact linear axis the intercept alone gets finer, in the fit's last stage.
    exact_line = axis != SPACE and basis.geometry == "flat" and not basis.reach
    return within and reader.holds_all and not exact_line


def _doubled(reader: Reader, first: Quadratic, outcome: Outcome, axis: int) -> Basis:
    assert reader.clouds is not None
    assert outcome.calibrator is not None
    basis, (sites, times) = reader.design.layout.basis(axis), reader.clouds
    points = sites.points if axis == SPACE else np.unique(times.points[:, axis])[:, None]
    finer = moran_basis(points, basis.geometry, exact=False, rank=2 * basis.rank)
    finer = replace(finer, budget=2 * basis.rank, grows=True)
    if axis != SPACE:
        return finer
    mapped = sorted({term.covariate for term in outcome.terms if SPACE in term.axes} or {0})
    return chosen_space(outcome.calibrator.cells, first.request, mapped, finer, points)


def _with(bases: Bases, axis: int, basis: Basis) -> Bases:
    if axis == SPACE:
        return replace(bases, space=basis)
    return replace(bases, time=(*bases.time[:axis], basis, *bases.time[axis + 1 :]))
