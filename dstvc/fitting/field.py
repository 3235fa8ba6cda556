"""The last stage: the intercept's terms, fitted at full strength to what the slopes leave."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.bases.moran import TIE
from dstvc.fitting.iterate import Solver
from dstvc.model.layout import Term
from dstvc.model.rules import Rules
from dstvc.reml.likelihood import Problem
from dstvc.reml.solution import Solution
from dstvc.reml.solver import solve
from dstvc.runtime.progress import Progress
from dstvc.select.selected import Selected

PINNED = 1e10  # times its own information, which holds a fixed effect where it is
_BROADEST = 8  # rows of Γ, in which detail in time shows first
_DETAIL = 2.0  # times the noise's mean square
_CLEAR = 4.0  # standard errors


class Describer(Solver):
    """Solves for the intercept alone, from `start`. `field` is its last model, less the slopes."""

    tunes = False

    def __init__(self, rules: Rules, progress: Progress, start: Selected, slopes: Vector) -> None:
        super().__init__(rules, progress, start.solution.problem.calibration, start)
        self._slopes, self.field = slopes, start

    def solve(self, problem: Problem, guess: Vector | None = None) -> Selected:
        problem = problem.less(self._slopes)
        border, slopes = problem.gram.border.copy(), np.arange(1, problem.layout.fixed)
        border[slopes, slopes] *= PINNED
        self.field = super().solve(replace(problem, gram=replace(problem.gram, border=border)))
        return replace(self.field, solution=self.field.solution.plus(self._slopes))


def detailed_axes(solution: Solution, rules: Rules) -> frozenset[int]:
    """Return the time axes whose idle vectors would hold much of the residuals."""
    problem, found = solution.problem, set()
    layout, score = problem.layout, problem.score - problem.gram.times(solution.mean)
    for axis, basis in enumerate(layout.bases.time):
        idle = (basis.spectrum == "positive") & (basis.eigenvalues <= TIE)
        if idle.any() and Term(0, (axis,)) in rules.candidates:
            columns = layout.numbers[0, :_BROADEST, layout.bases.slots(axis)][:, idle].ravel()
            size = np.sum(score[columns] ** 2) / problem.gram.diagonal[columns].sum()
            if size > solution.variance * max(_DETAIL, 1 + _CLEAR * np.sqrt(2 / len(columns))):
                found.add(axis)
    return frozenset(found)


def grown(selected: Selected, axes: frozenset[int]) -> Selected:
    """Return the model with the whole spectrum of these axes."""
    if not axes:
        return selected
    solution = selected.solution
    prior = replace(solution.prior, positive=solution.prior.positive - axes)
    return replace(selected, solution=solve(solution.problem, prior, solution.mean))
