"""An xarray Dataset as a panel."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.array.core import normalize_chunks

from dstvc.arrays import Array, Mask
from dstvc.bases.points import NOWHERE
from dstvc.data import variables
from dstvc.data.batches import Batches
from dstvc.data.blocks import BlockReader, Dims
from dstvc.data.bounds import Watch
from dstvc.data.chunks import EVALUATED, SUMMED, Chunks, plan_tiles
from dstvc.data.schema import Schema, require
from dstvc.data.units import check_units
from dstvc.data.validity import valid_range
from dstvc.data.values import declared_levels
from dstvc.errors import InputError, unknown
from dstvc.plan import plan

_WATCHED = 32  # positions along each dim


class CubeSource:
    def __init__(self, data: xr.Dataset) -> None:
        odd = {name: str(name) for name in data.variables if not isinstance(name, str)}
        self.data = data.rename_vars(odd) if odd else data

    def names(self) -> list[Any]:
        return list(self.data.variables)

    def attrs(self, name: str) -> Mapping[Any, Any]:
        return self.data.variables[name].attrs

    def sample(self, name: str) -> Any:
        return variables.sample(self.data.variables[name])

    def levels(self, name: str) -> tuple[str, ...] | None:
        variable = self.data.variables[name]
        return variables.flags(variable, name) or declared_levels(variable.dtype)

    def shapes(self, name: str) -> None:
        return None

    def check_replicates(self, schema: Schema) -> None:
        """Refuse a name that is no dim of the response, nor what is left of one after `isel`."""
        dims = [str(dim) for dim in self.data[schema.y].dims]
        scalars = [name for name, one in self.data.coords.items() if not one.ndim]
        for name in schema.replicates:
            if name not in dims + scalars:
                raise unknown(f"dimension of {schema.y!r} in replicates:", name, dims)

    def absent(self, kind: str, name: str) -> InputError:
        if name in self.data.dims:
            return InputError(
                f"The dimension {name!r} has no coordinate. Give it one with assign_coords, or "
                "name a variable that lies along it."
            )
        return unknown(kind, name, self.names())


class Cube:
    """Some variables of a Dataset, with the coordinates of the given `axes`, cut into tiles.

    Space is axis −1. The coordinates of other axes need not be there.
    """

    def __init__(
        self,
        data: xr.Dataset,
        schema: Schema,
        names: Sequence[str],
        axes: Sequence[int] | None = None,
        order: Dims = (),
    ) -> None:
        axes = range(-1, len(schema.axes)) if axes is None else axes
        places = [schema.east, schema.north] if -1 in axes else []
        clocks = [axis.coord for q, axis in enumerate(schema.axes) if q in axes]
        source = CubeSource(data)
        for kind, needed in ("coordinate", places + clocks), ("variable", names):
            for name in needed:
                require(source, kind, name)
        check_units(source, schema, dict.fromkeys([*places, *clocks, *names]))
        data = source.data
        ranges = {n: valid_range(data.variables[n], n) for n in names if n not in schema.unranged}
        self._valid = {name: valid for name, valid in ranges.items() if valid is not None}
        self._watch = Watch(schema)
        self.data, self.schema, self.names = data, schema, list(names)
        self._coordinates = places + clocks
        nowhere = xr.Variable((), 0.0)
        place = [variables.unpacked(data.variables[name], name) for name in places]
        times = [
            variables.positions(data.variables[axis.coord], axis) if q in axes else nowhere
            for q, axis in enumerate(schema.axes)
        ]
        self._variables = [variables.unpacked(data.variables[name], name) for name in names]
        self._arrays = [*(place or [xr.Variable((), NOWHERE)] * 2), *times, *self._variables]
        used = dict.fromkeys(dim for array in self._arrays for dim in array.dims)
        preferred = data[schema.y].dims if schema.y in data.variables else order
        self.dims: Dims = tuple(dim for dim in dict.fromkeys([*preferred, *used]) if dim in used)
        self.space = tuple(d for d in self.dims if any(d in data[name].dims for name in places))
        self.time = tuple(dim for dim in self.dims if dim not in self.space)
        self._timed = {dim for name in clocks for dim in data[name].dims}
        # Repeats lie on the side of time, where a tile then has each time several times.
        self.repeats = tuple(dim for dim in self.time if str(dim) in schema.replicates)
        # Where a time varies from site to site, the cells are no grid.
        self.listed = bool(self._timed.intersection(self.space))

    def check_dimensions(self) -> None:
        """Refuse dimensions that would be misread in a fit."""
        data, schema = self.data, self.schema
        for name in self._coordinates + self.names:
            for dim in data[name].dims:
                if dim not in data[schema.y].dims and data.sizes[dim] > 1:
                    raise InputError(
                        f"{name!r} has the dimension {dim!r}, which {schema.y!r} lacks. Its "
                        f"dimensions are {data[schema.y].dims}: rename {dim!r} to one of them and "
                        "align the two, or select one position along it."
                    )
        for name in schema.replicates:
            if name in self.space or name in self._timed:
                raise InputError(
                    f"{name!r} is in replicates=, but the coordinates of space or time change "
                    "along it, so it does not repeat a cell. Leave it out of replicates=."
                )
        for dim in self.time:
            if dim not in self._timed and dim not in self.repeats and data.sizes[dim] > 1:
                raise InputError(
                    f"{schema.y!r} has the dimension {dim!r}, of length {data.sizes[dim]}, which "
                    "belongs to neither space nor time. Name it in time=, or select one position. "
                    f"For repeats, such as ensemble members, give replicates={str(dim)!r}."
                )
        if not all(data.sizes[dim] for dim in self.dims):
            raise InputError(
                f"{schema.y!r} has no observed cell: its shape is {data[schema.y].shape}."
            )

    def watch(self) -> None:
        """Warn of values far from the model's: now if they are in memory, or else as tasks run."""
        schema = self.schema
        labels = [schema.east, schema.east, *(axis.coord for axis in schema.axes), *self.names]
        lazy = {n for n, array in zip(labels, self._arrays, strict=True) if variables.lazy(array)}
        read = {*self._coordinates, *self.names}
        self._watch = Watch(schema, read & lazy)
        few = {dim: slice(None, None, 1 + self.data.sizes[dim] // _WATCHED) for dim in self.dims}
        samples = (array.isel(few, missing_dims="ignore") for array in self._arrays)
        blocks = [
            np.full((1,) * sample.ndim, np.nan) if name in lazy else sample.values
            for name, sample in zip(labels, samples, strict=True)
        ]
        if all(self.data.sizes[dim] for dim in self.dims):
            replace(self._reader(), watch=Watch(schema, read - lazy)).tile(blocks)

    def site_rows(self, _: pd.Index) -> tuple[pd.DataFrame, tuple[Any, Any]]:
        """Return the labels that each site has, and its east and north, in the order of `dims`."""
        shape = [self.data.sizes[dim] for dim in self.space]
        grid = xr.DataArray(np.empty(shape, bool), dims=self.space)

        def spread(variable: xr.Variable) -> Array:
            array = xr.DataArray(variable.values, dims=variable.dims).broadcast_like(grid)
            return np.ravel(array.transpose(*self.space).values)

        east, north = map(spread, self._arrays[:2])
        labels = {
            name: spread(one)
            for name, one in self.data.variables.items()
            if one.dims and set(one.dims) <= set(self.space) and one.dtype.kind != "f"
        }
        index = labels.get(self.space[0]) if len(self.space) == 1 else None
        return pd.DataFrame(labels, range(len(east)) if index is None else index), (east, north)

    def tasks(self, function: Callable[..., Any], shared: Any, *, now: bool = False) -> list[Any]:
        """Return a delayed `function(tile, shared)` for each tile, fused with its reads.

        Tasks that run `now`, before the user can change a value, need no copy of the cube.
        """
        chunks = self._chunks(plan().tile_cells)
        task = partial(self._reader().summarise, function)
        one_each = {str(dim): 1 for dim in chunks}
        wrapped = variables.viewed if now else variables.chunked
        arrays = [wrapped(one, chunks) for one in self._arrays]
        blocks = self._blockwise(task, shared, arrays, object, adjust_chunks=one_each)
        return list(blocks.to_delayed().ravel())

    def batches(self) -> Batches:
        """Return the tiles of `tasks`, for tasks that read them by themselves."""
        return Batches(self._reader(), self._arrays, self._chunks(plan().tile_cells))

    def field(
        self, function: Callable[..., Array], shared: Any, layers: int = 1, room: int = 1
    ) -> Any:
        """Return `function(tile, shared)`, which gives `layers` values at each cell, lazily.

        The Dask array is over the layers and then `dims`. Its chunks fit `room` layers.
        """
        chunks = self._chunks(plan().tile_cells // 4 // max(layers, room))
        task, layer = partial(self._reader().evaluate, function), f"layer-{uuid4().hex}"
        arrays = [variables.chunked(one, chunks) for one in self._arrays]
        array = self._blockwise(task, shared, arrays, float, new_axes={layer: layers})
        order = self.space + self.time
        return array.transpose([0, *(1 + order.index(dim) for dim in self.dims)])

    def blocks(self, most: int) -> tuple[BlockReader, Chunks, list[Any]]:
        """Return a reader, chunks of about `most` cells, and the arrays whose blocks it reads.

        Zarr can store the chunks: they are equal, but for a shorter last one.
        """
        chunks = {
            dim: normalize_chunks(max(sizes), (sum(sizes),))[0] if sum(sizes) else sizes
            for dim, sizes in self._chunks(most, EVALUATED).items()
        }
        return self._reader(), chunks, [variables.chunked(one, chunks) for one in self._arrays]

    def coordinates(self) -> xr.Dataset:
        """Return the coordinates of the cells, free of the input's packing and chunking."""
        schema = self.schema
        named = {schema.east, schema.north, *(axis.coord for axis in schema.axes)}
        named |= variables.grid_mappings(self.data, [schema.y, *self.names])
        data = self.data.set_coords([name for name in named if name in self.data.variables])
        foreign = [n for n, c in data.coords.items() if not set(c.dims) <= set(self.dims)]
        coords = data.coords.to_dataset().drop_vars(foreign).drop_encoding().copy()
        for coordinate in coords.variables.values():
            coordinate.attrs.pop("bounds", None)
        return coords

    def sites_seen(self, by_tile: list[Mask]) -> xr.Variable:
        """Return which sites have data, given that for each tile in the order of `tasks`."""
        chunks = self._chunks(plan().tile_cells)
        seen = np.zeros([self.data.sizes[dim] for dim in self.space], bool)
        edges = [np.cumsum([0, *chunks[dim]]) for dim in self.space]
        blocks = np.ndindex(*(len(chunks[dim]) for dim in self.space + self.time))
        for block, mask in zip(blocks, by_tile, strict=True):
            where: Any = (*(slice(e[i], e[i + 1]) for e, i in zip(edges, block, strict=False)), ...)
            seen[where] |= mask.reshape(seen[where].shape)
        return xr.Variable(self.space, seen)

    def lazy_pieces(self) -> dict[str, Any]:
        """Return each Dask-backed variable, under a description that says where it is stored."""
        return {
            f"{name!r}{self.origin(name)}": self.data[name].data
            for name in [*self.names, *self._coordinates]
            if self.data[name].chunks is not None
        }

    def spans(self, tiles: Sequence[int]) -> dict[str, list[tuple[range, ...]]]:
        """Return the positions that some of `tasks` read in each of `lazy_pieces`."""
        chunks, dims = self._chunks(plan().tile_cells), self.space + self.time
        blocks = np.unravel_index(tiles, [len(chunks[dim]) for dim in dims])
        along = {
            dim: [range(sum(chunks[dim][:i]), sum(chunks[dim][: i + 1])) for i in numbers]
            for dim, numbers in zip(dims, blocks, strict=True)
        }
        return {
            f"{name!r}{self.origin(name)}": [
                tuple(along[dim][k] for dim in self.data[name].dims) for k in range(len(tiles))
            ]
            for name in [*self.names, *self._coordinates]
        }

    def origin(self, name: str) -> str:
        """Return words that say where a variable is stored, if xarray knows."""
        variable = self.data.variables[name]
        source = variable.encoding.get("source") or self.data.encoding.get("source")
        if not source:
            return ""
        # After open_mfdataset, the source is only the first of the files.
        joined = variable.size > prod(variable.encoding.get("original_shape", variable.shape))
        return f" in {source}{' or a file opened with it' * joined}"

    def _reader(self) -> BlockReader:
        dims = [array.dims for array in self._arrays]
        return BlockReader(
            self.schema, self.names, dims, self.space, self.time, self.listed, self._valid,
            self._watch,
        )  # fmt: skip

    def _chunks(self, most: int, aspect: int = SUMMED) -> Chunks:
        """Return tiles of at most about `most` cells, from the chunks of the largest variables."""
        chunked = [array for array in self._variables if array.chunks is not None]
        given: dict[Hashable, tuple[int, ...]] = {}
        for dim in self.space + self.time:
            owners = [array for array in chunked if dim in array.dims]
            sizes = max(owners, key=lambda array: array.ndim).chunksizes[dim] if owners else ()
            given[dim] = tuple(size for size in sizes if size) or (self.data.sizes[dim],)
        full = [array for array in self._variables if array.ndim == len(self.dims)]
        width = sum(max(array.dtype.itemsize, 4) for array in full)
        target = max(min(most, plan().tile_bytes // max(width, 1)) // (8 if self.listed else 1), 1)
        cut_above = target * (3 if chunked else 1)
        return plan_tiles(given, self.space, target, cut_above=cut_above, aspect=aspect)

    def _blockwise(
        self, task: Callable[..., Any], shared: Any, arrays: list[Any], dtype: type, **options: Any
    ) -> Any:
        def indices(dims: Dims) -> tuple[str, ...]:
            return tuple(map(str, dims))  # Dask sorts them

        arguments = []
        for array, variable in zip(arrays, self._arrays, strict=True):
            arguments += [array, indices(variable.dims)]
        out = indices((*options.get("new_axes", ()), *self.space, *self.time))
        options |= {"name": f"tile-{uuid4().hex}", "meta": np.empty((0,) * len(out), dtype)}
        return da.blockwise(task, out, shared, None, *arguments, align_arrays=False, **options)
