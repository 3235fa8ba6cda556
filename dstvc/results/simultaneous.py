"""Bounds that hold at every cell at once.

They are the estimate ± c standard errors. c is a quantile, over posterior draws, of the largest
distance that a draw has from the estimate at any cell, in standard errors.
"""

from dataclasses import dataclass
from math import ceil, log2
from typing import Any

import dask
import numpy as np
from scipy import special

from dstvc.arrays import Array, Index, Matrix
from dstvc.bases.points import Cloud, distinct, even_sample
from dstvc.data.cube import Cube
from dstvc.data.panel import Panel
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.results import evaluate
from dstvc.results.intervals import multiplier
from dstvc.results.margins import points_of
from dstvc.results.model import Model

HIGHEST_LEVEL = 0.999
_MOST_CELLS, _MOST_POINTS, _LEAST_TIMES, _MOST_ROWS = 2**18, 8192, 256, 4096
_NUMBERS = 2**23  # in a batch of draws


@dataclass(frozen=True)
class Cells:
    """Distinct sites and times. The cells are all pairs, unless `rows` lists a few."""

    sites: Cloud
    times: Cloud
    rows: Matrix | None = None

    @classmethod
    def crossed(cls, sites: Matrix, times: Matrix) -> "Cells":
        known = (points[~np.isnan(points).any(axis=1)] for points in (sites, times))
        clouds = [Cloud.of(points, np.ones(len(points))) for points in known]
        return cls(clouds[0], clouds[1])


def checked_level(level: float) -> float:
    if level > HIGHEST_LEVEL:
        raise InputError(
            f"level is {level}, but simultaneous bounds come from draws, which reach "
            f"{HIGHEST_LEVEL} at most. Give a lower one."
        )
    return level


def cells_of(panel: Panel, seen: Array | None = None) -> Any:
    """Return the panel's `Cells`, delayed. `seen` says which of a cube's sites count."""
    if not isinstance(panel, Cube) or panel.listed:
        return dask.delayed(_united, pure=False)(panel.tasks(_listed, None))
    sites, times = (points_of(panel, spatial=side) for side in (True, False))
    return dask.delayed(Cells.crossed, pure=False)(
        sites if seen is None else sites[seen.ravel()], times
    )


def critical_value(level: float, k: int, cells: Cells, model: Model) -> float:
    """Return the half-width, in standard errors, of bounds that hold β_k at all of the cells."""
    pointwise = multiplier(level, model.freedom_of(k))
    if not (len(cells.sites) and len(cells.times)):
        return pointwise
    tile, halves = _sample(model, cells)
    estimate, error = (f([k], tile, model) for f in (evaluate.estimates, evaluate.std_errors))

    def squares(numbers: range) -> Array:
        drawn = evaluate.samples(0, numbers, [k], tile, model)
        drawn -= estimate
        drawn /= error
        return np.square(drawn, out=drawn)

    first = squares(range(2))
    if np.allclose(first.T, first.reshape(2, -1)[:, 0], 1e-6):
        return pointwise  # a constant
    count, step = int(np.clip(25 / (1 - level), 500, 5000)), max(_NUMBERS // estimate.size, 1)
    largest, growth = [], 0.0
    for start in range(0, count, step):
        drawn = squares(range(start, min(start + step, count)))
        largest.append(drawn.reshape(len(drawn), -1).max(axis=1))
        # The largest square grows with the log of the number of cells, ever more slowly.
        for axis, (half, doublings) in halves.items():
            within = drawn.max(axis=2 - axis)[:, half].max(axis=1)
            growth += doublings * (largest[-1] - within).sum() / count
    normal = np.sqrt(np.quantile(np.concatenate(largest), level) + growth)
    size = len(cells.sites) * len(cells.times) if cells.rows is None else len(cells.rows)
    # Sidak's bound holds however the cells are correlated.
    missed = max(2 * special.ndtr(-normal), -np.expm1(np.log(level) / size))
    return max(multiplier(1 - missed, model.freedom_of(k)), pointwise)


def _sample(model: Model, cells: Cells) -> tuple[Tile, dict[int, tuple[Index, float]]]:
    """Return a tile of the cells, or of an even sample of many.

    With it come, for each side that was thinned, an even half of its sample, and how often the
    sample must be doubled to hold all.
    """
    sites, times = cells.sites.points, cells.times.points
    if cells.rows is not None:
        (sites, site), (times, time) = map(distinct, np.hsplit(cells.rows, [sites.shape[1]]))
        return Tile(sites, times, (site, time), {}, {}), {}
    most_times = min(max(_MOST_CELLS // len(sites), _LEAST_TIMES), _MOST_POINTS, len(times))
    most = min(_MOST_CELLS // most_times, _MOST_POINTS), most_times
    chosen, halves = [], {}
    for axis, places in enumerate([sites, model.design.bases.time_places(times)]):
        chosen.append(even_sample(places, most[axis]))
        if len(places) > most[axis]:
            half = even_sample(places[chosen[axis]], ceil(most[axis] / 2))
            halves[axis] = half, log2(len(places) / most[axis])
    return Tile(sites[chosen[0]], times[chosen[1]], None, {}, {}), halves


def _listed(tile: Tile, _: None) -> Cells:
    assert tile.cells is not None
    site, time = (numbers[tile.placed()] for numbers in tile.cells)
    cells = Cells.crossed(tile.sites[np.unique(site)], tile.times[np.unique(time)])
    rows = np.hstack([tile.sites[site], tile.times[time]])
    return Cells(cells.sites, cells.times, _if_few(rows))


def _united(parts: list[Cells]) -> Cells:
    rows = [part.rows for part in parts if part.rows is not None]
    return Cells(
        Cloud.union([part.sites for part in parts]),
        Cloud.union([part.times for part in parts]),
        _if_few(np.concatenate(rows)) if len(rows) == len(parts) else None,
    )


def _if_few(rows: Matrix) -> Matrix | None:
    rows = distinct(rows)[0]
    return rows if len(rows) <= _MOST_ROWS else None
