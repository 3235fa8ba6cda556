"""The columns of X: numbers and treatment-coded levels, centred and scaled."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from dstvc.arrays import Array, Index, Mask, Vector
from dstvc.bases.spline import Spline
from dstvc.data.labels import Labels
from dstvc.data.schema import INTERCEPT, Schema
from dstvc.data.tile import Tile
from dstvc.errors import InputError, listed


@dataclass(frozen=True)
class Coding:
    """Column k of X is (x_k − centre_k) / spread_k, and column 0 is 1.

    `levels` holds each labelled variable's levels, the reference first. The response is measured
    from `level`, on the scale of the link. The columns by which `curves` bend come last, and have
    no names. Each group has its `labels`, with the `counts` of their observations.
    """

    schema: Schema
    levels: dict[str, tuple[str, ...]]
    centre: Vector
    spread: Vector
    level: float
    curves: dict[str, Spline] = field(default_factory=dict)
    labels: dict[str, Labels] = field(default_factory=dict)
    counts: dict[str, Vector] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, str]:
        """The variable that each column comes from, by the column's name."""
        return column_names(self.schema, self.levels)

    def matrix(self, tile: Tile, mask: Mask, columns: Index | None = None) -> Array:
        """Return X, or some of its `columns`, as column × cells, with zeros outside the mask.

        Any choice of columns has the constant, and ends with those of the curves.
        """
        chosen = range(len(self.centre)) if columns is None else columns.tolist()
        matrix, k = np.empty((len(chosen), *tile.shape)), 1
        rows = dict(zip(chosen, matrix, strict=True))
        rows[0][...] = mask
        for name in self.schema.x:
            span = range(k, k := k + (len(self.levels[name]) - 1 if name in self.levels else 1))
            if wanted := [j for j in span if j in rows]:
                given = self.codes(tile, name, mask) if name in self.levels else tile.values[name]
            for j in wanted:
                values = given == 1 + j - span.start if name in self.levels else given
                centred(values, self.centre[j], mask, out=rows[j])
                rows[j] *= 1 / self.spread[j]
        k += len(chosen) - len(self.centre)
        for name, curve in self.curves.items():
            np.multiply(curve.of_cells(tile.values, name), mask, out=matrix[k : k + curve.rank])
            k += curve.rank
        return matrix

    def coded(self, tile: Tile) -> Tile:
        """Return the tile with each label as its position among the model's, or their number."""
        values = dict(tile.values)
        for name, labels in tile.labels.items():
            key, places = self.schema.key(name), np.append(self.labels[name].find(labels), np.nan)
            values[key] = places[np.fmin(values[key], len(labels)).astype(np.intp)]
        return replace(tile, values=values, labels={})

    def codes(self, tile: Tile, name: str, mask: Mask) -> Array:
        """Return the position of each cell's level. A negative one lies outside the mask."""
        known = {level: code for code, level in enumerate(self.levels[name])}
        recode = np.array([*(known.get(level, -2) for level in tile.levels[name]), -1])
        codes = recode[tile.values[name]]
        unseen = (codes == -2) & mask
        if unseen.any():
            found = np.unique(np.broadcast_to(tile.values[name], mask.shape)[unseen])
            raise InputError(
                f"{name!r} has the category {listed(tile.levels[name][i] for i in found)}, which "
                f"the model has not seen. It knows {listed(known)}. Recode or drop those values."
            )
        return np.asarray(codes)


def ordered_levels(found: Iterable[str], declared: tuple[str, ...] | None) -> tuple[str, ...]:
    """Return the levels in their declared order, and then the others sorted, numbers by value."""
    place = {level: i for i, level in enumerate(declared or ())}

    def rank(level: str) -> tuple[int, float, str]:
        value = float(level) if re.fullmatch(r"-?\d+(\.\d+)?", level) else np.inf
        return place.get(level, len(place)), value, level

    return tuple(sorted(found, key=rank))


def column_names(schema: Schema, levels: dict[str, tuple[str, ...]]) -> dict[str, str]:
    columns = {INTERCEPT: INTERCEPT}
    for name in schema.x:
        names = [f"{name}[{level}]" for level in levels[name][1:]] if name in levels else [name]
        for column in names:
            if column in columns:
                raise InputError(f"Two covariates would be named {column!r}. Rename one.")
            columns[column] = name
    return columns


def centred(values: Array, centre: float, mask: Mask, out: Array | None = None) -> Array:
    """Return values − centre in float64 at the cells of the mask, and 0 elsewhere.

    Clearing the bits handles NaN, which a product would not, at a fraction of `np.where`'s time.
    """
    out = np.empty(mask.shape) if out is None else out
    np.subtract(values, centre, out=out, dtype=float)
    bits = out.view(np.int64)
    bits &= np.negative(mask.view(np.int8))
    return out
