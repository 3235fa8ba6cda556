"""Which candidates deserve a hearing, where a few wild cells hold much of the noise.

Selection takes residuals for normal, so a term that can reach such cells gains a great deal by
them. A first selection therefore bounds what any cell can say. What it drops is not offered to the
fit, which counts every cell in full. Only a gross outlier stays bounded, with a warning.
"""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.errors import warn
from dstvc.fitting.halving import read_towards
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.parameters import Parameters
from dstvc.fitting.penalties import Tuner
from dstvc.model.layout import Term
from dstvc.model.rules import Rules
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.select.pilot import pilot
from dstvc.select.procedures import select
from dstvc.select.selected import Selected
from dstvc.thresholds import GROSS_DEVIANCE, WILD_CELLS, WILD_DEVIANCE, WILD_KURTOSIS

_MOST_STEPS, _MOST_SELECTIONS = 15, 4


def screened(reader: Reader, first: Quadratic, rules: Rules) -> tuple[Quadratic, Rules]:
    """Return the quadratic to start from, and the rules without what only wild cells speak for.

    A count's working weights can hide such a cell from any later fit, so the model without
    covariates is the one to ask.
    """
    if reader.design.family.linear or not _wild(reader.observations, *first.totals["tails"]):
        return first, rules
    return _screened(reader, first, rules, set(rules.candidates))


def rescreened(reader: Reader, first: Quadratic, rules: Rules, outcome: Outcome) -> Rules | None:
    """Return such rules if they lack a slope of a Gaussian fit, whose residuals show the cells.

    Its intercept's terms describe the field, and claim nothing.
    """
    slopes = {term for term in outcome.selected.solution.terms if term.covariate}
    if not (slopes and reader.design.family.linear and outcome.calibrator and reader.holds_all):
        return None
    squares = outcome.residuals() ** 2
    squares /= max(squares.max(), 1e-300)
    if not _wild(len(squares), squares.sum(), squares @ squares):
        return None
    offered = {term for term in rules.candidates if term.covariate}
    kept = _screened(reader, first, rules, offered)[1]
    return None if slopes.issubset(kept.candidates) else kept


def warn_of_outliers(now: Quadratic) -> None:
    if count := int(now.totals.get("beyond", 0)):
        y, values = (
            now.request.design.coding.schema.y,
            "1 value" if count == 1 else f"{count:,} values",
        )
        warn(
            f"{y!r} has {values} so far from what the rest predict that the fit gives next to no "
            "weight there. Set errors to NaN: fit.residuals(data) shows them. If they are real, "
            "add what explains them to x or to the offset."
        )


def _screened(
    reader: Reader, first: Quadratic, rules: Rules, terms: set[Term]
) -> tuple[Quadratic, Rules]:
    if not (terms - rules.keep and rules.refined and rules.penalty):
        return first, rules
    with reader.progress.stage("Screening for outliers"):
        screen = _Screen(reader, first)
        if (selected := screen.selected(rules)) is None:
            return first, rules
        dropped = terms.difference(rules.keep, selected.solution.terms)
        kept = tuple(term for term in rules.candidates if term not in dropped)
        return screen.gross() or first, replace(rules, candidates=kept)


class _Screen:
    """Passes in which no cell counts for much more than a limit, which follows the typical cell."""

    def __init__(self, reader: Reader, first: Quadratic) -> None:
        self._reader, self._parameters = reader, Parameters(first)
        self._mesh = None if reader.design.family.linear else reader.mesh
        family, totals = first.request.families[0], first.totals
        lost = totals["squares"] if family.linear else totals["null"][0] / family.scale
        family = replace(family, limit=self._limit(lost))
        # A fit that began with the wild cells would never see how wild they are.
        request = replace(
            first.request, mesh=self._mesh, coefficients=0 * first.coefficients, quota=None
        )
        self._now = reader.read(replace(request, families=(family,)), first)

    def selected(self, rules: Rules) -> Selected | None:
        """Return the model, or None if it leaves no cell wild."""
        constant = replace(rules, candidates=(), keep=frozenset())
        for _ in range(_MOST_STEPS):
            self._now = Tuner(self._reader.design).start(self._now, rules, exact=False)
            if self._advance(pilot(self._now.problem, constant, self._now.coefficients), 0.0):
                break
        selected, linear = None, self._reader.design.family.linear
        for _ in range(_MOST_SELECTIONS):
            if not (linear or _wild(self._reader.observations, *self._now.totals["tails"])):
                return None
            problem, spread = self._now.problem, 1.0 if linear else self._spread()
            score, total = problem.score / spread, problem.total / spread**2
            earlier, selected = (
                selected,
                select(replace(problem, score=score, total=total), rules, selected),
            )
            if earlier is not None and earlier.solution.terms == selected.solution.terms:
                break
            if self._advance(spread * selected.solution.mean, float(selected.solution.edf.sum())):
                break
        return selected

    def gross(self) -> Quadratic | None:
        """Return the quadratic under the limit, if some cell would wreck a fit that had none."""
        now, family = self._now, self._now.request.families[0]
        # Σ d² / Σ d is about the largest deviance d, where that is far the largest.
        if family.linear or now.totals["excess"][1] <= GROSS_DEVIANCE * now.totals["excess"][0]:
            return None
        return now

    def _advance(self, target: Vector, edf: float) -> bool:
        """Read at the target. Return whether that changed little."""
        before, old = self._now, self._now.request.families[0]
        self._parameters.family = old
        drift = self._parameters.step(before, edf)
        family = replace(self._parameters.family, limit=self._limit(before.totals["bounded"]))
        step = target - before.coefficients
        self._now = read_towards(self._reader, before, target, 0.0, family)
        noise = family.limit / WILD_DEVIANCE
        short = step @ before.problem.gram.times(step) < noise * (edf + before.problem.layout.fixed)
        return bool(short and drift < 2 and family.limit > 0.8 * old.limit)

    def _spread(self) -> float:
        """Return a score's sd over what the family expects, if a long tail makes that more."""
        ratio = float(self._now.totals["scores"] / self._now.bare.problem.gram.fixed[0, 0])
        return float(np.sqrt(max(ratio, 1)))

    def _limit(self, deviance: Vector) -> float:
        least = 1e-300 if self._reader.design.family.linear else 1.0
        return WILD_DEVIANCE * max(float(deviance) / self._reader.observations, least)


def _wild(count: float, squares: float, fourths: float) -> bool:
    """Return whether residuals with these sums of powers are heavy-tailed, and rest on few."""
    return bool(fourths > squares**2 * max(WILD_KURTOSIS / count, 1 / WILD_CELLS))
