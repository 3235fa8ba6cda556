"""Between selection's head and a model with all its columns."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Mask, Vector
from dstvc.model.layout import Prior, Theta
from dstvc.reml.likelihood import Problem
from dstvc.reml.solution import Solution
from dstvc.reml.solver import solve
from dstvc.select.head import Head
from dstvc.select.selection import Selection

_SINGLE_SIZES = 1e-12, 1e24  # of a column's sum of squares, well within float32's range
_SINGLE_SIGNAL = 1e7  # times σ² that the head explains, at which float32 misses d by about σ²


def with_tail(
    selection: Selection, problem: Problem, guess: Vector | None
) -> tuple[Solution, bool]:
    """Return the selected terms with all their columns, and whether the head lacked some."""
    solution = solve(problem, tail_start(selection.head, selection.prior), guess)
    return solution, bool(_in_tail(selection.head, solution).any())


def tail_start(head: Head, prior: Prior) -> Prior:
    """Return a start for all columns. A flat spectrum on the head says little about a long tail."""
    thetas = dict(prior.thetas)
    for term, theta in prior.thetas.items():
        inner = head.spectrum(term, prior.positive)[1]
        if theta.alpha < 1 and term.is_interaction and head.has_long_tail(term, prior.positive):
            kept = np.exp(theta.alpha * inner).sum() / np.exp(inner).sum()
            thetas[term] = Theta(theta.strength + float(np.log(kept)), 1.0)
    return Prior(thetas, prior.positive)


def less_tail(head: Head, solution: Solution) -> Head:
    """Return the head's problem for y less the fitted tail, whose penalty stays in d."""
    calibration, tail = head.problem.calibration, _in_tail(head, solution)
    if calibration is not None and calibration.covariates:
        # What the solve leaves undone counts against the little information that is retained.
        solution.improve(float(calibration.retained.min()))
    if tail.any():
        fitted = np.zeros_like(head.problem.score)
        fitted[solution.columns[tail]] = (solution.scale * solution.estimate)[tail]
        left = head.problem.less(fitted)
        head = head.with_response(left.score, left.total + np.sum(solution.estimate[tail] ** 2))
    single = solution.equations.single and _suits_single(head.problem, solution)
    return replace(head, whole=(solution.mean, solution.variance), single=single)


def _suits_single(problem: Problem, solution: Solution) -> bool:
    sizes, (least, most) = problem.gram.fixed.diagonal(), _SINGLE_SIZES
    explained = (problem.total - solution.residual) / solution.variance
    return bool(least < sizes.min() and sizes.max() < most and explained < _SINGLE_SIGNAL)


def _in_tail(head: Head, solution: Solution) -> Mask:
    terms = (term for term in solution.terms if term in head.positions)
    inside = [np.arange(solution.fixed), *map(head.columns, terms)]
    return ~np.isin(solution.columns, np.concatenate(inside))
