"""Selection and calibration in turn: φ needs a model's residuals, and selection needs φ."""

from dataclasses import replace

import numpy as np

from dstvc.fitting.iterate import Passes
from dstvc.fitting.refitter import Refitter
from dstvc.fitting.sites import learn_sites
from dstvc.model.layout import Prior
from dstvc.model.noise import Calibration
from dstvc.model.rules import Rules
from dstvc.noise.calibrate import Calibrator
from dstvc.plan import plan
from dstvc.reml.likelihood import Problem
from dstvc.select.selected import Selected
from dstvc.select.shapes import reshaped
from dstvc.thresholds import BETWEEN_SITES, PHI_STALE


class Rounds:
    """The rounds of one stage. `intercept_rules` offer the intercept's terms alone."""

    def __init__(self, passes: Passes, rules: Rules) -> None:
        reader = passes.reader
        assert reader.sample is not None
        self.calibrator = Calibrator.of(reader.design, reader.sample, rules)
        self._passes, self._rules, self._progress = passes, self.calibrator.rules, reader.progress
        own = tuple(term for term in self._rules.candidates if not term.covariate)
        keep = self._rules.keep & set(own)
        self.intercept_rules = replace(self._rules, candidates=own, keep=keep, whole_spectra=True)
        self._neutral = Calibration.neutral(reader.design.layout.size)
        self._white = all(kind.white for kind in self.calibrator.kinds.values())
        self._alone: Selected | None = None

    def run(self) -> tuple[Selected, bool]:
        """Return the model, and whether its passes converged.

        A provisional model shows how the sites differ. Each round then measures φ on the last
        model, and selects under it. The rounds end when the terms and φ stay. A steady φ alone is
        not enough: selecting again from a better start still finds terms near their price.
        """
        passes = self._passes
        calibration, start = self._first_calibration()
        refitter = self._refitter(calibration, start, replace(self._rules, provisional=True))
        selected = passes.solve(refitter)

        reweighed = learn_sites(passes, self._rules, selected.solution, self.calibrator.cells)
        if reweighed:
            selected = self._refitted(selected, calibration)

        renewed: Calibration | None = None
        for _ in range(plan().rounds):
            terms, earlier = selected.solution.terms, calibration
            calibration = renewed or self._calibrate(selected)
            if 0 in calibration.covariates - earlier.covariates and not self._white:
                # The intercept is to leave more of the noise, which this φ has not seen.
                selected = self._refitted(selected, calibration)
                calibration = self._calibrate(selected)
            # With like sites and no φ, nothing has changed, and the first refitter goes on.
            if reweighed:
                refitter = Refitter(self._rules, self._progress, calibration, selected)
            elif calibration.covariates or earlier.covariates:
                refitter = self._refitter(calibration, selected, self._rules)
            selected, converged = passes.settle(refitter)
            changed = selected.solution.terms != terms and bool(calibration.covariates)
            renewed = self._renewed(calibration, selected) if converged and not changed else None
            if not (converged and (changed or renewed)):
                break
        selected = _under(selected, selected.solution.problem, calibration)
        return selected.factored(polish=passes.reader.design.family.linear), converged

    def intercept_alone(self) -> Selected:
        """Return the model in which only the intercept varies. The first call fits it."""
        if self._alone is None:
            rules = replace(self.intercept_rules, provisional=True)
            selected = self._passes.solve(Refitter(rules, self._progress, self._neutral))
            with self._progress.stage("Refitting"):
                selected = replace(selected, solution=reshaped(selected.solution, rules))
                self._alone = selected.refitted(rules)
        return self._alone

    def _first_calibration(self) -> tuple[Calibration, Selected | None]:
        """Return a first φ, and the model that it is from. White covariates need neither.

        A slope that varies can fit dependent noise, so none does until φ is known.
        """
        if self._white:
            return self._neutral, None
        start = self.intercept_alone()
        complete = self.intercept_rules.candidates == self._rules.candidates
        if not (yielding := self.calibrator.yielding):
            first = self._calibrate(start, complete=complete, first=True)
            return first if complete else self._with_shared_noise(first, start), start
        left = tuple(term for term in self._rules.candidates if term not in yielding)
        self._rules = replace(self._rules, candidates=left)
        self.calibrator = replace(self.calibrator, rules=self._rules)
        field = self.calibrator.of_the_field(self._passes.now, start.solution)
        start = self._refitted(start, field, start.solution.prior.without(*yielding))
        return self._calibrate(start, complete=complete), start

    def _with_shared_noise(self, first: Calibration, start: Selected) -> Calibration:
        """Return a first φ whose interactions have seen the noise that all sites will be left.

        Times a vector that looks like it, a covariate's map of means draws that noise. Placebos
        repeat the map, so no later φ could refute a term that had once taken it.
        """
        gamma, kinds = start.solution.layout.gamma, self.calibrator.kinds.values()
        main = replace(Calibration.neutral(len(first.inflation)), covariates=frozenset({0}))
        gamma(main.inflation)[0, 0] = gamma(first.inflation)[0, 0]
        mapped = any(kind.between >= BETWEEN_SITES for kind in kinds)
        if (main.inflation == 1).all() or not (mapped and self.calibrator.records.long):
            return first
        weaker = self._calibrate(self._refitted(start, main), complete=False, first=True)
        inflation = first.inflation.copy()
        gamma(inflation)[1:, 1:, 1:] = gamma(weaker.inflation)[1:, 1:, 1:]
        return replace(first, inflation=inflation)

    def _calibrate(
        self, selected: Selected, *, complete: bool = True, first: bool = False
    ) -> Calibration:
        with self._progress.stage("Calibrating the noise"):
            return self.calibrator.calibrate(
                self._passes.now, selected.solution, complete=complete, first=first
            )

    def _renewed(self, calibration: Calibration, selected: Selected) -> Calibration | None:
        """Return a new φ, if this one is from working residuals that had yet to settle."""
        if self._passes.reader.design.family.linear:
            return None
        fixed, new = selected.solution.fixed, self._calibrate(selected)
        ratios = new.inflation[:fixed] / calibration.inflation[:fixed]
        return new if np.abs(np.log(ratios)).max() > np.log(PHI_STALE) else None

    def _refitted(
        self, selected: Selected, calibration: Calibration, prior: Prior | None = None
    ) -> Selected:
        with self._progress.stage("Refitting"):
            selected = _under(selected, self._passes.now.problem, calibration, prior)
            return selected.refitted(self._rules, rough=True)

    def _refitter(self, calibration: Calibration, start: Selected | None, rules: Rules) -> Refitter:
        """Where no term needs calibrating, selection starts afresh, with the final rules."""
        if calibration.covariates:
            return Refitter(rules, self._progress, calibration, start)
        return Refitter(self._rules, self._progress, replace(calibration, shapes={}))


def _under(
    selected: Selected, problem: Problem, calibration: Calibration, prior: Prior | None = None
) -> Selected:
    """Return the model with its shapes held, and by default its θ, for a problem under this φ."""
    calibration = replace(calibration, shapes=selected.solution.layout.shapes)
    return selected.solved_for(replace(problem, calibration=calibration), prior)
