"""Groups: random effects that are eliminated from the equations, and never get columns."""

from dataclasses import replace
from functools import partial

import numpy as np

from dstvc.arrays import Vector
from dstvc.errors import warn
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.penalised.base import FINE, Contribution, Penalised, Penalties, StepInput
from dstvc.fitting.penalised.group_errors import with_groups
from dstvc.linalg.groups import Lean
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.passes.quadratic import Quadratic
from dstvc.reml.groups import Step, informed, newton_step
from dstvc.reml.solution import Solution

# The gain in l that may be left for each effect, where the Gram matrix is not exact: 3% of a
# variance.
_BY_EFFECT = 2e-4
_TELLING = 1.5  # a label's working weight: that of about eight yes/no answers
_WIDE = 0.1  # a variance on the scale of the link, below which that does not matter


class GroupTerms(Penalised):
    """A group's θ is the covariance of a label's effects. The sites' levels may be one more."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._last: Step | None = None
        self._share = 1.0

    @property
    def present(self) -> bool:
        return bool(self.design.factors)

    def start(self, penalties: Penalties, now: Quadratic) -> Penalties:
        unit = 0.25 * now.problem.observations / _weight(now)
        return penalties._replace(covariances=tuple(unit * one for one in penalties.covariances))

    def step(self, penalties: Penalties, given: StepInput) -> tuple[Penalties, float]:
        """Take one of Newton's steps in the covariances, if it is worth it."""
        selected, now = given.selected, given.now
        effects, lean = _eliminated(now, selected.solution.mean)
        step = newton_step(selected.solution, effects, lean, _weight(now), refits=selected.refits)
        last, self._last = self._last, step
        tolerance = max(given.tolerance, 0 if given.exact else _BY_EFFECT * len(effects.values))
        if step.gain < tolerance and not step.waking:
            self.forget()
            return penalties, 0.0
        if last is not None and last.move.shape == step.move.shape:
            # The secant's share: a step that turns back shows by how much the last one overshot.
            back = -(last.move @ step.information @ step.move) / (
                last.move @ step.information @ last.move
            )
            self._share = self._share / (1 + back) if back > 0 else min(1.5 * self._share, 1.0)
        return penalties._replace(covariances=step.covariances(self._share)), step.gain

    def forget(self) -> None:
        self._last, self._share = None, 1.0

    def edf(self, solution: Solution, now: Quadratic) -> float:
        assert now.request.effects is not None
        assert now.lean is not None
        return sum(float(one.trace()) for one in informed(solution, now.request.effects, now.lean))

    def contribution(self, outcome: Outcome) -> Contribution:
        effects, lean = _eliminated(outcome.now, outcome.mean)
        blocks = informed((outcome.intercept or outcome.selected).solution, effects, lean)
        edf, logdet = np.array([one.trace() for one in blocks]), effects.logdet
        effects = _polished(outcome.selected.solution, effects, lean, _weight(outcome.now))
        _warn_if_understated(self.design, outcome.now, effects)
        return Contribution(
            edf=float(edf.sum()),
            logdet=lean.inverse.logdet + logdet,
            size=sum(len(one) * (len(one) + 1) // 2 for one in blocks),
            added_to=partial(with_groups, effects=effects, lean=lean, edf=edf),
        )


def _eliminated(now: Quadratic, coefficients: Vector) -> tuple[Effects, Lean]:
    """Return the effects at these coefficients, and how they follow them."""
    effects = now.effects_at(coefficients)
    assert effects is not None
    assert now.lean is not None
    return effects, now.lean


def _weight(now: Quadratic) -> float:
    """Return that of all observations."""
    return float(now.bare.problem.gram.fixed[0, 0])


def _polished(solution: Solution, effects: Effects, lean: Lean, weight: float) -> Effects:
    """Return the effects with the step in their covariances that was too small to solve anew for.

    Very many labels tell a variance far more closely than the coefficients depend on it.
    """
    if (tolerance := _BY_EFFECT * len(effects.values)) < FINE:
        return effects
    step = newton_step(solution, effects, lean, weight, refits=False)
    small = FINE < step.gain < tolerance
    return replace(effects, covariances=step.covariances(1.0)) if small else effects


def _warn_if_understated(design: Design, now: Quadratic, effects: Effects) -> None:
    """Warn where labels tell so little that the working model misjudges their variance."""
    if design.family.scaled or now.grouped is None:
        return
    names = {design.coding.schema.key(name): name for name in design.coding.labels}
    weights = effects.split(now.grouped.whole.own.diagonal())
    for (factor, covariance, _), weight in zip(effects.parts, weights, strict=True):
        if factor.key in names and np.median(weight[:, 0]) < _TELLING and covariance[0, 0] > _WIDE:
            warn(
                f"A typical label of {names[factor.key]!r} has very few events or answers, so the "
                "group's sd may be understated by a tenth or more. Merge labels, or read it as a "
                "lower bound."
            )
