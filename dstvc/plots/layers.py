"""Values at sites, drawn as polygons, as a grid's cells or as dots."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.path import Path

from dstvc.arrays import Array, Matrix
from dstvc.bases.geometry import on_sphere
from dstvc.plots.canvas import ticks_that_fit
from dstvc.plots.projection import Projection, is_projected, projection_for
from dstvc.plots.sites import Sites
from dstvc.results.lattice import edges, lattice_of

_NO_DATA = "0.6"
_EDGE = "0.35"
_WIDEST, _POLE = 30, 90 - 1e-6  # degrees
_MOST_STRETCH = 5.0  # a map that is longer than this is not drawn to scale


def draw(ax: Any, sites: Sites, fitted: xr.Dataset | None, values: Array, **style: Any) -> Any:
    """Draw the values that are not missing, and return the artist.

    `fitted` holds the coordinates of the fit's cube, for their grid mapping.
    """
    projection = projection_for(ax, sites.schema, fitted)
    x, y, values = sites.x, sites.north, values.reshape(sites.east.shape)
    style |= projection.style
    if sites.shapes is None and x.ndim == 1 and (grid := lattice_of(x, y)) is not None:
        cells = np.full((len(grid.north), len(grid.east)), np.nan)
        cells[grid.row, grid.column] = values
        (x, y), values = np.meshgrid(grid.east, grid.north), cells
    if sites.shapes is not None:
        artist = _polygons(ax, sites, values, projection, style)
    elif x.ndim == 2:
        artist = _cells(ax, sites, (x, y, values), projection, style)
        ax.set_facecolor(_NO_DATA)
    else:
        artist = _dots(ax, *projection.convert(x, y), values, style)
    if not is_projected(ax):
        if 1 / _MOST_STRETCH <= sites.shape <= _MOST_STRETCH:
            ax.set_aspect(1 / sites.squeeze)
        ticks_that_fit(ax, len(f"{np.abs(x).max():.0f}"))
    return artist


def _dots(ax: Any, x: Array, y: Array, values: Array, style: dict[str, Any]) -> Any:
    box, known = ax.get_position().size * ax.figure.bbox.size, np.isfinite(values)
    room = min(box) ** 2 * (72 / ax.figure.dpi) ** 2
    size = float(np.clip(0.25 * room / len(x), 1, 160))
    artist = ax.scatter(
        x[known], y[known], size, values[known], edgecolors=_EDGE,
        linewidths=0.4 * (size > 20), rasterized=len(x) > 5000, **style,
    )  # fmt: skip
    ax.margins(0.1 if size > 60 else 0.04)
    return artist


def _cells(
    ax: Any, sites: Sites, grid: tuple[Array, ...], projection: Projection, style: dict[str, Any]
) -> Any:
    x, y, values = grid
    straight = 0
    for side in 0, 1:
        for coordinate in x, y:
            # A grid's rows and columns may come in any order.
            if not np.ptp(coordinate, axis=1 - side).any():
                order = np.argsort(coordinate.take(0, 1 - side))
                x, y, values = (a.take(order, side) for a in (x, y, values))
                straight += 1
                break
    geographic = sites.schema.geographic
    if not geographic:
        east, north = _corners(x), _corners(y)
    elif straight == 2:
        east, north = _corners(x), np.clip(_corners(y), -90, 90)
    else:
        # Midpoints of longitudes would go astray at the date line and near a pole.
        points = np.stack([_corners(a) for a in np.moveaxis(on_sphere(x, y), -1, 0)], -1)
        east, north = _degrees(points)
        east = _near(east, (x.min() + x.max()) / 2)
    converted = projection.convert(east, north)
    in_degrees = geographic or "transform" in style
    if not in_degrees or (straight == 2 and converted[0] is east):
        return ax.pcolormesh(*converted, values, rasterized=True, **style)
    return _bent_cells(ax, *converted, values, style)


def _bent_cells(ax: Any, east: Matrix, north: Matrix, values: Matrix, style: dict[str, Any]) -> Any:
    """Draw a curvilinear grid from its corners in degrees.

    A cell on the seam of the longitudes or at a pole is no quadrangle there, and is drawn apart.
    """
    around = [np.stack([a[:-1, :-1], a[:-1, 1:], a[1:, 1:], a[1:, :-1]], -1) for a in (east, north)]
    torn = (np.ptp(around[0], axis=-1) > _WIDEST) | (np.abs(around[1]).max(axis=-1) > _POLE)
    mesh = ax.pcolormesh(east, north, np.where(torn, np.nan, values), rasterized=True, **style)
    if (torn := torn & np.isfinite(values)).any():
        outlines = [
            _outline(on_sphere(*one)) for one in zip(*(a[torn] for a in around), strict=True)
        ]
        # Plain axes show a cell on each side of the seam that it crosses.
        turns = [0] if is_projected(ax) else [-360, 0, 360, 720]
        cells = PolyCollection(
            [outline + np.array([turn, 0]) for turn in turns for outline in outlines],
            array=np.tile(values[torn], len(turns)), antialiased=False, linewidths=0,
            rasterized=True, **style | {"norm": mesh.norm},
        )  # fmt: skip
        ax.add_collection(cells, autolim=False)
    return mesh


def _outline(corners: Matrix) -> Matrix:
    """Return a cell's edge in unbroken longitudes and latitudes, by way of a pole that it holds."""
    steps = np.linspace(0, 4, 33)
    ring = np.column_stack([np.interp(steps, range(4), one, period=4) for one in corners.T])
    east, north = _degrees(ring)
    if (at_pole := np.abs(north) > _POLE).any():
        order = np.roll(np.arange(32), -at_pole.argmax())
        east, north = (one[order[~at_pole[order]]] for one in (east, north))
    edge = np.column_stack([np.unwrap(east, period=360), north])
    if len(edge) and (at_pole.any() or abs(edge[-1, 0] - edge[0, 0]) > 180):
        pole = 90 * np.sign(north.mean())
        edge = np.vstack([edge, [edge[-1, 0], pole], [edge[0, 0], pole]])
    return edge


def _degrees(points: Array) -> tuple[Array, Array]:
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _polygons(
    ax: Any, sites: Sites, values: Array, projection: Projection, style: dict[str, Any]
) -> Any:
    import shapely  # type: ignore[import-untyped, unused-ignore]

    paths, known = [], np.isfinite(values)
    # Holes then wind against their shells, which is how a path tells them.
    for shape, centre in zip(shapely.normalize(sites.shapes)[known], sites.x[known], strict=True):
        rings = []
        for ring in shapely.get_rings(shapely.get_parts(shape)):
            x, y = shapely.get_coordinates(ring).T
            if sites.schema.geographic:
                middle = (x.min() + x.max()) / 2
                x = x + _near(middle, centre) - middle
            elif "transform" in style:
                x, y = projection.convert(x, y)
                x = np.unwrap(x, period=360)
            rings.append(Path(np.column_stack([x, y]), closed=True))
        paths.append(Path.make_compound_path(*rings))
    width = 0.4 if len(values) <= 500 else 0.1 if len(values) <= 5000 else 0
    artist = PathCollection(paths, array=values[known], edgecolors=_EDGE, linewidths=width, **style)
    ax.add_collection(artist, autolim=False)
    if paths:
        corners = np.concatenate([path.vertices for path in paths])
        corners = (artist.get_transform() - ax.transData).transform(corners)
        ax.update_datalim(corners[np.isfinite(corners).all(axis=1)])
        ax.margins(0.02)
        ax.autoscale_view()
    return artist


def _near(longitude: Array, centre: Array | float) -> Array:
    """Return the spelling of each longitude that is within 180° of the centre."""
    return np.asarray((longitude - centre + 180) % 360 - 180 + centre)


def _corners(centres: Matrix) -> Matrix:
    return np.apply_along_axis(edges, 1, np.apply_along_axis(edges, 0, centres))
