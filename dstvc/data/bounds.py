"""Where a model's data lay, and the warning for new data that lies far from there."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Matrix
from dstvc.bases.geometry import on_sphere
from dstvc.data.schema import Box, Schema
from dstvc.data.tile import Tile
from dstvc.errors import warn

SAMPLE = 4096
_FAR = 2.0  # widths of the fitted range
_NEARLY_ALL = 0.9
_SHRUNK = {"kilometres after metres": 1000.0, "radians after degrees": 180 / np.pi}
_ADVICE = "Check that the new data has the unit and the origin of the data that was fitted."


def box_of(points: Matrix) -> Box:
    return tuple(points.min(axis=0).tolist()), tuple(points.max(axis=0).tolist())


@dataclass(frozen=True)
class Watch:
    """Compares the named coordinates and covariates of new data with the model's bounds."""

    schema: Schema
    names: Collection[str] = ()

    def check(self, tile: Tile) -> None:
        schema, bounds = self.schema, self.schema.bounds
        if bounds is None or not self.names:
            return
        if bounds.sites is not None and schema.east in self.names:
            self._check_sites(_sample(tile.sites), bounds.sites)
        for q, axis in enumerate(schema.axes):
            box = bounds.times.get(axis.name)
            if box and axis.coord in self.names and _far(_sample(tile.times[:, [q]]), box):
                warn(
                    f"Nearly all of the new {axis.coord!r} lies far outside the fitted times, "
                    f"where the model knows nothing of how the coefficients vary. {_ADVICE}"
                )
        for name, box in bounds.covariates.items():
            if name in self.names and _far(_sample(tile.values[name].reshape(-1, 1)), box):
                warn(
                    f"Nearly all of the new {name!r} lies far outside its fitted range, "
                    f"{box[0][0]:.4g} to {box[1][0]:.4g}. {_ADVICE}"
                )

    def _check_sites(self, sites: Matrix, box: Box) -> None:
        schema = self.schema
        label = repr(schema.geometry or (schema.east, schema.north))
        if _far(sites, box):
            warn(
                f"Nearly all of the new sites in {label} lie far outside the fitted ones, where "
                f"the model knows nothing of how the coefficients vary. {_ADVICE}"
            )
            return
        # A larger unit can leave the sites near the fitted ones, in a heap by the origin.
        for cause, factor in _SHRUNK.items() if len(sites) > 2 else ():
            if _width(box_of(sites)) < 0.1 * _width(box) and _fills(
                self._times(sites, factor), box
            ):
                warn(
                    f"The new sites in {label} cover a speck by the origin, and would cover the "
                    f"fitted region if {factor:.4g} times as large: {cause}? {_ADVICE}"
                )
                return

    def _times(self, sites: Matrix, factor: float) -> Matrix:
        """Return the sites with their coordinates multiplied, or NaN if that leaves the globe."""
        if not self.schema.geographic:
            return factor * sites
        east = factor * np.degrees(np.arctan2(sites[:, 1], sites[:, 0]))
        north = factor * np.degrees(np.arctan2(sites[:, 2], np.hypot(*sites[:, :2].T)))
        on_globe = np.abs(north).max() < 90.001 and np.abs(east).max() < 360.001
        return on_sphere(east, north) if on_globe else sites * np.nan


def _sample(points: Array) -> Matrix:
    rows = np.unique(np.linspace(0, len(points) - 1, min(len(points), SAMPLE)).astype(np.intp))
    points = points[rows].astype(float)
    return np.asarray(points[np.isfinite(points).all(axis=1)])


def _width(box: Box) -> float:
    return float(np.linalg.norm(np.subtract(*box)))


def _outside(points: Matrix, box: Box) -> Array:
    return np.asarray(np.linalg.norm(points - np.clip(points, *box), axis=1))


def _far(points: Matrix, box: Box) -> bool:
    far = _outside(points, box) > _FAR * _width(box)
    return bool(len(points) and far.mean() >= _NEARLY_ALL)


def _fills(points: Matrix, box: Box) -> bool:
    inside = _outside(points, box).max() < 0.05 * _width(box)
    return bool(inside and _width(box_of(points)) > 0.5 * _width(box))
