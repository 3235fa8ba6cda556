"""The posterior of all coefficients, in a form that needs no data.

Its covariance is the head's given the tail, which is exact, plus that of the head's conditional
mean and the tail, which seeded draws estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Index, Mask, Matrix, Vector
from dstvc.model.layout import Term, Theta, prior_sd
from dstvc.reml.iterative import IterativeSolution
from dstvc.reml.solution import Solution

DRAWS = 32
_RESIDUAL = 0.04  # of the draws, as a share of their size
_RESIDUAL_IN_HEAD = 0.1  # in any one coefficient, which leaves its sd a few percent short at most


@dataclass(frozen=True)
class Posterior:
    """Coefficients over all columns of the layout, of which the model uses `columns`.

    The head's covariance is `head_root' head_root`. `draws` (draw × column) add the tail's. They
    move with `signs · control_sd`, whose variance is known, and that cancels most of their noise.
    Both are in multiples of `unit`, each column's prior sd, which suits them to float32.
    The `doubtful` columns, of dropped terms that may yet exist, are independent with `doubtful_sd`.
    """

    mean: Vector
    columns: Index
    head: Index
    head_root: Matrix
    unit: Vector
    draws: Matrix
    signs: Matrix
    control_sd: Vector
    doubtful: Index
    doubtful_sd: Vector


@dataclass(frozen=True)
class Totals:
    """log|H| and edf of the whole model, with the standard error of the first."""

    logdet: float
    logdet_error: float
    edf: float
    converged: bool


def summarise(
    solution: Solution, doubtful: dict[Term, Theta], seed: int, *, coarse: bool
) -> tuple[Posterior, Totals]:
    root, head = solution.root, solution.equations.head
    # A coarse mesh leaves far more than this in each column, and the last digits take most steps.
    solution.improve(1e-7 * (len(solution.columns) if coarse else 1))
    # The covariance is Φ^½ H⁻¹ Φ^½ σ².
    sd = np.sqrt(solution.variance * solution.inflation) * solution.scale
    edf = float(np.sum(1 - solution.ridge * root.variance))
    figures = Totals(root.logdet, 0.0, edf, solution.converged)
    draws = signs = np.empty((0, len(sd)))
    if isinstance(solution, IterativeSolution):
        drawn = solution.drawn(DRAWS, [seed, 1], _RESIDUAL, _RESIDUAL_IN_HEAD)
        signs, draws, whitened, log, converged = drawn
        gap, error = log or solution.log([seed, 1])
        extra = draws**2 - root.colour(signs) ** 2
        figures = Totals(
            root.logdet + gap,
            error,
            edf - float(extra.mean(axis=0) @ solution.ridge),
            solution.converged and converged,
        )
        # R's head is exact, so this leaves the tail with the head's conditional mean.
        draws[:, head] -= root.triangle.colour(whitened[:, head])
    control_sd = np.sqrt(root.tail_variance)
    control_sd[head] = 0
    layout = solution.layout
    doubt = np.zeros(layout.size)
    for term, theta in doubtful.items():
        columns, spectrum = layout.in_spectrum(term, solution.prior.positive)
        doubt[columns] = prior_sd(theta, spectrum)
    posterior = Posterior(
        solution.mean,
        solution.columns,
        solution.columns[head],
        root.triangle.matrix(sd[head]),
        sd,
        draws.astype(np.float32),
        signs.astype(np.int8),
        control_sd,
        np.flatnonzero(doubt),
        np.sqrt(solution.variance) * doubt[doubt > 0],
    )
    return posterior, figures


def spliced(first: Posterior, second: Posterior, of_first: Mask, fixed: int) -> Posterior:
    """Return the first's posterior for some columns of the layout, and the second's for the rest.

    The two parts are independent.
    """
    sides = [(first, of_first), (second, ~of_first)]

    def gathered(values: Callable[[Posterior], Matrix]) -> Matrix:
        parts = [values(part)[..., mine[part.columns]] for part, mine in sides]
        return np.concatenate(parts, axis=-1)[..., order]

    def rows(values: Matrix) -> Matrix:
        return np.pad(values, ((0, max(len(first.draws), len(second.draws)) - len(values)), (0, 0)))

    def fixed_first(columns: Index) -> Index:
        return np.argsort(np.minimum(columns, fixed), kind="stable")

    columns = np.concatenate([part.columns[mine[part.columns]] for part, mine in sides])
    head = np.concatenate([part.head[mine[part.head]] for part, mine in sides])
    order, doubts = fixed_first(columns), [mine[part.doubtful] for part, mine in sides]
    return Posterior(
        np.where(of_first, first.mean, second.mean),
        columns[order],
        head[fixed_first(head)],
        _spliced_root([(part.head_root, mine[part.head]) for part, mine in sides], fixed),
        gathered(lambda part: part.unit),
        gathered(lambda part: rows(part.draws)),
        gathered(lambda part: rows(part.signs)),
        gathered(lambda part: part.control_sd * bool(len(part.draws))),
        np.append(first.doubtful[doubts[0]], second.doubtful[doubts[1]]),
        np.append(first.doubtful_sd[doubts[0]], second.doubtful_sd[doubts[1]]),
    )


def _spliced_root(sides: list[tuple[Matrix, Mask]], fixed: int) -> Matrix:
    """Return a square root for each root's own columns: some fixed effects, and its last ones.

    Those roots are lower triangles, so the rows above the last ones hold fixed effects alone.
    """
    size = sum(int(own.sum()) for _, own in sides)
    result, row, column = np.zeros((size, size)), 0, fixed
    for root, own in sides:
        first, last = np.flatnonzero(own[:fixed]), int(own[fixed:].sum())
        start, rows = len(own) - last, result[row : row + len(first) + last]
        assert own[start:].all()
        rows[:, first] = np.vstack([np.linalg.qr(root[:start, first], "r"), root[start:, first]])
        rows[len(first) :, column : column + last] = root[start:, start:]
        row, column = row + len(rows), column + last
    return result
