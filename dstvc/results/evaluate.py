"""What the tasks of a lazy result compute. Each function returns layer × cells for a tile."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dstvc.arrays import Array, Matrix
from dstvc.data.tile import Tile
from dstvc.model.layout import SPACE, Term
from dstvc.results.intervals import predictive_bounds, wald
from dstvc.results.model import Loadings, Model
from dstvc.results.slab import Slab, over_slabs
from dstvc.results.stack import Stack

_DRAWN_NUMBERS = 2**24
_COEFFICIENT_CELLS = 2**19  # in a slab, whose set-up costs more than a prediction's


def estimates(covariates: Sequence[int], tile: Tile, model: Model) -> Array:
    def evaluate(slab: Slab) -> list[Array]:
        return [_estimate(k, slab) for k in covariates]

    return _of_coefficients(covariates, tile, model, len(covariates), evaluate)


def std_errors(covariates: Sequence[int], tile: Tile, model: Model) -> Array:
    def evaluate(slab: Slab) -> list[Array]:
        # With its level, the intercept is a prediction at x = 0.
        return [
            np.sqrt(
                slab.variance(model.coefficient(k)[1], predicted=not k and model.level_variance > 0)
            )
            for k in covariates
        ]

    return _of_coefficients(covariates, tile, model, len(covariates), evaluate)


def _estimate(k: int, slab: Slab, *, often: bool = False) -> Array:
    base, loadings = slab.model.coefficient(k)
    value = slab.value(slab.model.posterior.mean, loadings, often=often)
    value += base + (0 if k else slab.level)
    return value


def _of_coefficients(
    covariates: Sequence[int],
    tile: Tile,
    model: Model,
    layers: int,
    function: Callable[[Slab], Sequence[Array]],
) -> Array:
    """Return `over_slabs`, at one point of any axis along which the coefficients stay."""
    changing = model.changing[list(covariates)].any(axis=0)
    if tile.cells is not None or changing.all():
        return over_slabs(tile, model, layers, function, _COEFFICIENT_CELLS // layers)
    times = np.where(changing, tile.times, 0)
    plain = replace(tile, times=times if changing.any() else times[:1])
    values = over_slabs(plain, model, layers, function, _COEFFICIENT_CELLS // layers)
    if (placed := tile.placed()).all() and changing.any():
        return values
    return np.where(placed, values, np.nan)


def coefficient_table(level: float, tile: Tile, model: Model) -> Array:
    """Return the estimate, standard error, bounds and p-value, each for all covariates."""
    covariates = range(len(model.design.names))
    estimate, error = estimates(covariates, tile, model), std_errors(covariates, tile, model)
    found = [wald(estimate[k], error[k], level, model.freedom_of(k)) for k in covariates]
    return np.array([one[name] for name in found[0] for one in found])


def components(axes: tuple[int, ...], covariates: Sequence[int], tile: Tile, model: Model) -> Array:
    """Return one process of each coefficient."""
    layout = model.design.layout
    only = np.zeros(layout.size)
    for p in range(layout.varying):
        columns = layout.columns(Term(p, axes))
        only[columns] = model.posterior.mean[columns]

    def evaluate(slab: Slab) -> list[Array]:
        return [
            slab.value(only, Loadings({}, model.coefficient(k)[1].varying))
            + (slab.level if axes == (SPACE,) and not k else 0)
            for k in covariates
        ]

    return over_slabs(tile, model, len(covariates), evaluate)


def samples(
    seed: int, numbers: Sequence[int], covariates: Sequence[int], tile: Tile, model: Model
) -> Array:
    """Return the numbered posterior draws, each for the covariates in turn."""
    if len(numbers) > (most := draws_at_once(model)):
        runs = [numbers[start : start + most] for start in range(0, len(numbers), most)]
        return np.concatenate([samples(seed, run, covariates, tile, model) for run in runs])
    errors, stacks, far = model.kept(1, _drawn_errors, seed, tuple(numbers))

    def drawn(k: int, slab: Slab) -> Array:
        loadings = model.coefficient(k)[1]
        of_error = loadings if k else slab.with_levels(loadings)
        values = slab.value(errors, of_error, often=True, stacks=stacks)
        values += _estimate(k, slab, often=True)
        for term, share in slab.fading(loadings).items():
            for draw, beyond in zip(values, far, strict=True):
                draw += beyond[term] * share
        if not k and slab.levels is not None:
            for draw, number in zip(values, numbers, strict=True):
                draw += slab.level_draw(seed, number)
        return values

    def evaluate(slab: Slab) -> list[Array]:
        return [drawn(k, slab) for k in covariates]

    return _of_coefficients(covariates, tile, model, len(numbers) * len(covariates), evaluate)


def draws_at_once(model: Model) -> int:
    """Return how many draws of all columns fit in memory together."""
    return int(np.clip(_DRAWN_NUMBERS // model.design.layout.size, 1, 128))


def _drawn_errors(
    model: Model, seed: int, numbers: Sequence[int]
) -> tuple[Matrix, list[Stack], list[dict[Term, float]]]:
    errors, far = np.empty((len(numbers), len(model.posterior.mean))), []
    for row, number in zip(errors, numbers, strict=True):
        drawn, beyond = model.draw(seed, number)
        row[:] = drawn - model.posterior.mean
        far.append(beyond)
    layout = model.design.layout
    gammas = errors[:, layout.fixed :].reshape(len(errors), *layout.shape)
    return errors, [Stack(gamma) for gamma in gammas.swapaxes(0, 1)], far


def predictions(scale: str, tile: Tile, model: Model) -> Array:
    mean = model.family.link.mean if scale == "response" else np.asarray
    return over_slabs(tile, model, 1, lambda slab: [mean(slab.eta)])


def residuals(tile: Tile, model: Model, *, weighted: bool = False) -> Array:
    """Return y less its mean, or for other families the deviance residuals.

    Gaussian residuals are in y's units, unless `weighted` asks for the root of the weight too.
    """
    family = model.family

    def evaluate(slab: Slab) -> list[Array]:
        y, root = slab.y, np.sqrt(slab.weight)
        if family.linear:
            return [(y - slab.eta) * (root if weighted else np.sign(root))]
        return [family.residual(y, slab.eta, slab.weight)]

    return over_slabs(tile, model, 1, evaluate)


def intervals(level: float, kind: str, tile: Tile, model: Model) -> Array:
    """Return the lower and the upper bound for a new observation, or for its mean."""

    def evaluate(slab: Slab) -> Sequence[Array]:
        loadings, weight = model.predictor(slab.x), None
        variance = slab.variance(loadings, predicted=True, grouped=model.groups is not None)
        if kind == "observation":
            weight = slab.weight * slab.tile.by_site(model.precision(slab.tile.sites))
        return predictive_bounds(model, slab.eta, variance, weight, level)

    return over_slabs(tile, model, 2, evaluate)
