"""The one way to a `Solution`, which is dense for a small model and iterative for a large one."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.model.layout import Prior, Theta
from dstvc.model.leading import HeadSize
from dstvc.plan import plan
from dstvc.reml.equations import Equations
from dstvc.reml.iterative import IterativeSolution
from dstvc.reml.likelihood import Problem
from dstvc.reml.newton import maximise
from dstvc.reml.overlap import Overlap
from dstvc.reml.preconditioner import Root
from dstvc.reml.solution import Solution

_MOST_OVERLAPS = 12  # that one refit measures
_ROUGH_GAIN, _FINE_GAIN, _EXACT_GAIN = 10.0, 0.3, 1e-4  # in l, that a refit may leave


def solve(
    problem: Problem,
    prior: Prior,
    start: Vector | None = None,
    size: HeadSize | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Return the solution at the prior's θ. `start` is a guess at all coefficients."""
    size = size or HeadSize(plan().search_columns, plan().main_head, plan().interaction_head)
    return _solved(problem, prior, Equations.of(problem, prior, size), start, tolerance=tolerance)


def solve_again(
    old: Solution, problem: Problem | None = None, prior: Prior | None = None
) -> Solution:
    """Return the solution for another problem or prior, reusing all that still serves."""
    problem, prior = problem or old.problem, prior or old.prior
    if problem is old.problem and prior == old.prior:
        return old
    shapes = problem.layout.shapes, old.layout.shapes
    alike = sorted(prior.thetas) == old.terms and prior.positive == old.prior.positive
    alike = alike and all(shapes[0].get(term) == shapes[1].get(term) for term in old.terms)
    equations, root = old.equations, None
    if not alike or problem.gram is not old.problem.gram:
        equations = Equations.of(problem, prior, equations.size, single=old.separable)
    elif prior.thetas == old.prior.thetas and np.array_equal(
        problem.deflation(old.columns), old.problem.deflation(old.columns)
    ):
        root = old.root
    else:
        equations = equations.deepened(problem, prior)
    overlap = old.overlap if isinstance(old, IterativeSolution) else None
    if overlap is not None and not alike:
        # It serves on, unless the tail has new columns.
        positions = np.full(old.layout.size, -1)
        positions[old.columns] = np.arange(len(old.columns))
        positions = positions[equations.columns]
        known = (np.delete(positions, equations.head) >= 0).all()
        overlap = overlap.at(positions) if known else None
    return _solved(problem, prior, equations, old.mean, root, overlap)


def _solved(
    problem: Problem,
    prior: Prior,
    equations: Equations,
    start: Vector | None,
    root: Root | None = None,
    overlap: Overlap | None = None,
    tolerance: float | None = None,
) -> Solution:
    if equations.dense:
        return Solution(problem, prior, equations, root)
    try:
        solution = IterativeSolution(problem, prior, equations, root, start, overlap)
    except np.linalg.LinAlgError:
        if not equations.single:
            raise
        equations = equations.in_float64(problem)
        solution = IterativeSolution(problem, prior, equations, root, start, overlap)
    # A large model's search for θ leaves more of l, and so needs less of d.
    solution.improve(tolerance or float(np.clip(2e-5 * len(equations.columns), 1e-2, 1)))
    return solution


def factored(solution: Solution, *, refits: bool) -> tuple[Solution, bool]:
    """Return the solution as a dense one if it is small enough, and whether a refit settled."""
    columns = len(solution.columns) - solution.fixed
    if solution.exact or columns > plan().dense_columns:
        return solution, True
    solution = solve(solution.problem, solution.prior, size=HeadSize(columns, 0, 0))
    return newton(solution, _FINE_GAIN / 4) if refits else (solution, True)


def refitted(solution: Solution, seed: int, *, rough: bool = False) -> tuple[Solution, bool]:
    """Return the solution at the θ that maximises l, and whether the search settled."""
    # In a large model, θ's own standard errors are worth many times the gain that is left.
    fine = float(np.clip(len(solution.columns) / 8000, _FINE_GAIN, 3))
    tolerance = _ROUGH_GAIN * max(fine, 1) if rough else _EXACT_GAIN if solution.exact else fine
    for _ in range(_MOST_OVERLAPS):
        solution, settled = newton(with_overlap(solution, seed, rough=rough), tolerance)
        if _knows_overlap(solution, rough=rough) or not solution.converged:
            break
    return solution, settled


def newton(start: Solution, tolerance: float) -> tuple[Solution, bool]:
    """Take Newton's steps in θ for as long as the overlap holds. Return whether they settled."""
    last = best = start

    def evaluate(thetas: list[Theta]) -> Solution:
        nonlocal last, best
        prior = replace(start.prior, thetas=dict(zip(start.terms, thetas, strict=True)))
        last = solve_again(last, prior=prior)
        last.continue_from(best)
        best = max(best, last, key=lambda solution: solution.objective)
        return last

    return maximise(
        evaluate,
        start,
        start.spectra,
        tolerance,
        lambda solution: solution.converged and _knows_overlap(solution, rough=True),
        regularised=start.problem.calibration is not None,
    )


def with_overlap(solution: Solution, seed: int, *, rough: bool = False) -> Solution:
    """Return the solution with the overlap as it is at its θ."""
    if not isinstance(solution, IterativeSolution) or _knows_overlap(solution, rough=rough):
        return solution
    return solution.with_overlap(solution.measured_overlap(seed))


def _knows_overlap(solution: Solution, *, rough: bool) -> bool:
    """Return whether measuring the overlap again would hardly move θ; or if `rough`, not far."""
    if not isinstance(solution, IterativeSolution):
        return True
    overlap, information = solution.overlap, solution.information
    return overlap is not None and (overlap.holds if rough else overlap.is_fresh)(information)
