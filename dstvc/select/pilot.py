"""Rough coefficients for a first pass, at no search for θ."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.model.layout import Prior, Term, Theta
from dstvc.model.leading import HeadSize
from dstvc.model.rules import Rules
from dstvc.plan import plan
from dstvc.reml.likelihood import Problem
from dstvc.reml.schur import diagonal_gains, diagonal_guess
from dstvc.reml.solver import solve
from dstvc.runtime.threads import each

_ROUGH_STEP = 1e-3  # the share of its squared length by which a step may miss


def pilot(
    problem: Problem, rules: Rules, start: Vector | None, noise: float | None = None
) -> Vector:
    """Return coefficients for all columns.

    Each column is judged alone, with the others at `start`, against a `noise` of this variance.
    By default all of y counts as noise. On a coarse mesh that is about what the mesh itself adds to
    a first solution. Only smooth processes are on offer, since a flat spectrum would fit noise of
    uneven size.
    """
    layout = problem.layout
    variance = 2 * problem.total / problem.observations if noise is None else noise
    positive = layout.axes_with("positive") | layout.axes_with("auto")
    diagonal = problem.gram.diagonal
    if start is None:
        fixed = np.linalg.solve(problem.gram.fixed, problem.score[: layout.fixed])
        score = left = problem.score - fixed @ problem.gram.border
    else:
        left = problem.score - problem.gram.times(start)
        score = left + diagonal * start

    def guess(term: Term) -> tuple[float, Theta]:
        columns, spectrum = layout.in_spectrum(term, positive)
        size = float(diagonal[columns].mean())
        alone = (
            np.maximum(diagonal[columns], 1e-10 * size),
            score[columns] ** 2 / variance,
            spectrum,
        )
        theta = diagonal_guess(*alone, size, (1, np.inf))
        return diagonal_gains(*alone, [theta])[0], theta

    guesses = zip(rules.candidates, each(guess, rules.candidates), strict=True)
    prior = Prior({term: theta for term, (gain, theta) in guesses if gain > 2}, positive)
    used = (layout.in_spectrum(term, positive)[0] for term in prior.thetas)
    columns = np.concatenate([np.arange(layout.fixed), *used])
    tolerance = 1e-3 * len(columns) * max(1, len(columns) / 2000)
    if problem.known:
        # The working model errs in proportion to the step, so a long one can be rough.
        length = np.sum(left[columns] ** 2 / np.maximum(diagonal[columns], 1e-300))
        tolerance = max(tolerance, _ROUGH_STEP * length)
    elif noise is not None:
        # The mesh may promise a perfect fit, which would leave the solve no tolerance.
        problem, tolerance = replace(problem, known=True), tolerance * noise
    size = HeadSize(0, plan().main_head // 5, plan().interaction_head // 4)  # it serves one solve
    return solve(problem, prior, start, size, tolerance).mean
