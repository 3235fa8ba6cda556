"""Between selection's head and a model with all its columns."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Mask, Vector
from dstvc.model.layout import Prior, Theta
from dstvc.reml.likelihood import Problem
from dstvc.reml.schur import diagonal_gains, diagonal_guess
from dstvc.reml.solution import Solution
from dstvc.reml.solver import solve, solve_again
from dstvc.select.head import Head
from dstvc.select.selection import Selection


def with_tail(
    selection: Selection, problem: Problem, guess: Vector | None
) -> tuple[Solution, bool]:
    """Return the selected terms with all their columns, and whether the head lacked some."""
    solution = solve(problem, tail_start(selection.head, selection.prior), guess)
    if not _in_tail(selection.head, solution).any():
        return solution, False
    return _restarted(solution), True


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
    return replace(head, whole=(solution.mean, solution.variance))


def _in_tail(head: Head, solution: Solution) -> Mask:
    inside = [np.arange(solution.fixed), *map(head.columns, solution.terms)]
    return ~np.isin(solution.columns, np.concatenate(inside))


def _restarted(solution: Solution) -> Solution:
    """Return the solution with a new θ for terms whose head misjudged how their spectrum falls."""
    (information, score), better = solution.by_column, {}
    for term, theta, spectrum in zip(
        solution.terms, solution.thetas, solution.spectra, strict=True
    ):
        if term.is_interaction:
            span = solution.span(term)
            size = float(solution.problem.gram.diagonal[solution.columns[span]].mean())
            evidence = score[span] ** 2 / solution.variance
            columns = np.maximum(information[span], 1e-10 * size), evidence, spectrum
            guess = diagonal_guess(*columns, size)
            old, new = diagonal_gains(*columns, [theta, guess])
            better[term] = guess if new > old + 1 else theta
    other = solve_again(solution, prior=solution.prior.updated(better))
    return max(solution, other, key=lambda one: one.objective)
