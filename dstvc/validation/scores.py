"""How well a model predicts the cells of a fold."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Mask, Vector
from dstvc.data.tile import Tile
from dstvc.results import evaluate
from dstvc.results.model import Model
from dstvc.validation.folds import Folds


def totals(fold: int, level: float, tile: Tile, given: tuple[Folds, Model]) -> Vector:
    """Return the count, and the sums of squared error, deviance, hits and width."""
    folds, model = given
    schema = model.design.coding.schema
    held = (folds.of(tile) == fold) & tile.complete(schema) & tile.placed()
    if schema.weights is not None:
        held &= np.abs(tile.values[schema.weights]) > schema.least_weight
    if not held.any():
        return np.zeros(5)
    tile, held = _around(replace(tile, times=tile.times[:, : len(schema.axes)]), held)
    y = np.broadcast_to(tile.values[schema.y], tile.shape)[held].astype(float)
    errors = y - evaluate.predictions("response", tile, model)[0][held]
    deviance = evaluate.residuals(tile, model, weighted=True)[0][held] ** 2
    lower, upper = evaluate.intervals(level, "observation", tile, model)[:, held]
    # A share of successes that was stored in float32 may be a hair off the bound that it equals.
    slack = 1e-6 * (upper - lower)
    hits = (lower - slack <= y) & (y <= upper + slack)
    return np.array([len(y), errors @ errors, deviance.sum(), hits.sum(), (upper - lower).sum()])


def added(parts: list[Vector]) -> Vector:
    return np.asarray(np.sum(parts, axis=0))


def scores(sums: Vector) -> dict[str, float]:
    count, squares, deviance, hits, width = sums
    share = 1 / count if count else np.nan
    return {
        "nobs": int(count),
        "rmse": np.sqrt(squares * share),
        "deviance": deviance,
        "coverage": hits * share,
        "width": width * share,
    }


def _around(tile: Tile, held: Mask) -> tuple[Tile, Mask]:
    """Return the least tile that has the held cells, and where they are in it."""
    if tile.cells is not None:
        values = {name: array[held] for name, array in tile.values.items()}
        cells = tile.cells[0][held], tile.cells[1][held]
        return replace(tile, cells=cells, values=values), held[held]
    sites, times = held.any(axis=1), held.any(axis=0)
    block = np.ix_(sites, times)
    values = {name: np.broadcast_to(a, tile.shape)[block] for name, a in tile.values.items()}
    part = replace(tile, sites=tile.sites[sites], times=tile.times[times], values=values)
    return part, held[block]
