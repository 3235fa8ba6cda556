"""Small grids of numbers that are cut from tiles, and joined where they share sites or times."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Index
from dstvc.data.tile import Tile


def cut(tile: Tile, sites: Index, times: Index) -> Tile:
    """Return a grid at some of its sites and times, with each variable at every cell."""
    values, flat = {}, sites[:, None] * len(tile.times) + times
    for name, array in tile.values.items():
        array = np.broadcast_to(array, tile.shape)
        values[name] = array.take(flat) if array.flags.c_contiguous else array[np.ix_(sites, times)]
    return Tile(tile.sites[sites], tile.times[times], None, values, {})


def joined(grids: list[Tile], axis: int) -> list[Tile]:
    """Return the grids joined along the sites (0) or the times (1), where the others are alike."""
    alike: dict[bytes, list[Tile]] = {}
    for grid in grids:
        alike.setdefault((grid.sites if axis else grid.times).tobytes(), []).append(grid)
    return [parts[0] if len(parts) == 1 else _join(parts, axis) for parts in alike.values()]


def _join(parts: list[Tile], axis: int) -> Tile:
    first = parts[0]
    values = {n: np.concatenate([part.values[n] for part in parts], axis) for n in first.values}
    if axis:
        return replace(first, times=np.vstack([part.times for part in parts]), values=values)
    return replace(first, sites=np.vstack([part.sites for part in parts]), values=values)
