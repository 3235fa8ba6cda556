"""The stages of a fit, in which the model and what is known of its noise improve in turn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dstvc.arrays import Vector
from dstvc.bases.points import MOST_POINTS
from dstvc.fitting.field import Describer, detailed_axes, grown
from dstvc.fitting.iterate import Passes, Solver
from dstvc.fitting.serial import check_filter, filtered
from dstvc.model.layout import SPACE, Term
from dstvc.model.noise import Calibration, Sites
from dstvc.model.rules import Rules
from dstvc.noise.calibrate import Calibrator
from dstvc.noise.field import LEFT_OUT, whole_noise
from dstvc.noise.sites import learn
from dstvc.passes.reader import Reading
from dstvc.passes.request import Request
from dstvc.passes.sites import SiteSums, stepped
from dstvc.select.rivals import without_mimics
from dstvc.select.selected import Selected
from dstvc.select.shapes import reshaped

_MOST_ROUNDS = 3
_STALE = 2.0  # a factor by which two measurements of one φ hardly differ
_ABSORBED = 0.1  # where a column retained less, φ says nothing of a model with a weaker intercept
_MOST_MEANS = 2**24  # sites × columns of X


@dataclass(frozen=True)
class Outcome:
    """A fitted model, with the reading that it was solved on.

    If there is a `field`, it has the intercept, fitted given the slopes of `selected`.
    `variation` is the working response's sum of squares about its mean. Where there are `sites`,
    `sums` are theirs at the solution.
    """

    selected: Selected
    now: Reading
    converged: bool
    variation: float
    calibrator: Calibrator | None = None
    field: Selected | None = None
    sites: Sites | None = None
    sums: SiteSums | None = None
    filter: float = 0.0

    @property
    def mean(self) -> Vector:
        if self.field is None:
            return self.selected.solution.mean
        return np.asarray(_slopes(self.selected) + self.field.solution.mean)

    def residuals(self) -> Vector:
        """Return the sample's, standardised."""
        assert self.calibrator is not None
        request = replace(self.now.request_at(self.mean), sites=self.sites)
        return self.calibrator.cells.standardised(request)


def independent(passes: Passes, rules: Rules) -> Outcome:
    """Return the fit under the paper's assumption: noise that is independent, and of one size."""
    variation = _variation(passes.now)
    found, converged = passes.settle(Solver(rules, passes.reader.progress))
    return Outcome(_finished(found, passes), passes.now, converged, variation)


def calibrated(passes: Passes, rules: Rules, *, serial: bool) -> Outcome:
    """Return the fit that learns how large a score is by chance, and how the sites differ."""
    reader, variation = passes.reader, _variation(passes.now)
    if serial:
        check_filter(reader)
    rules = without_mimics(reader.design, passes.now.bare.problem.gram, rules)
    rounds = _Rounds(passes, rules)
    selected, converged = rounds.run()
    rho = 0.0
    if serial:
        cells = rounds.calibrator.cells
        weight, residual = cells.working(
            replace(passes.now.request_at(selected.solution.mean), sites=passes.now.request.sites)
        )
        rho = cells.persistence(
            np.sqrt(weight) * whole_noise(cells, selected.solution, weight, residual)
        )
        other, rho = filtered(
            reader, cells, _slopes(selected), rho, passes.now.effects_at(selected.solution.mean)
        )
        differences = Passes(other, other.start(Request(other.design, None)))
        differences.guess(rules)
        selected, converged = _Rounds(differences, rules).run()
    field, detailed = None, detailed_axes(selected.solution, rules)
    if serial or detailed or selected.solution.problem.calibrates(0):
        field, settled = rounds.described(selected, detailed)
        converged &= settled
    outcome = Outcome(
        selected, passes.now, converged, variation, rounds.calibrator, field, filter=rho
    )
    return _with_sites(outcome, passes)


class _Rounds:
    """Selection and calibration in turn."""

    def __init__(self, passes: Passes, rules: Rules) -> None:
        reader = passes.reader
        assert reader.sample is not None
        self.calibrator = Calibrator.of(reader.design, reader.sample, rules)
        rules = self.calibrator.rules
        self._passes, self._rules, self._progress = passes, rules, reader.progress
        # A slope that varies can fit dependent noise, so none does until φ is known.
        own = tuple(term for term in rules.candidates if not term.covariate)
        self._own = replace(rules, candidates=own, keep=rules.keep & set(own), whole_spectra=True)
        self._neutral = Calibration.neutral(reader.design.layout.size)

    @cached_property
    def _first(self) -> Selected:
        """The model in which only the intercept varies."""
        rules = replace(self._own, provisional=True)
        selected = self._passes.solve(Solver(rules, self._progress, self._neutral))
        with self._progress.stage("Refitting"):
            solution = reshaped(selected.solution, self._own)
            return replace(selected, solution=solution).refitted(self._own, rough=True)

    def run(self) -> tuple[Selected, bool]:
        """Return the model, and whether its passes converged."""
        passes, calibration, start = self._passes, self._neutral, None
        if not all(kind.white for kind in self.calibrator.kinds.values()):
            start, complete = self._first, self._own.candidates == self._rules.candidates
            calibration = self._calibrate(start, complete=complete)
            weakened, yields = 0 in calibration.covariates, calibration.inflation.max() >= LEFT_OUT
            if yields or (weakened and calibration.retained.min() < _ABSORBED):
                start = self._refitted(start, calibration)
                calibration = self._calibrate(start, complete=complete)
            elif weakened:
                # A weaker intercept leaves the slopes more of their information, and at most all.
                calibration = replace(calibration, retained=np.ones_like(calibration.retained))
        solver = self._solver(calibration, start, provisional=True)
        selected = passes.solve(solver)

        sites = self._sites(selected)
        if sites is not None:
            passes.reweigh(selected.solution.mean, sites)
            selected = self._refitted(selected, calibration)

        for _ in range(_MOST_ROUNDS):
            terms, earlier = selected.solution.terms, calibration
            calibration = self._calibrate(selected)
            if sites is not None:
                solver = Solver(self._rules, self._progress, calibration, selected)
            elif calibration.covariates or earlier.covariates:
                solver = self._solver(calibration, selected)
            selected, converged = passes.settle(solver)
            changed = selected.solution.terms != terms and bool(calibration.covariates)
            if not (converged and (changed or self._outdated(calibration, selected))):
                break
        return _finished(_under(selected, calibration), passes), converged

    def described(self, selected: Selected, detailed: frozenset[int]) -> tuple[Selected, bool]:
        """Return the intercept given the slopes, and whether its passes converged."""
        passes, now, converged = self._passes, self._passes.now, True
        solver = Describer(
            self._own, self._progress, grown(self._first, detailed), _slopes(selected)
        )
        passes.now = now  # a first model that is fitted only now has other penalties
        if passes.reader.design.family.linear:
            passes.solve(solver)
        else:
            sites = passes.now.sites_at(selected.solution.mean)
            if sites is not None and not passes.reader.design.family.uneven:
                passes.reweigh(selected.solution.mean, replace(sites, precision=sites.precision**0))
            converged = passes.settle(solver)[1]
        return _finished(solver.field, passes), converged

    def _calibrate(self, selected: Selected, *, complete: bool = True) -> Calibration:
        with self._progress.stage("Calibrating the noise"):
            return self.calibrator.calibrate(self._passes.now, selected.solution, complete=complete)

    def _outdated(self, calibration: Calibration, selected: Selected) -> bool:
        """Return whether φ was measured on working residuals that had yet to settle."""
        if self._passes.reader.design.family.linear:
            return False
        fixed = selected.solution.fixed
        ratios = self._calibrate(selected).inflation[:fixed] / calibration.inflation[:fixed]
        return bool(np.abs(np.log(ratios)).max() > np.log(_STALE))

    def _refitted(self, selected: Selected, calibration: Calibration) -> Selected:
        with self._progress.stage("Refitting"):
            selected = _under(selected, calibration, self._passes.now)
            return selected.refitted(self._rules, rough=True)

    def _solver(
        self, calibration: Calibration, selected: Selected | None, *, provisional: bool = False
    ) -> Solver:
        """Where no term needs calibrating, selection starts afresh, as for independent noise."""
        if calibration.covariates:
            rules = replace(self._rules, provisional=provisional)
            return Solver(rules, self._progress, calibration, selected)
        return Solver(self._rules, self._progress, replace(calibration, shapes={}))

    def _sites(self, selected: Selected) -> Sites | None:
        """Return the sites' levels and variances, if the intercept may vary over space at all."""
        reader, solution = self._passes.reader, selected.solution
        if reader.clouds is None or Term(0, (SPACE,)) not in self._rules.candidates:
            return None
        points, columns = reader.clouds[0].points, reader.design.layout.fixed
        if len(points) >= min(MOST_POINTS, reader.observations // 2 + 1, _MOST_MEANS // columns):
            return None
        alike, cells = Sites.alike(points, columns), self.calibrator.cells
        request = replace(self._passes.now.request_at(solution.mean), sites=alike)
        return learn(alike, reader.by_site(request), solution, cells, cells.standardised(request))


def _under(selected: Selected, calibration: Calibration, now: Reading | None = None) -> Selected:
    """Return the model with its θ and shapes held, under another φ and perhaps another reading."""
    problem = selected.solution.problem
    calibration = replace(calibration, shapes=problem.layout.shapes)
    return selected.solved_for(
        replace(problem if now is None else now.problem, calibration=calibration)
    )


def _with_sites(outcome: Outcome, passes: Passes) -> Outcome:
    now, mean = outcome.now, outcome.mean
    sites, sums = now.sites_at(mean), now.sums
    if sites is not None and passes.reader.design.family.linear:
        sums = passes.reader.by_site(now.request_at(mean))
        before, sites = sites.level, stepped(sites, sums)
        sums = sums.after(sites.level - before)
    return replace(outcome, sites=sites, sums=sums)


def _slopes(selected: Selected) -> Vector:
    """Return the coefficients, with zeros for the intercept's."""
    mean = selected.solution.mean
    mean[0] = selected.solution.layout.gamma(mean)[0] = 0
    return mean


def _variation(now: Reading) -> float:
    problem = now.bare.problem
    return float(problem.total - problem.score[0] ** 2 / problem.gram.border[0, 0])


def _finished(selected: Selected, passes: Passes) -> Selected:
    return selected.factored(polish=passes.reader.design.family.linear)
