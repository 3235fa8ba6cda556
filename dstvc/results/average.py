"""Means of the coefficients over regions and periods, with their intervals."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod
from operator import add
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from dstvc.arrays import Array, Matrix
from dstvc.bases.points import distinct
from dstvc.data.cube import Cube
from dstvc.data.panel import Panel
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.results import means
from dstvc.results.grouping import Grouping, checked_weights
from dstvc.results.margins import margin_of, points_of
from dstvc.results.means import CellSums
from dstvc.results.model import Model
from dstvc.results.moments import crossed_moments, groups_at_once, moments
from dstvc.runtime.sharing import share

IN_MEMORY = 2**16  # a result of more means than this is lazy
_BLOCK = 1024  # groups of sites, or of times, in one task
_FAN_IN = 4


@dataclass(frozen=True)
class Tally:
    """How a task reads its tile: the variables that hold weights, and codes below these sizes."""

    weights: list[str]
    sizes: dict[str, int]

    def of(self, tile: Tile, groups: range) -> Tile:
        """Return the tile with a `weight`, and a `group` that counts from the first of `groups`."""
        weight, group = tile.placed().astype(float), np.zeros((), np.int64)
        for name in self.weights:
            weight = weight * checked_weights(tile.values[name])
        for name, size in self.sizes.items():
            weight, group = weight * (tile.values[name] >= 0), group * size + tile.values[name]
        weight = weight * ((groups.start <= group) & (group < groups.stop))
        values = {"weight": weight, "group": np.broadcast_to(group - groups.start, tile.shape)}
        return replace(tile, values=values)


def cube_means(model: Model, cube: Cube, grouping: Grouping) -> Any:
    """Return the estimates and the standard errors, as 2 × covariate × the grouping's dims."""
    arrays = [*grouping.weights, *grouping.codes.values()]
    space, time = set[Hashable](cube.space), set[Hashable](cube.time)
    for side in space, time:
        # A mask's own dim goes with the side that the mask lies on.
        side.update([d for array in arrays if side & set(array.dims) for d in array.dims])
    if cube.listed or space & time:
        values, order = _uncrossed(model, cube, grouping), list(grouping.codes)
    else:
        order = sorted(grouping.codes, key=lambda dim: not space & set(grouping.codes[dim].dims))
        values = _crossed(model, *(_margin(cube, grouping, space, side) for side in (True, False)))
    values = values.reshape(*values.shape[:2], *(grouping.sizes[dim] for dim in order))
    return values.transpose(0, 1, *(2 + order.index(dim) for dim in grouping.codes))


def batches(model: Model, count: int) -> Iterator[range]:
    """Yield runs of groups whose sums over cells fit in memory together."""
    step = groups_at_once(model)
    return (range(start, min(start + step, count)) for start in range(0, count, step))


def batch_means(model: Model, shared: Any, panel: Panel, tally: Tally, groups: range) -> Any:
    """Return the estimates and the standard errors, lazily, as 2 × covariate × these groups."""
    parts = panel.tasks(partial(_cell_sums, tally, groups), shared)
    while len(parts) > 1:
        runs = [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
        parts = [dask.delayed(reduce, pure=False)(add, run) for run in runs]
    found = dask.delayed(_moments, pure=False)(shared, parts[0])
    return da.from_delayed(found, (2, len(model.design.names), len(groups)), float)


def nothing_to_average() -> InputError:
    return InputError(
        "No cell has a label, coordinates and a weight above zero, so there is nothing to average. "
        "Check that weights and by cover sites that had data."
    )


def _cell_sums(tally: Tally, groups: range, tile: Tile, model: Model) -> CellSums:
    return means.cell_sums(model, tally.of(tile, groups), len(groups))


def _moments(model: Model, sums: CellSums) -> Array:
    whole = sums.whole(model)
    return np.stack([moments(model, k, whole) for k in range(len(model.design.names))], 1)


def _uncrossed(model: Model, cube: Cube, grouping: Grouping) -> Any:
    """Return the means under weights or labels that vary over space and time at once."""
    weights = {f"weights {i} to average by": one for i, one in enumerate(grouping.weights)}
    codes = {f"codes {i} to average by": one for i, one in enumerate(grouping.codes.values())}
    tally = Tally(list(weights), dict(zip(codes, grouping.sizes.values(), strict=True)))
    data, shared = cube.coordinates().assign(weights | codes), share(model)
    shape, parts = tuple(grouping.sizes.values()), []
    for groups in batches(model, prod(shape)):
        # Only the cells of these groups are read.
        places = np.unravel_index(groups, shape) if shape else ()
        where = {
            dim: slice(place.min(), place.max() + 1)
            for (dim, code), place in zip(grouping.codes.items(), places, strict=True)
            if code.dims == (dim,) and np.array_equal(code, np.arange(code.size))
        }
        part = Cube(data.isel(where), cube.schema, [*weights, *codes])
        parts.append(batch_means(model, shared, part, tally, groups))
    values = da.concatenate(parts, axis=2)
    if prod(shape) > IN_MEMORY:
        return values
    if np.isnan(values := values.compute()).all():
        raise nothing_to_average()
    return values


def _margin(
    cube: Cube, grouping: Grouping, space: set[Hashable], spatial: bool
) -> tuple[Matrix, csr_array]:
    """Return the distinct sites or times, and each group's weight at each of them."""

    def ours(array: xr.Variable) -> bool:
        return bool(space & set(array.dims)) == spatial

    dims, points = margin_of(cube, spatial=spatial).dims, points_of(cube, spatial=spatial).compute()
    known = ~np.isnan(points).any(axis=1)
    numbers, shape = np.full(len(points), -1), [cube.data.sizes[dim] for dim in dims]
    points, numbers[known] = distinct(points[known])
    weight, place = (xr.Variable(dims, one.reshape(shape)) for one in (known, numbers))
    for factor in filter(ours, grouping.weights):
        weight = weight * xr.Variable(factor.dims, checked_weights(factor.values))
    group, count = xr.Variable((), 0), 1
    for dim, code in grouping.codes.items():
        if ours(code):
            size = grouping.sizes[dim]
            weight, group, count = weight * (code >= 0), group * size + code, count * size
    arrays = xr.broadcast(*map(xr.DataArray, (weight, group, place)))
    used = arrays[0].values > 0
    if not used.any():
        raise nothing_to_average()
    values, rows, columns = (array.values[used] for array in arrays)
    return points, csr_array((values.astype(float), (rows, columns)), (count, len(points)))


def _crossed(model: Model, sites: tuple[Matrix, csr_array], times: tuple[Matrix, csr_array]) -> Any:
    """Return the means as 2 × covariate × groups of sites × groups of times."""
    lazy = sites[1].shape[0] * times[1].shape[0] > IN_MEMORY
    shared = share(model) if lazy else model

    def blocks(function: Any, points: Matrix, weights: csr_array) -> list[tuple[Any, int]]:
        parts = [weights[i : i + _BLOCK] for i in range(0, weights.shape[0], _BLOCK)]
        if not lazy:
            return [(function(model, points, part), part.shape[0]) for part in parts]
        task, points = dask.delayed(function, pure=False), share(points)
        return [(task(shared, points, share(part)), part.shape[0]) for part in parts]

    def block(k: int, a: tuple[Any, int], b: tuple[Any, int]) -> Any:
        if not lazy:
            return crossed_moments(model, k, a[0], b[0])
        found = dask.delayed(crossed_moments, pure=False)(shared, k, a[0], b[0])
        return da.from_delayed(found, (2, a[1], b[1]), float)

    rows, columns = blocks(means.site_sums, *sites), blocks(means.time_sums, *times)
    library = da if lazy else np
    layers = [
        library.block([[block(k, a, b) for b in columns] for a in rows])
        for k in range(len(model.design.names))
    ]
    return library.stack(layers, axis=1)
