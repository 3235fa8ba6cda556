"""Spectra that differ from the paper's, whose one α serves both axes of an interaction.

The intercept's interaction with time is the model's picture of the noise. That may be rough in
space and slow in time, as in a regional panel, or the reverse, as in weather. Were a slope's term
any better at it, the slope would take the noise. A slope, for its part, may drift over years on a
basis of days, and should not have to share its prior with columns that only weather fills.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from dstvc.arrays import Index, Matrix, Vector
from dstvc.model.layout import Prior, Shape, Term, Theta, paced
from dstvc.model.rules import Rules
from dstvc.reml.schur import Conditioned
from dstvc.reml.solution import Solution
from dstvc.reml.solver import solve_again
from dstvc.select.head import Head, is_paced
from dstvc.select.tail import less_tail
from dstvc.thresholds import DRIFT_VECTORS, EVEN_GAIN, PACES, STEEPEST_NOISE

_BINS = 4  # to an octave of ranks

Reshaped = dict[Term, tuple[Shape, Theta]]


def reshaped(solution: Solution, rules: Rules) -> Solution:
    """Return the solution with the shapes of spectra that its candidates favour."""
    problem, prior = solution.problem, solution.prior
    if problem.calibration is None:
        return solution
    head = Head.of(problem, rules.candidates, prior.positive, frozenset())
    terms = [term for term in head.positions if is_paced(problem, term)]
    if rules.provisional:
        # A map that is still missing raises its own φ. A slow interaction would take its place,
        # keep it out for good, and have no columns left for what changes quickly.
        terms = [term for term in terms if not term.is_interaction]
    changes = _slope_shapes(less_tail(head, solution), prior, terms) if terms else {}
    for term in rules.interactions:
        linear = problem.layout.basis(term.axes[-1]).geometry == "flat"
        if linear and not term.covariate and (better := _noise_shape(solution, term)):
            changes[term] = better
    return _with_shapes(solution, changes)


def with_paces(solution: Solution, rules: Rules) -> Solution:
    """Return the solution with the paces that the slopes' interactions in it favour."""
    problem, prior = solution.problem, solution.prior
    terms = [term for term in solution.terms if term.is_interaction and is_paced(problem, term)]
    if not terms:
        return solution
    head = Head.of(problem, rules.candidates, prior.positive, frozenset())
    return _with_shapes(solution, _slope_shapes(less_tail(head, solution), prior, terms))


def _with_shapes(solution: Solution, changes: Reshaped) -> Solution:
    if not changes:
        return solution
    problem, prior = solution.problem, solution.prior
    assert problem.calibration is not None
    shapes = problem.layout.shapes | {term: shape for term, (shape, _) in changes.items()}
    problem = replace(problem, calibration=replace(problem.calibration, shapes=shapes))
    thetas = {t: theta for t, (_, theta) in changes.items() if t in prior.thetas or not t.covariate}
    return solve_again(solution, problem, prior.updated(thetas))


def _slope_shapes(head: Head, prior: Prior, terms: list[Term]) -> Reshaped:
    """Return those of the calibrated slopes' terms that another pace suits better."""
    problem, calibration = head.problem, head.problem.calibration
    assert calibration is not None
    found: Reshaped = {}

    def choose(term: Term, candidate: Conditioned) -> None:
        fit, fits = head.fitter(term, candidate, prior.positive), {}
        for shape in map(Shape, PACES):
            other = replace(problem, calibration=replace(calibration, shapes={term: shape}))
            fits[shape] = fit(replace(head, problem=other).spectrum(term, prior.positive)[1], None)
        best = max(fits, key=lambda shape: fits[shape].gain)
        if fits[best].gain > fits[calibration.shapes.get(term, Shape())].gain + EVEN_GAIN:
            found[term] = best, fits[best].thetas[0]

    head.visit(terms, lambda: prior, choose)
    return found


def _noise_shape(solution: Solution, term: Term) -> tuple[Shape, Theta] | None:
    """Return the shape that an interaction of the intercept clearly favours over its present one.

    Its columns are nearly orthogonal, and are taken as such.
    """
    problem, positive = solution.problem, solution.prior.positive
    columns, diagonal = problem.layout.columns(term), problem.gram.diagonal
    score = solution.left(columns) + (diagonal * solution.mean)[columns]
    sides = [problem.gram.layout.eigenvalues(Term(0, (axis,)), positive) for axis in term.axes]
    space, time = (values[values > 0] / values.max() for values in sides)
    used = problem.layout.eigenvalues(term, positive) > 0
    # A covariate that drifts lives in the slowest vectors, so those must not shape the noise.
    used.reshape(len(sides[0]), -1)[:, : min(DRIFT_VECTORS, len(time) // 4)] = False
    information = np.maximum(diagonal[columns][used], 1e-300)
    evidence = (score * problem.deflation(columns))[used] ** 2 / information / solution.variance
    information = information * problem.deflation(columns)[used] ** 2
    rows, slots = _bins(len(space)), _bins(len(time))
    spanned = np.outer(sides[0] > 0, sides[1] > 0).ravel()
    cells, group = np.unique(
        (rows[:, None] * (slots[-1] + 1) + slots).ravel()[used[spanned]], return_inverse=True
    )
    counts = np.bincount(group)
    # The search runs along a flat ridge, where it would magnify the rounding that chunks decide.
    size, evidence = (
        np.exp(np.log(np.bincount(group, values) / counts + 1e-300).round(3))
        for values in (information, evidence)
    )
    others = round(
        max(problem.freedom - solution.edf[_outside(solution, term)].sum() - counts.sum(), 1)
    )

    row, slot = np.divmod(cells, slots[-1] + 1)

    def by_cell(values: Vector, bins: Index, own: Index) -> Vector:
        return np.asarray((np.bincount(bins, values) / np.bincount(bins))[own])

    in_space = by_cell(np.log(space), rows, row)

    def deviance(level: float, noise: float, logs: Vector, slopes: Matrix) -> tuple[float, Vector]:
        """Return it with its gradient. The `logs` have these `slopes` in the other arguments."""
        noise, signal = np.exp(0.0 if problem.known else noise), size * np.exp(level + logs)
        variance = noise + signal
        value = counts @ (np.log(variance) + evidence / variance)
        pull = counts * (1 - evidence / variance) / variance
        in_noise = (noise * pull.sum() + others * (1 - 1 / noise)) * (not problem.known)
        gradient = np.hstack([pull @ signal, in_noise, slopes @ (pull * signal)])
        return float(value + others * (np.log(noise) + 1 / noise)), gradient

    def shaped(v: Vector) -> tuple[float, Vector]:
        shares = paced(time, np.exp(v[2]))
        in_time, with_pace = (by_cell(one, slots, slot) for one in (np.log(shares), shares - 1))
        slopes = np.array([v[4] * with_pace, in_space, in_time])
        return deviance(v[0], v[1], v[3:] @ slopes[1:], slopes)

    level, shape = np.log(evidence.max() / size.mean()), problem.layout.shapes.get(term, Shape())
    present = by_cell(np.log(paced(time, shape.pace)), slots, slot)
    present = shape.space * in_space + shape.time * present
    free = (level - 30, level + 10), (-8, 2)
    before = minimize(
        lambda v: deviance(v[0], v[1], v[2] * present, present[None]),
        [level, 0, 1],
        jac=True,
        bounds=[*free, (0, None)],
    )
    bounds = [*free, (0, np.log(len(time) ** 2)), *[(0, STEEPEST_NOISE)] * 2]
    starts = ([level, 0, pace, 1, 1] for pace in (0, np.log(len(time))))
    after = min(
        (minimize(shaped, start, jac=True, bounds=bounds) for start in starts),
        key=lambda found: found.fun,
    )
    if before.fun - after.fun < 2 * np.log(problem.observations):
        return None
    level, noise, pace, *power = after.x
    shape = Shape(float(np.exp(pace)), *(max(float(one), 1e-3) for one in power))
    return shape, Theta(float(level - noise * (not problem.known)), 1.0)


def _bins(count: int) -> Index:
    return np.asarray(
        np.unique(np.floor(_BINS * np.log2(1 + np.arange(count))), return_inverse=True)[1]
    )


def _outside(solution: Solution, term: Term) -> Index:
    return np.flatnonzero(~np.isin(solution.columns, solution.layout.columns(term)))
