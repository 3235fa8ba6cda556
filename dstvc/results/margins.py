"""A cube's sites alone, or its times alone."""

from functools import partial
from typing import Any

import dask.array as da

from dstvc.arrays import Array
from dstvc.data.cube import Cube
from dstvc.data.tile import Tile
from dstvc.model.layout import SPACE


def margin_of(cube: Cube, *, spatial: bool) -> Cube:
    axes = [SPACE] if spatial else range(len(cube.schema.axes))
    return Cube(cube.data, cube.schema, (), axes, cube.dims)


def points_of(cube: Cube, *, spatial: bool) -> Any:
    """Return the sites or the times as tiles hold them, lazily, in the order of their cells."""
    width = 2 + cube.schema.geographic if spatial else len(cube.schema.axes)
    if not width:
        return da.zeros((1, 0))
    values = margin_of(cube, spatial=spatial).field(partial(_points, spatial), None, width)
    return values.reshape(width, -1).T


def _points(spatial: bool, tile: Tile, _: None) -> Array:
    return (tile.sites if spatial else tile.times).T
