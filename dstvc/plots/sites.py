"""Values at sites, drawn as a grid's cells or as dots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr

from dstvc.arrays import Array, Matrix
from dstvc.bases.points import distinct
from dstvc.data.panel import source_of
from dstvc.data.places import site_points
from dstvc.data.schema import Schema, require
from dstvc.data.values import numbers
from dstvc.errors import InputError
from dstvc.results.labels import unbroken, with_units

_NO_DATA = "0.6"
_MOST_STRETCH = 5.0  # a map that is longer than this is not drawn to scale


@dataclass(frozen=True)
class Sites:
    """East and north have two dims on a grid, and are flat otherwise."""

    schema: Schema
    east: Array
    north: Array

    @classmethod
    def of(cls, schema: Schema, at: Any) -> "Sites":
        names = [schema.east, schema.north]
        if isinstance(at, Mapping) and not isinstance(at, xr.Dataset):
            at = xr.Dataset(coords=at)
        source = source_of(at)
        for name in names:
            require(source, "coordinate", name)
        if isinstance(source.data, xr.Dataset):
            both = xr.broadcast(*(source.data[name] for name in names))
            pair = [one.values.astype(np.float64) for one in both]
            if pair[0].ndim == 2 and min(pair[0].shape) > 1 and np.isfinite(pair).all():
                return cls(schema, *pair)
        else:
            table = at if set(names) <= set(at.columns) else at.reset_index()
            (table,) = dask.compute(table[names].drop_duplicates())
            pair = [numbers(table[name], name) for name in names]
        points = np.column_stack([one.ravel() for one in pair])
        points = distinct(points[np.isfinite(points).all(axis=1)])[0]
        if not len(points):
            raise InputError(f"at has no site with both {names[0]!r} and {names[1]!r}. Give some.")
        return cls(schema, points[:, 0], points[:, 1])

    @classmethod
    def under(cls, schema: Schema, values: xr.DataArray) -> tuple["Sites", Array]:
        """Return the sites of an array over them, and its values in their order."""
        values, east, north = xr.broadcast(values, values[schema.east], values[schema.north])
        arrays = [np.asarray(one.values, float) for one in (east, north, values)]
        known = np.isfinite(arrays[0] + arrays[1])
        if known.ndim != 2 or min(known.shape) == 1 or not known.all():
            arrays = [one[known & np.isfinite(arrays[2])] for one in arrays]
        return cls(schema, arrays[0], arrays[1]), arrays[2]

    @property
    def points(self) -> Matrix:
        names = self.schema.east, self.schema.north
        return site_points(self.east.ravel(), self.north.ravel(), self.schema.geographic, names)

    @property
    def shape(self) -> float:
        """The map's width over its height, on the ground."""
        width, height = np.ptp(self._x) * self._squeeze, np.ptp(self.north)
        return float(width / height) if width and height else np.inf if width else 1.0

    def draw(self, ax: Any, values: Array, **style: Any) -> Any:
        """Draw the values that are not missing, and return the artist."""
        x, y, values = self._x, self.north, values.reshape(self.east.shape)
        if x.ndim == 2:
            for side in 0, 1:
                for coordinate in x, y:
                    # A grid's rows and columns may come in any order.
                    if not np.ptp(coordinate, axis=1 - side).any():
                        order = np.argsort(coordinate.take(0, 1 - side))
                        x, y, values = (a.take(order, side) for a in (x, y, values))
                        break
            artist = ax.pcolormesh(*map(_corners, (x, y)), values, rasterized=True, **style)
            ax.set_facecolor(_NO_DATA)
        else:
            box, known = ax.get_position().size * ax.figure.bbox.size, np.isfinite(values)
            room = min(box) ** 2 * (72 / ax.figure.dpi) ** 2
            size = float(np.clip(0.25 * room / len(x), 1, 160))
            artist = ax.scatter(
                x[known], y[known], size, values[known], edgecolors="0.35",
                linewidths=0.4 * (size > 20), rasterized=len(x) > 5000, **style,
            )  # fmt: skip
            ax.margins(0.1 if size > 60 else 0.04)
        if 1 / _MOST_STRETCH <= self.shape <= _MOST_STRETCH:
            ax.set_aspect(1 / self._squeeze)
        return artist

    @property
    def labels(self) -> tuple[str, str]:
        return with_units(self.schema, self.schema.east), with_units(self.schema, self.schema.north)

    @property
    def _x(self) -> Array:
        return unbroken(self.east) if self.schema.geographic else self.east

    @property
    def _squeeze(self) -> float:
        """The length of a unit of east, in units of north."""
        middle = np.radians(self.north.min() + self.north.max()) / 2
        return max(float(np.cos(middle)), 0.1) if self.schema.geographic else 1.0


def _corners(centres: Matrix) -> Matrix:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return np.asarray((padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4)
