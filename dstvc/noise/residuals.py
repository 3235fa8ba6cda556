"""The residuals that a fitted model leaves: of y, and of responses drawn from the model itself."""

from functools import partial

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.model.noise import at_sites
from dstvc.noise.cells import Cells
from dstvc.passes.quadratic import Quadratic
from dstvc.reml.solution import Solution

_SOLVED = 1e-5  # the error that a solve may leave, in the residuals' variance for each column


def residuals(
    cells: Cells, now: Quadratic, solution: Solution, random: np.random.Generator, draws: int
) -> tuple[Vector, Matrix]:
    """Return the working weights, and working residuals: those of y, and then of draws.

    The draws are from the working model, and are fitted as y is. So they show what the fit itself
    does to noise that is independent. `now` and `solution` must be for these rows alone.
    """
    tile, sites, count = cells.tile, now.request.sites, len(cells.site)
    weight, residual = cells.working(now.request)
    sd = np.sqrt(solution.variance)
    noise = random.standard_normal((1 + draws, count))
    noise *= sd / np.sqrt(weight)
    noise[0] = residual - cells.fitted(solution.mean - now.coefficients)
    ridge = solution.ridge.copy()
    if now.request.ridge is not None:
        ridge[: len(now.request.ridge)] = now.request.ridge
    prior = sd * random.standard_normal((1 + draws, len(solution.scale))) * np.sqrt(ridge)
    prior[0] = solution.estimate * ridge
    pull, error = np.zeros((2, 1 + draws, len(tile.sites)))
    if sites is not None and sites.has_levels:
        pull = sd * np.sqrt(sites.ridge) * random.standard_normal(pull.shape)
        pull[0] = sites.ridge * at_sites(sites.level, sites.find(tile.sites), 0)
        error = 1 / (cells.by_site(weight) + sites.ridge)

    if (effects := now.request.effects) is not None:
        rows = cells.labelled(now.request)
        pull = sd * effects.precision_root @ random.standard_normal((rows.shape[1], 1 + draws))
        pull[:, 0] = effects.precision @ effects.values

    def levelled(values: Matrix) -> Matrix:
        if now.lean is not None:
            return np.asarray(
                values - (rows @ now.lean.inverse.solve(rows.T @ (weight * values).T - pull)).T
            )
        levels = error * (cells.by_site(weight * values) - pull)
        return np.asarray(values - np.repeat(levels, np.diff(cells.starts), axis=1))

    columns, steps = solution.columns, np.zeros((1 + draws, len(now.coefficients)))
    before, left = np.inf, levelled(noise)
    # Where the model takes nearly all of the noise, what it leaves needs a second, finer solve.
    while (size := np.mean(weight * left[-1] ** 2)) < before / 10:
        single = solution.takes_single and np.isinf(before)
        targets = solution.scale * cells.scores(weight * left, columns, single=single) - prior
        tolerance = partial(np.full_like, fill_value=_SOLVED * len(columns) * size)
        found = solution.inverse_times(targets, tolerance).rows
        prior += found * ridge
        steps[:, columns] = solution.scale * found
        noise -= cells.fitted(steps, single=single)
        before, left = size, levelled(noise)
    return weight, left
