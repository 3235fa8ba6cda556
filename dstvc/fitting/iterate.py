"""Passes in turn with the solver, until the two agree.

One pass is all that a Gaussian response on an exact mesh needs. Otherwise each pass measures the
exact score at the current coefficients, and the solver maximises the quadratic with that slope.
For counts and yes/no responses that is penalised iteratively reweighted least squares.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from dstvc.arrays import Matrix, Vector
from dstvc.bases.points import Cloud
from dstvc.errors import InputError, listed, warn
from dstvc.fitting.checks import check_collinear
from dstvc.model.design import Design
from dstvc.model.dispersion import moment_dispersion, next_dispersion
from dstvc.model.families import FAMILIES
from dstvc.passes.reader import Reader, Reading
from dstvc.passes.sums import Request
from dstvc.passes.survey import Survey
from dstvc.reml.likelihood import Problem
from dstvc.reml.whole import Solved
from dstvc.runtime.progress import Progress
from dstvc.select.search import Found, factored, moved, pilot, refit, search
from dstvc.select.selection import Rules

MOST_PASSES = 40
COARSE_ERROR = 0.15  # the root mean square error that may be left, in standard errors
EXACT_ERROR = 1e-6  # on an exact mesh, the length of the last step in standard errors
TAIL_ERROR = 0.05  # and the same for a model with a tail
_MOST_SELECTIONS = 5
_SAFE_CHOICE = 0.5  # an error, in standard errors, too small to have misled the selection
_DRIFT = 0.02  # a step of the dispersion, in standard errors, too small to take
_FEW_COLUMNS = 10  # so that the chance error of a tiny term does not decide
_MOST_GUESSES = 5
_NEAR = 1.0  # a guess's last step, in squared standard errors for each column
_SEPARATED = 1e-6


@dataclass(frozen=True)
class Outcome:
    """A fitted model. The rest is for a response that is not Gaussian, at the fitted means."""

    found: Found
    converged: bool = True
    dispersion: float = 1.0
    loglik: float = np.nan
    deviance: float = np.nan
    null_deviance: float = np.nan
    pearson: float = np.nan


class _Solver:
    """Solves each pass's problem with less and less left free: the terms, then θ, then nothing."""

    def __init__(self, rules: Rules, progress: Progress) -> None:
        self._rules, self._progress = rules, progress
        self._found: Found | None = None
        self._selections = _MOST_SELECTIONS
        self.repeated = self.held = False

    def solve(self, problem: Problem, guess: Vector | None = None) -> Found:
        earlier = self._found
        with self._progress.stage("Selecting terms" if self._selections else "Refitting"):
            if earlier is None or self._selections:
                self._found = search(problem, self._rules, earlier, guess)
                self._selections -= 1
                self.repeated = (
                    earlier is not None
                    and earlier.point.model.terms == self._found.point.model.terms
                )
            else:
                self._found = before = moved(earlier, problem)
                if not self.held:
                    self._found = refit(before, self._rules)
                    self.held = self._found.point.objective - before.point.objective < 0.5
        return self._found

    def keep_terms(self) -> None:
        self._selections = 0


def gaussian(problem: Problem, rules: Rules, reader: Reader | None, progress: Progress) -> Outcome:
    """Return the fit of a Gaussian response. A problem on a coarse mesh comes with a `reader`."""
    solver = _Solver(rules, progress)
    if reader is None:
        return Outcome(factored(solver.solve(problem), polish=True))
    with progress.stage("Fitting a first guess"):
        guess = pilot(problem, rules, None)
    now = reader.read(Request(reader.design, None, guess), problem)
    _check_same_data(problem, now, reader)
    step, expected = guess, problem.score - problem.gram.times(guess)
    aimed: tuple[Vector, Vector] | None = None
    while True:
        found = solver.solve(now.problem, now.point)
        error = _error_left(found.point, now, step, expected)
        if error < COARSE_ERROR or reader.passes >= MOST_PASSES:
            return Outcome(factored(found, polish=True), _report(error < COARSE_ERROR))
        if error < _SAFE_CHOICE:
            solver.keep_terms()
        target, aimed = _damped(now, found.point.mean, aimed), (now.point, found.point.mean)
        now, step, expected = _next(reader, now, found.point, target, 1.0)


def generalised(reader: Reader, rules: Rules, survey: Survey) -> Outcome:
    """Return the fit of counts or of a yes/no response."""
    histogram = survey.histogram
    estimated = reader.design.coding.schema.family == "negative_binomial"
    dispersion = 0.3 if estimated else 1.0
    now = reader.start(survey, dispersion)
    first_gram = now.problem.gram.fixed
    check_collinear(reader.design, first_gram)
    # Working weights from a rough fit are close enough to select on, and cost no search.
    for done in range(_MOST_GUESSES):
        with reader.progress.stage("Fitting a first guess"):
            guess = pilot(now.problem, rules, now.request.point)
        # Too low a dispersion would let a fine interaction in to make up for it. The first guess
        # starts from y itself, so its means are too high to show one.
        if estimated and done >= 2:
            dispersion = moment_dispersion(dispersion, now.sums.totals["dispersion"])
        last_gram = now.problem.gram.fixed
        now, step, expected = _stepped(now, reader.advance(now, guess, 0.0, dispersion))
        near = step @ now.problem.gram.times(step) < _NEAR * (np.count_nonzero(step) + _FEW_COLUMNS)
        if done >= 1 + estimated and (near or reader.exact):
            break

    solver, edf = _Solver(rules, reader.progress), None
    aimed: tuple[Vector, Vector] | None = None
    while True:
        found = solver.solve(now.problem, None if reader.exact else now.point)
        point, drift = found.point, np.inf if estimated else 0.0
        guessed = edf is None
        if estimated and edf is not None:
            # The residuals are those of the last solution, so its edf goes with them.
            sums = now.sums.totals["dispersion"]
            proposed, drift = next_dispersion(dispersion, sums, histogram, edf)
            dispersion = proposed if drift > _DRIFT else dispersion
        edf = float(point.edf.sum())
        if separated := _separated(reader.design, now.problem, first_gram):
            _warn_of_separation(reader.design, separated)
            return _outcome(found, now, histogram, converged=False)
        if reader.exact:
            if solver.repeated and drift <= 1:
                solver.keep_terms()
            point.solve(1e-6)
            tolerance = EXACT_ERROR if point.model.exact else TAIL_ERROR
            settled = solver.held and drift <= _DRIFT and _length(point, now) < tolerance
        else:
            error = _error_left(point, now, step, expected)
            # A guess's short step says little about how far the weights move in a long one.
            if error < _SAFE_CHOICE and not guessed:
                solver.keep_terms()
            settled = not guessed and drift <= 1 and error < COARSE_ERROR
        # On the way to separation, steps are short in standard errors while weights still fall.
        steady = eigh(now.problem.gram.fixed, last_gram, eigvals_only=True)[0] > 0.8
        converged = bool(settled and steady)
        if converged or reader.passes >= MOST_PASSES:
            return _outcome(found, now, histogram, _report(converged))
        last_gram = now.problem.gram.fixed
        target = point.mean
        if estimated:
            target, aimed = _damped(now, target, aimed), (now.point, target)
        now, step, expected = _next(reader, now, point, target, dispersion)


def _next(
    reader: Reader, now: Reading, point: Solved, target: Vector, dispersion: float
) -> tuple[Reading, Vector, Vector]:
    penalty = _penalty(point, target - now.point)
    return _stepped(now, reader.advance(now, target, penalty, dispersion))


def _damped(now: Reading, target: Vector, aimed: tuple[Vector, Vector] | None) -> Vector:
    """Return the secant's target, given the last pass's point and target.

    Plain steps swing to and fro where the Gram matrix is too small: at the edge of a hole in a
    coarse mesh, or at a large count under the negative binomial's expected information.
    """
    if aimed is None:
        return target
    step = target - now.point
    change = step - (aimed[1] - aimed[0])
    image = now.problem.gram.times(change)
    share = np.clip(step @ image / max(change @ image, 1e-300), -1, 0.8)
    return np.asarray(target - share * (target - aimed[1]))


def _stepped(before: Reading, after: Reading) -> tuple[Reading, Vector, Vector]:
    """Return the second reading, the step to it, and the score that the first expected there."""
    step = after.point - before.point
    return after, step, before.score - before.problem.gram.times(step)


def _penalty(point: Solved, step: Vector) -> float:
    """Return step' V⁻¹ step over the columns that the data inform."""
    informed = point.ridge * (point.information > 1e-3)
    return float(informed @ (step[point.model.columns] / point.scale) ** 2)


def _length(point: Solved, now: Reading) -> float:
    """Return the distance from the reading to the solution, in standard errors."""
    step = point.mean - now.point
    return float(np.sqrt(max(step @ now.problem.gram.times(step), 0) / point.variance))


def _error_left(point: Solved, now: Reading, step: Vector, expected: Vector) -> float:
    """Return the solution's root mean square error in standard errors, in its worst term.

    The quadratic missed the score at the end of the last step by some share of that step. The
    step to the solution is taken to miss by the same share.
    """
    model = point.model
    missed = point.shares(point.scale * (now.score - expected)[model.columns])
    curvature = max(step @ now.problem.gram.times(step), missed.sum(), 1e-300)
    spans = [slice(model.fixed), *map(model.span, model.terms)]
    worst = max(missed[span].sum() / (point.edf[span].sum() + _FEW_COLUMNS) for span in spans)
    return float(np.sqrt(worst / curvature) * _length(point, now))


def _outcome(found: Found, now: Reading, histogram: Cloud, converged: bool) -> Outcome:
    found = factored(found, polish=False)
    coding, totals = now.request.design.coding, now.sums.totals
    family, dispersion = FAMILIES[coding.schema.family], now.request.dispersions[0]
    y, weights = histogram.points[:, 0], histogram.counts
    kernel = now.kernel() + now.promised(found.point.mean - now.point)
    if "null" in totals:
        null = totals["null"][0] + 0.5 * totals["null"][2] ** 2 / totals["null"][1]
    else:
        level = np.full_like(y, coding.level)
        null = weights @ family.kernel(y, level, family.mean(level), dispersion)
    saturated = weights @ family.saturated(y, dispersion)
    return Outcome(
        found, converged, dispersion, float(kernel + weights @ family.constant(y, dispersion)),
        float(2 * (saturated - kernel)), float(2 * (saturated - null)), float(totals["squares"]),
    )  # fmt: skip


def _separated(design: Design, problem: Problem, first: Matrix) -> list[str]:
    """Return the covariates of a direction in which the working weights have all but vanished."""
    values, vectors = eigh(problem.gram.fixed, first)
    lost = np.abs(vectors[:, values < _SEPARATED])
    if not lost.size:
        return []
    involved = (lost / lost.max(axis=0)).max(axis=1) > 0.01
    names = [name for name, bad in zip(design.names, involved, strict=True) if bad]
    return [name for name in names if name != design.names[0]] or names


def _warn_of_separation(design: Design, names: list[str]) -> None:
    warn(
        f"Separation: {listed(names)} can predict some values of {design.coding.schema.y!r} "
        "perfectly, so the likelihood has no maximum, and their estimates and standard errors "
        "mean nothing. Drop such a covariate, or merge a level whose responses are all alike."
    )


def _report(converged: bool) -> bool:
    if not converged:
        warn(
            f"The coefficients still moved after {MOST_PASSES} passes over the data. Centre the "
            "covariates, name fewer processes in terms, or lower the ranks."
        )
    return converged


def _check_same_data(start: Problem, now: Reading, reader: Reader) -> None:
    """For one and the same data, y'y = r'r + point · ([X Z]'r + [X Z]'y)."""
    total = now.sums.totals["squares"] + now.point @ (now.score + start.score)
    if not np.isclose(total, start.total, rtol=1e-6, atol=0):
        y = reader.design.coding.schema.y
        raise InputError(
            f"The values of {y!r}{reader.panel.origin(y)} or its covariates differ from those that "
            "the statistics were accumulated from. Give the same data."
        )
