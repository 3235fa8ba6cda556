"""Each site's counts, moments and range in a large grid of numbers, by the compiled kernel."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.data.schema import Schema
from dstvc.data.tile import SLAB_CELLS, Tile
from dstvc.passes.extremes import Extremes, holders

_FEWEST_SITES, _MOST_VARIABLES = 8, 13


@dataclass(frozen=True)
class Records:
    """The complete cells `by_site` and `by_time`, and each variable's rows of `survey_sites`."""

    by_site: Vector
    by_time: Vector
    figures: dict[str, Matrix]

    @classmethod
    def of(cls, tile: Tile, schema: Schema) -> "Records | None":
        """Return them if they hold all that a survey needs, and no value is infinite."""
        plain = not (tile.levels or tile.labels or schema.smooths) and schema.weights is None
        grid = tile.cells is None and len(tile.sites) >= _FEWEST_SITES
        if not (plain and grid and len(tile.values) <= _MOST_VARIABLES):
            return None
        kernel: Any = import_module("dstvc.passes.kernel")
        names, count = list(dict.fromkeys([schema.y, *tile.values])), len(tile.sites)
        sites = np.minimum(np.arange(count + -count % kernel.LANES), count - 1)
        # The last site fills the spare lanes, where a further variable is missing.
        real = np.array([[0], [np.nan]], np.float32)
        variables, steps = tile.flat([*(tile.values[name] for name in names), real[:1]])
        variables = *variables[:-1], np.broadcast_to(real.ravel().astype(variables[0].dtype), 2)
        places = np.append(np.outer(steps[:-1, 0], sites), np.arange(len(sites)) >= count)
        rooms = kernel.room(kernel.SPELL * len(variables)), kernel.room(6 * len(variables))
        by_site, by_time = np.empty((1 + 6 * len(names), len(sites))), kernel.room(len(tile.times))
        kernel.survey_sites(variables, places, steps[:, 1].copy(), *rooms, by_site, by_time)
        figures = by_site[1:, :count].reshape(len(names), 6, count)
        if not (np.abs(figures[:, 1:, by_site[0, :count] > 0]) < 1e140).all():
            return None
        return cls(by_site[0, :count], by_time.sum(axis=1), dict(zip(names, figures, strict=True)))

    def with_y(self, name: str) -> float:
        return float(self.figures[name][0].sum())

    def moments(self, name: str) -> tuple[int, float, float]:
        """Return the count, the mean and the squared deviations, which are 0 for a constant."""
        count = self.by_site[seen := self.by_site > 0]
        origin, total, squares = self.figures[name][1:4, seen]
        means = origin - origin[0] + total / count
        mean = count @ means / count.sum()
        squares = np.maximum(squares - total**2 / count, 0).sum() + count @ (means - mean) ** 2
        return int(count.sum()), float(origin[0] + mean), float(squares)

    def extremes(self, name: str, tile: Tile, schema: Schema) -> Extremes:
        """Return them from the few sites that can hold any."""
        seen, found = np.flatnonzero(self.by_site), Extremes()
        sites = seen[holders(*self.figures[name][4:, seen])]
        for some in np.array_split(sites, -(-len(sites) // max(SLAB_CELLS // len(tile.times), 1))):
            part = tile.block(some, slice(None))
            found = found.including(part.values[name], part.complete(schema))
        return found
