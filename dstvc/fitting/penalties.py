"""The penalties of curves and groups, which take turns with θ on one quadratic."""

from dataclasses import replace

import numpy as np

from dstvc.fitting.penalised import penalised_terms
from dstvc.fitting.penalised.base import FINE, Penalties, StepInput
from dstvc.model.design import Design
from dstvc.model.layout import Prior
from dstvc.model.rules import Rules
from dstvc.passes.quadratic import Quadratic
from dstvc.reml.solution import Solution
from dstvc.reml.solver import newton, solve
from dstvc.select.selected import Selected

MOST_STEPS = 30  # on one quadratic
_EXACT, _CHEAP = 1e-4, 150  # the gain in l that may be left in a model of so few columns


class Tuner:
    """Improves the penalties of one fit. It has `settled` unless its last search was cut short."""

    def __init__(self, design: Design) -> None:
        self.terms, self.settled = penalised_terms(design), True

    def forget(self) -> None:
        """Take the next step afresh, since the model is another."""
        for terms in self.terms:
            terms.forget()

    def start(self, now: Quadratic, rules: Rules, *, exact: bool) -> Quadratic:
        """Return the quadratic under the penalties that suit it, with the columns of Z held.

        In the first pass those are zero, so penalised terms have the first claim on what a varying
        term could also explain.
        """
        if not self.terms:
            return now
        return now.under(*self._present(self.held(now, rules, exact=exact)))

    def held(self, now: Quadratic, rules: Rules, *, exact: bool) -> Quadratic:
        """Return the quadratic of X alone under those penalties. No term has to pay its price."""
        held, prior = now.without_fields().under(*self._present(now)), Prior({}, frozenset())
        found = Selected(solve(held.problem, prior), {})
        return self.tuned(found, held, replace(rules, penalty=None), MOST_STEPS, exact=exact)[1]

    def tuned(
        self, selected: Selected, now: Quadratic, rules: Rules, steps: int, *, exact: bool
    ) -> tuple[Selected, Quadratic, float]:
        """Return the model and the quadratic after at most so many steps, and their gain in l."""
        total, self.settled = 0.0, True
        if now.request.ridge is None:
            return selected, now, total
        for _ in range(steps):
            tolerance = _tolerance(selected.solution) if exact else FINE
            penalties, gain = self._stepped(StepInput(selected, now, rules, tolerance, exact))
            if not gain:
                break
            total += gain
            now, calibration = now.under(*penalties), selected.solution.problem.calibration
            selected = selected.solved_for(replace(now.problem, calibration=calibration))
            if not selected.solution.exact:
                selected = selected.refitted(rules)
            elif selected.refits:
                solution, settled = newton(selected.solution, max(tolerance, gain / 20))
                selected = replace(selected, solution=solution, settled=settled)
        else:
            self.settled = False
        return selected, now, total

    def _present(self, now: Quadratic) -> Penalties:
        """Return the quadratic's penalties, or if it has none some to start from."""
        ridge, effects = now.request.ridge, now.request.effects
        covariances = () if effects is None else effects.covariances
        if ridge is not None:
            return Penalties(ridge, covariances)
        penalties = Penalties(np.zeros(now.problem.layout.fixed), covariances)
        for terms in self.terms:
            penalties = terms.start(penalties, now)
        return penalties

    def _stepped(self, given: StepInput) -> tuple[Penalties, float]:
        """Return the penalties after a step of each kind, and the gain."""
        ridge, covariances = self._present(given.now)
        # A request shows any change of penalties by a new ridge.
        penalties, total = Penalties(ridge.copy(), covariances), 0.0
        for terms in self.terms:
            penalties, gain = terms.step(penalties, given)
            total += gain
        return penalties, total


def _tolerance(solution: Solution) -> float:
    """Return the gain in l that may be left, which grows with what a step costs."""
    columns = len(solution.scale) if solution.exact else np.inf
    return float(np.clip(_EXACT * (columns / _CHEAP) ** 3, _EXACT, FINE))


def penalised_edf(solution: Solution, now: Quadratic) -> float:
    """Return what penalised terms add to the solution's, if the family's parameters need it."""
    if not now.request.families[0].estimated:
        return 0.0
    return sum(terms.edf(solution, now) for terms in penalised_terms(now.request.design))
