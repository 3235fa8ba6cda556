"""The stages of a fit, in which the model and what is known of its noise improve in turn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dstvc.arrays import Vector
from dstvc.fitting.field import Describer, detailed_axes, grown
from dstvc.fitting.iterate import Passes, Solver
from dstvc.fitting.serial import check_filter, filtered
from dstvc.fitting.sites import learn_sites
from dstvc.model.noise import Calibration, Sites
from dstvc.model.rules import Rules
from dstvc.noise.calibrate import Calibrator
from dstvc.noise.field import LEFT_OUT, whole_noise
from dstvc.passes.reader import Reading
from dstvc.passes.request import Request
from dstvc.passes.sites import SiteSums
from dstvc.select.rivals import without_mimics
from dstvc.select.search import Found, factored, moved, refit, reshaped

_MOST_ROUNDS = 3
_STALE = 2.0  # a factor by which two measurements of one φ hardly differ
_ABSORBED = 0.1  # where a column retained less, φ says nothing of a model with a weaker intercept


@dataclass(frozen=True)
class Outcome:
    """A fitted model, with the reading that it was solved on.

    If there is a `field`, it has the intercept, fitted given the slopes of `found`.
    `variation` is the working response's sum of squares about its mean. Where there are `sites`,
    `sums` are theirs at the solution.
    """

    found: Found
    now: Reading
    converged: bool
    variation: float
    calibrator: Calibrator | None = None
    field: Found | None = None
    sites: Sites | None = None
    sums: SiteSums | None = None
    filter: float = 0.0

    @property
    def mean(self) -> Vector:
        if self.field is None:
            return self.found.point.mean
        return np.asarray(_slopes(self.found) + self.field.point.mean)

    def residuals(self) -> Vector:
        """Return the sample's, standardised."""
        assert self.calibrator is not None
        request = replace(self.now.request_at(self.mean), sites=self.sites)
        return self.calibrator.cells.standardised(request)


def independent(passes: Passes, rules: Rules) -> Outcome:
    """Return the fit under the paper's assumption: noise that is independent, and of one size."""
    variation = passes.now.variation
    found, converged = passes.settle(Solver(rules, passes.reader.progress))
    return Outcome(_finished(found, passes), passes.now, converged, variation)


def calibrated(passes: Passes, rules: Rules, *, serial: bool) -> Outcome:
    """Return the fit that learns how large a score is by chance, and how the sites differ."""
    reader, variation = passes.reader, passes.now.variation
    if serial:
        check_filter(reader)
    rules = without_mimics(reader.design, passes.now.bare.problem.gram, rules)
    rounds = _Rounds(passes, rules)
    found, converged = rounds.run()
    rho = 0.0
    if serial:
        cells = rounds.calibrator.cells
        weight, residual = cells.working(
            replace(passes.now.request_at(found.point.mean), sites=passes.now.request.sites)
        )
        rho = cells.persistence(np.sqrt(weight) * whole_noise(cells, found.point, weight, residual))
        other, rho = filtered(
            reader, cells, _slopes(found), rho, passes.now.effects_at(found.point.mean)
        )
        differences = Passes(other, other.start(Request(other.design, None)))
        differences.guess(rules)
        found, converged = _Rounds(differences, rules).run()
    field, detailed = None, detailed_axes(found.point, rules)
    if serial or detailed or found.point.model.problem.calibrates(0):
        field, settled = rounds.described(found, detailed)
        converged &= settled
    outcome = Outcome(found, passes.now, converged, variation, rounds.calibrator, field, filter=rho)
    sites, sums = passes.final_sites(outcome.mean)
    return replace(outcome, sites=sites, sums=sums)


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
    def _first(self) -> Found:
        """The model in which only the intercept varies."""
        found = self._passes.solve(Solver(self._own, self._progress, self._neutral))
        with self._progress.stage("Refitting"):
            return refit(reshaped(found, self._own), self._own, rough=True)

    def run(self) -> tuple[Found, bool]:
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
        solver = self._solver(calibration, start)
        found = passes.solve(solver)

        reweighed = learn_sites(passes, self._rules, found.point, self.calibrator.cells)
        if reweighed:
            found = self._refitted(found, calibration)

        for _ in range(_MOST_ROUNDS):
            terms, earlier = found.point.model.terms, calibration
            calibration = self._calibrate(found)
            if reweighed:
                solver = Solver(self._rules, self._progress, calibration, found)
            elif calibration.covariates or earlier.covariates:
                solver = self._solver(calibration, found)
            found, converged = passes.settle(solver)
            changed = found.point.model.terms != terms and bool(calibration.covariates)
            if not (converged and (changed or self._outdated(calibration, found))):
                break
        return _finished(_under(found, calibration), passes), converged

    def described(self, found: Found, detailed: frozenset[int]) -> tuple[Found, bool]:
        """Return the intercept given the slopes, and whether its passes converged."""
        passes, now, converged = self._passes, self._passes.now, True
        solver = Describer(self._own, self._progress, grown(self._first, detailed), _slopes(found))
        passes.now = now  # a first model that is fitted only now has other penalties
        if passes.reader.design.family.linear:
            passes.solve(solver)
        else:
            sites = passes.now.sites_at(found.point.mean)
            if sites is not None and not passes.reader.design.family.uneven:
                passes.reweigh(found.point.mean, replace(sites, precision=sites.precision**0))
            converged = passes.settle(solver)[1]
        return _finished(solver.field, passes), converged

    def _calibrate(self, found: Found, *, complete: bool = True) -> Calibration:
        with self._progress.stage("Calibrating the noise"):
            return self.calibrator.calibrate(self._passes.now, found.point, complete=complete)

    def _outdated(self, calibration: Calibration, found: Found) -> bool:
        """Return whether φ was measured on working residuals that had yet to settle."""
        if self._passes.reader.design.family.linear:
            return False
        fixed = found.point.model.fixed
        ratios = self._calibrate(found).inflation[:fixed] / calibration.inflation[:fixed]
        return bool(np.abs(np.log(ratios)).max() > np.log(_STALE))

    def _refitted(self, found: Found, calibration: Calibration) -> Found:
        with self._progress.stage("Refitting"):
            found = _under(found, calibration, self._passes.now)
            return refit(found, self._rules, rough=True)

    def _solver(self, calibration: Calibration, found: Found | None) -> Solver:
        """Where no term needs calibrating, selection starts afresh, as for independent noise."""
        if calibration.covariates:
            return Solver(self._rules, self._progress, calibration, found)
        return Solver(self._rules, self._progress, replace(calibration, shapes={}))


def _under(found: Found, calibration: Calibration, now: Reading | None = None) -> Found:
    """Return the model with its θ and shapes held, under another φ and perhaps another reading."""
    problem = found.point.model.problem
    calibration = replace(calibration, shapes=problem.layout.shapes)
    return moved(found, replace(problem if now is None else now.problem, calibration=calibration))


def _slopes(found: Found) -> Vector:
    """Return the coefficients, with zeros for the intercept's."""
    mean = found.point.mean
    mean[0] = found.point.model.problem.layout.gamma(mean)[0] = 0
    return mean


def _finished(found: Found, passes: Passes) -> Found:
    return factored(found, polish=passes.reader.design.family.linear)
