"""The last stage: the intercept's terms, fitted at full strength to what the slopes leave."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.bases.moran import TIE
from dstvc.fitting.iterate import Passes
from dstvc.fitting.refitter import Refitter
from dstvc.fitting.rounds import Rounds
from dstvc.fitting.site_sums import reweigh
from dstvc.model.layout import Term
from dstvc.model.rules import Rules
from dstvc.reml.likelihood import Problem
from dstvc.reml.solution import Solution
from dstvc.reml.solver import solve_again
from dstvc.runtime.progress import Progress
from dstvc.select.selected import Selected
from dstvc.thresholds import BROADEST_ROWS, CLEAR

PINNED = 1e10  # times its own information, which holds a fixed effect where it is


def intercept_given_slopes(
    passes: Passes, rounds: Rounds, selected: Selected, detailed: frozenset[int]
) -> tuple[Selected, bool]:
    """Return the intercept given the slopes, and whether its passes converged.

    It gets the whole spectrum of the `detailed` axes.
    """
    now, family, mean = passes.now, passes.reader.design.family, selected.solution.mean
    with passes.aside():
        start = rounds.intercept_alone()
    prior = replace(start.solution.prior, positive=start.solution.prior.positive - detailed)
    start = replace(start, solution=solve_again(start.solution, prior=prior))
    refitter = _GivenSlopes(rounds.intercept_rules, passes.reader.progress, start, selected.slopes)
    if family.linear:
        passes.solve(refitter)
        return refitter.intercept.factored(polish=True), True
    if (sites := now.sites_at(mean)) is not None and not family.uneven:
        reweigh(passes, mean, replace(sites, precision=sites.precision**0))
    converged = passes.settle(refitter)[1]
    return refitter.intercept.factored(polish=False), converged


class _GivenSlopes(Refitter):
    """Solves for the intercept alone, from `start`. `intercept` is its last model."""

    tunes = False

    def __init__(self, rules: Rules, progress: Progress, start: Selected, slopes: Vector) -> None:
        super().__init__(rules, progress, start.solution.problem.calibration, start)
        self._slopes, self.intercept = slopes, start

    def solve(self, problem: Problem, guess: Vector | None = None) -> Selected:
        problem = problem.less(self._slopes)
        border, slopes = problem.gram.border.copy(), np.arange(1, problem.layout.fixed)
        border[slopes, slopes] *= PINNED
        self.intercept = super().solve(replace(problem, gram=problem.gram.with_border(border)))
        return replace(self.intercept, solution=self.intercept.solution.plus(self._slopes))


def detailed_axes(solution: Solution, rules: Rules) -> frozenset[int]:
    """Return the time axes whose idle vectors hold clearly more of the residuals than noise."""
    problem, found = solution.problem, set()
    layout = problem.layout
    for axis, basis in enumerate(layout.bases.time):
        idle = (basis.spectrum == "positive") & (basis.eigenvalues <= TIE)
        if idle.any() and Term(0, (axis,)) in rules.candidates:
            columns = layout.numbers[0, :BROADEST_ROWS, layout.bases.slots(axis)][:, idle].ravel()
            size = np.sum(solution.left(columns) ** 2) / problem.gram.diagonal[columns].sum()
            if size > solution.variance * (1 + CLEAR * np.sqrt(2 / len(columns))):
                found.add(axis)
    return frozenset(found)
