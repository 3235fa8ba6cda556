"""How much of the noise the intercept's terms in time may take while slopes are fitted.

Where they take all that their basis holds, slopes come to rest on the frequencies beyond it. So
what is as restless as white noise stays noise. And a covariate that all sites share lies within
such terms, which would take its signal. So does a lagged response, within the interaction.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Index, Matrix, Vector
from dstvc.model.design import Design
from dstvc.model.layout import SPACE, Term
from dstvc.model.rules import Rules
from dstvc.noise.cells import Cells
from dstvc.noise.covariates import Kind
from dstvc.noise.pools import Pools
from dstvc.noise.records import Records
from dstvc.reml.solution import Solution

_LEFT_OUT = 1e9  # a φ at which a term takes nothing


def field_inflation(
    cells: Cells,
    records: Records,
    yielding: frozenset[Term],
    solution: Solution,
    weight: Vector,
    residual: Vector,
    *,
    harmless: bool = False,
) -> Matrix:
    """Return φ for the intercept's Γ. Noise beyond its bases may be `harmless` to the slopes."""
    design, layout, pools = cells.design, cells.design.layout, Pools(cells.design.bases)
    inflation = np.ones(layout.shape[1:])
    for axis, basis in enumerate(design.bases.time):
        spanned = np.count_nonzero(layout.eigenvalues(Term(0, (axis,)), solution.prior.positive))
        if not (spanned and basis.geometry == "flat"):
            continue
        own = inflation[:, design.bases.slots(axis)]
        if design.family.linear and not harmless and spanned < basis.points - 1:
            found = _restlessness(cells, pools, records.moment, weight, residual)
            own[:] = np.maximum(found / solution.variance, 1)[pools.octave, None]
        for axes, rows in ((axis,), own[:1]), ((SPACE, axis), own[1:]):
            if Term(0, axes) in yielding:
                rows[:] = _LEFT_OUT
    return inflation


def yielding_terms(design: Design, kinds: dict[int, Kind], rules: Rules) -> frozenset[Term]:
    """Return the intercept's terms that are to take nothing while slopes are fitted."""
    linear = [q for q, one in enumerate(design.bases.time) if one.rank and one.geometry == "flat"]
    terms = {Term(0, axes) for q in linear for axes in ((q,), (SPACE, q))} - rules.keep
    return frozenset(term for term in terms if _yields(term, list(kinds.values())))


def without_echoes(design: Design, kinds: dict[int, Kind], rules: Rules) -> Rules:
    """Return the rules without the intercept's interactions that a lagged count makes needless.

    The lag holds each site's own course along its coordinate, seasons included. What is left for
    such a term is noise. Under a curved link it would move each site's level from the log of its
    mean to the mean of its log, and a forecast, which lacks the term, would be off by as much.
    """
    if design.family.linear or rules.penalty is None:
        return rules
    axes = design.coding.schema.axes
    lagged = {axes[q].coord for kind in kinds.values() for q in kind.lags}
    echoes = {Term(0, (SPACE, q)) for q, axis in enumerate(axes) if axis.coord in lagged}
    echoes -= rules.keep
    return replace(rules, candidates=tuple(t for t in rules.candidates if t not in echoes))


def _yields(term: Term, kinds: list[Kind]) -> bool:
    """Return whether a term is to take nothing, for the sake of covariates that lie within it.

    The main effect also shields covariates from common trends. So it yields only if all of them are
    shared, or to a shared one that is itself a drift.
    """
    if term.is_interaction:
        return any(kind.shared or term.axes[-1] in kind.lags for kind in kinds)
    shared = [kind for kind in kinds if kind.shared]
    return bool(shared) and (len(shared) == len(kinds) or any(kind.drifts for kind in shared))


def whole_noise(cells: Cells, solution: Solution, weight: Vector, residual: Vector) -> Vector:
    """Return the residuals with what the intercept took on linear axes, less the sites' means."""
    layout, mean = cells.design.layout, solution.mean
    taken = np.zeros(layout.size)
    for axis, basis in enumerate(layout.bases.time):
        columns = layout.columns(Term(0, (SPACE, axis)))
        taken[columns] = mean[columns] * (basis.geometry == "flat")
    noise = residual + cells.fitted(taken)
    return np.asarray(noise - (cells.by_site(weight * noise) / cells.by_site(weight))[cells.site])


def _restlessness(
    cells: Cells, pools: Pools, moment: Index, weight: Vector, noise: Vector
) -> Vector:
    """Return each octave's variance, as far as the noise's steps from moment to moment show it."""
    spatial, octave = cells.frame.sites[:, pools.rows], pools.octave[pools.rows]
    maps = csr_array((weight * noise, (moment, cells.site))) @ spatial
    steps = np.square(np.diff(maps, axis=0)).sum(axis=0) * len(maps) / max(2 * len(maps) - 2, 1)
    white = np.bincount(octave, cells.by_site(weight) @ spatial**2)
    return np.asarray(np.bincount(octave, steps) / np.maximum(white, 1e-300))
