"""The last stage: the intercept's terms, fitted at full strength to what the slopes leave."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.bases.moran import TIE
from dstvc.fitting.iterate import Solver
from dstvc.model.layout import Term
from dstvc.model.rules import Rules
from dstvc.reml.likelihood import Problem
from dstvc.reml.whole import Solved, Whole
from dstvc.runtime.progress import Progress
from dstvc.select.search import Found

PINNED = 1e10  # times its own information, which holds a fixed effect where it is
_BROADEST = 8  # rows of Γ, in which detail in time shows first
_DETAIL = 2.0  # times the noise's mean square
_CLEAR = 4.0  # standard errors


class Describer(Solver):
    """Solves for the intercept alone, from `start`. `field` is its last model, less the slopes."""

    tunes = False

    def __init__(self, rules: Rules, progress: Progress, start: Found, slopes: Vector) -> None:
        super().__init__(rules, progress, start.point.model.problem.calibration, start)
        self._slopes, self.field = slopes, start

    def solve(self, problem: Problem, guess: Vector | None = None) -> Found:
        problem = problem.less(self._slopes)
        border, slopes = problem.gram.border.copy(), np.arange(1, problem.layout.fixed)
        border[slopes, slopes] *= PINNED
        self.field = super().solve(replace(problem, gram=replace(problem.gram, border=border)))
        return replace(self.field, point=self.field.point.plus(self._slopes))


def detailed_axes(point: Solved, rules: Rules) -> frozenset[int]:
    """Return the time axes whose idle vectors would hold much of the residuals."""
    problem, found = point.model.problem, set()
    layout, score = problem.layout, problem.score - problem.gram.times(point.mean)
    for axis, basis in enumerate(layout.bases.time):
        idle = (basis.spectrum == "positive") & (basis.eigenvalues <= TIE)
        if idle.any() and Term(0, (axis,)) in rules.candidates:
            columns = layout.numbers[0, :_BROADEST, layout.bases.slots(axis)][:, idle].ravel()
            size = np.sum(score[columns] ** 2) / problem.gram.diagonal[columns].sum()
            if size > point.variance * max(_DETAIL, 1 + _CLEAR * np.sqrt(2 / len(columns))):
                found.add(axis)
    return frozenset(found)


def grown(found: Found, axes: frozenset[int]) -> Found:
    """Return the model with the whole spectrum of these axes."""
    if not axes:
        return found
    point = found.point
    prior = replace(point.prior, positive=point.prior.positive - axes)
    model = Whole.of(point.model.problem, prior)
    return replace(found, point=model.at(prior, point.mean))
