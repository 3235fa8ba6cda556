"""The penalties of curves and groups, which take turns with θ on one quadratic."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.model.layout import Prior, Term
from dstvc.model.rules import Rules
from dstvc.passes.quadratic import Quadratic
from dstvc.reml.curves import STRAIGHT, Curves
from dstvc.reml.groups import Step, informed, newton_step
from dstvc.reml.solution import Solution
from dstvc.reml.solver import newton, solve
from dstvc.select.selected import Selected

MOST_STEPS = 30  # on one quadratic
_MOST_FLIPS = 6  # between a curve and a line, after which a curve stays
_EXACT, _FINE = 1e-4, 0.1  # the gain in l that may be left, in a small model and a large one
_CHEAP = 150  # columns
_BY_EFFECT = 2e-4  # and for each effect, where the Gram matrix is not exact: 3% of a variance


class Tuner:
    """Improves the penalties of one fit. It has `settled` unless its last search was cut short."""

    def __init__(self, design: Design) -> None:
        self._design, self._flips, self.settled = design, 0, True
        self._last: Step | None = None
        self._share = 1.0

    def forget(self) -> None:
        """Take the next step afresh, since the model is another."""
        self._last, self._share = None, 1.0

    def start(self, now: Quadratic, rules: Rules, *, exact: bool) -> Quadratic:
        """Return the quadratic under the penalties that suit it, with the columns of Z held.

        In the first pass those are zero, so curves and groups have the first claim on what a
        varying term could also explain.
        """
        if not self._design.penalised:
            return now
        return now.under(*self._present(self.held(now, rules, exact=exact)))

    def held(self, now: Quadratic, rules: Rules, *, exact: bool) -> Quadratic:
        """Return the quadratic of X alone under those penalties. No curve has to pay its price."""
        held, prior = now.without_fields().under(*self._present(now)), Prior({}, frozenset())
        found = Selected(solve(held.problem, prior), {})
        return self.tuned(found, held, replace(rules, penalty=None), MOST_STEPS, exact=exact)[1]

    def _present(self, now: Quadratic) -> tuple[Vector, tuple[Matrix, ...]]:
        """Return the quadratic's ridge and covariances, or if it has none some to start from."""
        ridge, effects = now.request.ridge, now.request.effects
        covariances = () if effects is None else effects.covariances
        if ridge is not None:
            return ridge, covariances
        information = now.problem.gram.fixed.diagonal()
        ridge, unit = np.zeros(len(information)), 0.25 * now.problem.observations / information[0]
        for span in self._design.bends.values():
            ridge[span] = 1e-3 * information[span].sum()
        return ridge, tuple(unit * one for one in covariances)

    def tuned(
        self, selected: Selected, now: Quadratic, rules: Rules, steps: int, *, exact: bool
    ) -> tuple[Selected, Quadratic, float]:
        """Return the model and the quadratic after at most so many steps, and their gain in l."""
        total, self.settled = 0.0, True
        if now.request.ridge is None:
            return selected, now, total
        for _ in range(steps):
            tolerance = _tolerance(selected.solution) if exact else _FINE
            ridge, by_curves = self._ridge(selected, now, rules, tolerance)
            covariances, by_groups = self._covariances(selected, now, tolerance, exact=exact)
            if not (by_curves or by_groups):
                break
            total += by_curves + by_groups
            now, calibration = now.under(ridge, covariances), selected.solution.problem.calibration
            selected = selected.solved_for(replace(now.problem, calibration=calibration))
            if not selected.solution.exact:
                selected = selected.refitted(rules)
            elif selected.refits:
                solution, settled = newton(
                    selected.solution, max(tolerance, (by_curves + by_groups) / 20)
                )
                selected = replace(selected, solution=solution, settled=settled)
        else:
            self.settled = False
        return selected, now, total

    def _ridge(
        self, selected: Selected, now: Quadratic, rules: Rules, tolerance: float
    ) -> tuple[Vector, float]:
        """Return the ridge with each curve's at its best in turn, and the gain."""
        design, total = self._design, 0.0
        assert now.request.ridge is not None
        ridge, information = now.request.ridge.copy(), now.bare.problem.gram.fixed.diagonal()
        curves = Curves(selected.solution, list(design.bends.values())) if design.bends else None
        for number, (name, span) in enumerate(design.bends.items() if curves else ()):
            assert curves is not None
            bend, straight = curves.bend(number, ridge, tolerance), is_straight(now, span)
            forced = Term(design.names.index(name), ()) in rules.keep or self._flips > _MOST_FLIPS
            wanted = 2 * bend.gain > max(0 if forced else rules.penalty or 0, 2 * tolerance)
            if wanted == straight or (wanted and bend.gain > bend.present + tolerance):
                ridge[span] = bend.ridge if wanted else STRAIGHT * information[span].sum()
                total += abs(bend.gain * wanted - bend.present) + tolerance
                self._flips += wanted == straight and rules.penalty is not None
        return ridge, total

    def _covariances(
        self, selected: Selected, now: Quadratic, tolerance: float, *, exact: bool
    ) -> tuple[tuple[Matrix, ...], float]:
        """Return the covariances after one of Newton's steps, if it is worth it, and the gain."""
        effects = now.effects_at(selected.solution.mean)
        if effects is None or now.lean is None:
            return (), 0.0
        weight = now.bare.problem.gram.fixed[0, 0]
        step = newton_step(selected.solution, effects, now.lean, weight, refits=selected.refits)
        last, self._last = self._last, step
        tolerance = tolerance if exact else max(tolerance, _BY_EFFECT * len(effects.values))
        if step.gain < tolerance and not step.waking:
            self.forget()
            return effects.covariances, 0.0
        if last is not None and last.move.shape == step.move.shape:
            # The secant's share: a step that turns back shows by how much the last one overshot.
            back = -(last.move @ step.information @ step.move) / (
                last.move @ step.information @ last.move
            )
            self._share = self._share / (1 + back) if back > 0 else min(1.5 * self._share, 1.0)
        return step.covariances(self._share), step.gain


def _tolerance(solution: Solution) -> float:
    """Return the gain in l that may be left, which grows with what a step costs."""
    columns = len(solution.scale) if solution.exact else np.inf
    return float(np.clip(_EXACT * (columns / _CHEAP) ** 3, _EXACT, _FINE))


def polished(solution: Solution, now: Quadratic, effects: Effects) -> Effects:
    """Return the effects with the step in their covariances that was too small to solve anew for.

    Very many labels tell a variance far more closely than the coefficients depend on it.
    """
    if now.lean is None or _BY_EFFECT * len(effects.values) < _FINE:
        return effects
    weight = now.bare.problem.gram.fixed[0, 0]
    step = newton_step(solution, effects, now.lean, weight, refits=False)
    small = _FINE < step.gain < _BY_EFFECT * len(effects.values)
    return replace(effects, covariances=step.covariances(1.0)) if small else effects


def penalised_edf(solution: Solution, now: Quadratic) -> float:
    """Return what groups add to the effective number of parameters, less what curves lack."""
    ridge, effects = solution.problem.gram.ridge, now.request.effects
    edf = 0.0 if ridge is None else -float(ridge @ solution.root.variance[: len(ridge)])
    if effects is not None and now.lean is not None and now.request.families[0].estimated:
        edf += sum(float(np.trace(part)) for part in informed(solution, effects, now.lean))
    return edf


def is_straight(now: Quadratic, span: Vector) -> bool:
    """Return whether a curve's columns are held at zero. Weights may have changed since."""
    assert now.request.ridge is not None
    information = now.bare.problem.gram.fixed.diagonal()[span].sum()
    return bool(now.request.ridge[span[0]] > 1e-3 * STRAIGHT * information)
