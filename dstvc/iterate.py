"""Passes in turn with the solver, until the two agree.

One pass is all that a Gaussian response on an exact mesh needs. Otherwise each pass measures the
exact score at the current coefficients, and the solver maximises the quadratic with that slope.
For counts and yes/no responses that is penalised iteratively reweighted least squares.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import eigh

from dstvc.arrays import Matrix, Vector
from dstvc.bases.mesh import Mesh
from dstvc.bases.points import Cloud
from dstvc.checks import check_collinear
from dstvc.data.panel import Panel
from dstvc.design import Design
from dstvc.dispersion import moment_dispersion, next_dispersion
from dstvc.errors import InputError, listed, warn
from dstvc.families import FAMILIES
from dstvc.passes.assemble import gram_of, problem_at, score_of
from dstvc.passes.graph import run_pass
from dstvc.passes.sums import Request, Sums, merge_sums, sum_tile
from dstvc.progress import Progress
from dstvc.solver.likelihood import Problem
from dstvc.solver.search import Found, factored, moved, pilot, refit, search
from dstvc.solver.selection import Rules
from dstvc.solver.whole import Solved

MOST_PASSES = 40
COARSE_ERROR = 0.1  # the root mean square error that may be left, in standard errors
EXACT_ERROR = 1e-6  # on an exact mesh, the length of the last step in standard errors
_MOST_SELECTIONS = 3
_MOST_HALVINGS = 8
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


@dataclass(frozen=True)
class Reading:
    """What a pass found at a point."""

    request: Request
    sums: Sums
    problem: Problem

    @property
    def point(self) -> Vector:
        given = self.request.point
        return np.zeros_like(self.problem.score) if given is None else given

    @property
    def score(self) -> Vector:
        return score_of(self.request.design, self.sums)

    def kernel(self, which: int = 0) -> float:
        """Return the part of the log-likelihood that changes, at one of the dispersions."""
        totals = self.sums.totals
        return float(totals["kernel"][which] if self.problem.known else -0.5 * totals["squares"])

    def promised(self, step: Vector) -> float:
        """Return the gain in the kernel that the quadratic promises for a step."""
        return float(step @ (self.score - 0.5 * self.problem.gram.times(step)))


@dataclass
class Reader:
    """Runs the passes of one fit. With a `mesh`, each pass sums the Gram weights anew."""

    panel: Panel
    design: Design
    observations: int
    progress: Progress
    mesh: Mesh | None = None
    passes: int = field(default=0, init=False)

    def start(self, dispersion: float = 1.0) -> Reading:
        reading = self.read(Request(self.design, self.mesh, dispersions=(dispersion,)), None)
        check_collinear(self.design, _fixed_gram(reading.problem))
        return reading

    def read(self, request: Request, earlier: Problem | None) -> Reading:
        self.passes += 1
        stage = (
            f"Pass {self.passes}: summing"
            if request.point is None
            else f"Pass {self.passes}: refining"
        )
        sums = run_pass(self.panel, sum_tile, request, merge_sums, self.progress, stage)
        if (count := int(sums.totals.get("count", 0))) != self.observations:
            y = self.design.coding.schema.y
            raise InputError(
                f"{y!r}{self.panel.origin(y)} has {count:,} complete cells now, and had "
                f"{self.observations:,} when it was first read. Give the same data, and do not "
                "change or remove its store during a fit."
            )
        if request.mesh is not None and sums.weights is not None:
            gram = gram_of(self.design, request.mesh, sums.weights)
        else:
            assert earlier is not None
            gram = earlier.gram
        problem = problem_at(self.design, gram, sums, request.point)
        return Reading(request, replace(sums, weights=None), problem)

    def advance(self, now: Reading, target: Vector, penalty: float, dispersion: float) -> Reading:
        """Read at the target, halving the step while it raises the penalised deviance.

        `penalty` is step' V⁻¹ step. The penalised quadratic gains (f − f²/2) step' H step at a
        share f of the step, so the deviance rises if the kernel falls that far short of it.
        """
        step, old = target - now.point, now.request
        curvature = step @ now.problem.gram.times(step)
        null = old.null
        if "null" in now.sums.totals:
            null += float(np.clip(now.sums.totals["null"][2] / now.sums.totals["null"][1], -2, 2))
        dispersions = tuple(dict.fromkeys([dispersion, old.dispersions[0]]))
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            request = Request(self.design, self.mesh, now.point + share * step, dispersions, null)
            new = self.read(request, now.problem)
            if old.point is None:
                break
            promised = share * step @ now.score - 0.5 * share**2 * curvature
            shortfall = promised - (new.kernel(-1) - now.kernel())
            if shortfall <= (share - share**2 / 2) * (curvature + penalty) + 1e-10 * abs(
                now.kernel()
            ):
                break
        return new


def gaussian(problem: Problem, rules: Rules, reader: Reader | None, progress: Progress) -> Outcome:
    """Return the fit of a Gaussian response. A problem on a coarse mesh comes with a `reader`."""
    if reader is None:
        with progress.stage("Selecting terms"):
            return Outcome(factored(search(problem, rules), polish=True))
    with progress.stage("Fitting a first guess"):
        guess = pilot(problem, rules, None)
    now = reader.read(Request(reader.design, None, guess), problem)
    _check_same_data(problem, now, reader)
    step, expected = guess, problem.score - problem.gram.times(guess)
    found, selections = None, 0
    while True:
        with progress.stage("Selecting terms"):
            if found is None or selections < _MOST_SELECTIONS:
                found, selections = search(now.problem, rules, found), selections + 1
            else:
                found = moved(found, now.problem)
        error = _error_left(found.point, now, step, expected)
        if error < COARSE_ERROR or reader.passes >= MOST_PASSES:
            return Outcome(factored(found, polish=True), _report(error < COARSE_ERROR))
        selections = _MOST_SELECTIONS if error < 3 * COARSE_ERROR else selections
        now, step, expected = _next(reader, now, found.point, 1.0)


def generalised(reader: Reader, rules: Rules, histogram: Cloud) -> Outcome:
    """Return the fit of counts or of a yes/no response."""
    assert reader.mesh is not None
    estimated = reader.design.coding.schema.family == "negative_binomial"
    dispersion = 0.3 if estimated else 1.0
    now = reader.start(dispersion)
    first_gram = _fixed_gram(now.problem)
    # Working weights from a rough fit are close enough to select on, and cost no search.
    for _ in range(2):
        with reader.progress.stage("Fitting a first guess"):
            guess = pilot(now.problem, rules, now.request.point)
        if estimated and now.request.point is not None:
            dispersion = moment_dispersion(dispersion, now.sums.totals["dispersion"])
        before, now = now, reader.advance(now, guess, 0.0, dispersion)
    step, expected = _stepped(before, now)

    found, selections, held = None, 0, False
    while True:
        with reader.progress.stage(
            "Selecting terms" if selections < _MOST_SELECTIONS else "Refitting"
        ):
            if found is None or selections < _MOST_SELECTIONS:
                new, selections = search(now.problem, rules, found), selections + 1
                if found is not None and new.point.model.terms == found.point.model.terms:
                    selections = _MOST_SELECTIONS
            else:
                new = moved(found, now.problem)
                if not held:
                    unrefitted, new = new.point.objective, refit(new, rules)
                    held = new.point.objective - unrefitted < 0.5
            found = new
        point, drift = found.point, 0.0
        if estimated:
            sums, edf = now.sums.totals["dispersion"], float(point.edf.sum())
            proposed, drift = next_dispersion(dispersion, sums, histogram, edf)
            dispersion = proposed if drift > 0.02 else dispersion
        if separated := _separated(reader.design, now.problem, first_gram):
            _warn_of_separation(reader.design, separated)
            return _outcome(factored(found, polish=False), now, histogram, converged=False)
        if reader.mesh.exact:
            point.solve(1e-2 * EXACT_ERROR**2 if held else 1e-3)
            small = point.model.exact or _length(point, now) < 1e-2
            settled = (
                held
                and small
                and _length(point, now) < (EXACT_ERROR if point.model.exact else 1e-2)
            )
        else:
            settled = _error_left(point, now, step, expected) < COARSE_ERROR
        steady = (
            eigh(_fixed_gram(now.problem), _fixed_gram(before.problem), eigvals_only=True)[0] > 0.8
        )
        converged = bool(settled and steady and drift <= (0.02 if reader.mesh.exact else 1))
        if converged or reader.passes >= MOST_PASSES:
            return _outcome(factored(found, polish=False), now, histogram, _report(converged))
        before = now
        now, step, expected = _next(reader, now, point, dispersion)


def _next(
    reader: Reader, now: Reading, point: Solved, dispersion: float
) -> tuple[Reading, Vector, Vector]:
    new = reader.advance(now, point.mean, _penalty(point, point.mean - now.point), dispersion)
    return new, *_stepped(now, new)


def _stepped(before: Reading, after: Reading) -> tuple[Vector, Vector]:
    """Return the step between two readings, and the score that the first expected at the second."""
    step = after.point - before.point
    return step, before.score - before.problem.gram.times(step)


def _penalty(point: Solved, step: Vector) -> float:
    """Return step' V⁻¹ step over the columns that the data inform."""
    informed = point.ridge * (point.information > 1e-3)
    return float(informed @ (step[point.model.columns] / point.scale) ** 2)


def _length(point: Solved, now: Reading) -> float:
    """Return the distance from the reading to the solution, in standard errors."""
    step = point.mean - now.point
    return float(np.sqrt(max(step @ now.problem.gram.times(step), 0) / point.variance))


def _error_left(point: Solved, now: Reading, step: Vector, expected: Vector) -> float:
    """Return the solution's root mean square error in standard errors.

    The quadratic missed the score at the end of the last step by some share of that step. The
    step to the solution is taken to miss by the same share.
    """
    missed = point.scale * (now.score - expected)[point.model.columns]
    curvature = max(step @ now.problem.gram.times(step), 1e-300)
    share = np.sqrt(np.sum(point.root.whiten(missed[None]) ** 2) / curvature)
    return float(min(share, 1) * _length(point, now) / np.sqrt(point.edf.sum()))


def _outcome(found: Found, now: Reading, histogram: Cloud, converged: bool) -> Outcome:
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


def _fixed_gram(problem: Problem) -> Matrix:
    return problem.gram.border[:, : problem.gram.layout.fixed]


def _separated(design: Design, problem: Problem, first: Matrix) -> list[str]:
    """Return the covariates of a direction in which the working weights have all but vanished."""
    values, vectors = eigh(_fixed_gram(problem), first)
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
