"""How far a pass lies from the solution, in standard errors, and where the next should read."""

import numpy as np

from dstvc.arrays import Vector
from dstvc.model.noise import Sites
from dstvc.passes.quadratic import Quadratic
from dstvc.reml.solution import Solution

COARSE_ERROR = 0.15  # the root mean square error that may be left, in standard errors
EXACT_ERROR = 1e-6  # on an exact mesh, the length of the last step in standard errors
TAIL_ERROR = 0.05  # and the same for a model with a tail
FEW_COLUMNS = 10  # so that the chance error of a tiny term does not decide


def probed_step(now: Quadratic) -> tuple[Vector, Vector] | None:
    """Return the probe as if it were the last step, with the score that was expected after it."""
    if now.probed is None or (probe := now.request.probe) is None:
        return None
    return probe, now.score + now.probed - now.bare.problem.gram.times(probe)


def much_the_same(used: Sites, sites: Sites) -> bool:
    """Return whether estimates with the one's weights lie near those with the other's.

    They differ by as many standard errors as the weights' logarithms do in the root mean square.
    """
    alike = used.uneven == sites.uneven
    return bool(alike and np.std(np.log(used.precision / sites.precision)) < COARSE_ERROR)


def unlevelled(solution: Solution, now: Quadratic) -> float:
    """Return the root mean square of what the sites' levels have yet to rise, in σ."""
    if now.lean is not None or now.sums is None or solution.problem.known:
        return 0.0
    squares = np.sum(now.sums.weight * np.square(now.rise))
    return float(np.sqrt(squares / now.problem.observations / solution.variance))


def damped(now: Quadratic, target: Vector, aimed: tuple[Vector, Vector] | None) -> Vector:
    """Return the secant's target, given the last pass's coefficients and target.

    Plain steps swing to and fro where the Gram matrix is too small: at the edge of a hole in a
    coarse mesh, or at a large count under the negative binomial's expected information.
    """
    if aimed is None:
        return target
    step = target - now.coefficients
    change = step - (aimed[1] - aimed[0])
    image = now.problem.gram.times(change)
    share = np.clip(step @ image / max(change @ image, 1e-300), -1, 0.8)
    return np.asarray(target - share * (target - aimed[1]))


def step_penalty(solution: Solution, step: Vector) -> float:
    """Return step' V⁻¹ step over the columns that the data inform."""
    informed = solution.ridge * (solution.information > 1e-3)
    return float(informed @ (step[solution.columns] / solution.scale) ** 2)


def distance(solution: Solution, now: Quadratic) -> float:
    """Return the distance from a pass's coefficients to the solution, in standard errors."""
    step = solution.mean - now.coefficients
    return float(
        np.sqrt(max(step @ now.problem.gram.times(step) + now.risen, 0) / solution.variance)
    )


def error_left(solution: Solution, now: Quadratic, step: Vector, expected: Vector) -> float:
    """Return the solution's root mean square error in standard errors, in its worst term.

    The quadratic missed the score at the end of the last step by some share of that step. The
    step to the solution is taken to miss by the same share.
    """
    missed = solution.shares(solution.scale * (now.score - expected)[solution.columns])
    curvature = max(step @ now.problem.gram.times(step), missed.sum(), 1e-300)
    spans = [slice(solution.fixed), *map(solution.span, solution.terms)]
    worst = max(missed[span].sum() / (solution.edf[span].sum() + FEW_COLUMNS) for span in spans)
    return float(np.sqrt(worst / curvature) * distance(solution, now))
