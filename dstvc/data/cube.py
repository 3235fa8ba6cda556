"""An xarray Dataset as a panel."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr

from dstvc.arrays import Array, Mask
from dstvc.data.chunks import Chunks, plan_tiles
from dstvc.data.clock import Axis
from dstvc.data.schema import Schema, require
from dstvc.data.tile import Tile
from dstvc.errors import InputError

TILE_BYTES = 2**26
_TILE_CELLS = 2**23
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}

Dims = tuple[Hashable, ...]


class CubeSource:
    def __init__(self, data: xr.Dataset) -> None:
        self.data = data

    def names(self) -> list[Any]:
        return list(self.data.variables)

    def attrs(self, name: str) -> Mapping[Any, Any]:
        return self.data[name].attrs

    def sample(self, name: str) -> Any:
        variable = self.data.variables[name]
        if not isinstance(variable.dtype, np.dtype):
            return _pandas_array(self.data, name)
        if variable.dtype.kind in "iufbMmc":
            return np.empty(0, variable.dtype)
        return variable[
            (slice(0, 1000),) * min(variable.ndim, 2) + (slice(0, 1),) * (variable.ndim - 2)
        ].values.ravel()


@dataclass(frozen=True)
class _Reader:
    """Makes a tile of blocks: east, north, each time axis's positions, and then the variables."""

    schema: Schema
    names: list[str]
    dims: list[Dims]
    space: Dims
    time: Dims
    listed: bool

    def tile(self, blocks: Sequence[Array]) -> tuple[Tile, tuple[int, ...]]:
        """Return the tile, and its shape over the space and then the time dims."""
        order, split = self.space + self.time, len(self.space)
        full = []
        for block, dims in zip(blocks, self.dims, strict=True):
            block = np.ma.filled(block, np.nan) if np.ma.isMaskedArray(block) else np.asarray(block)
            block = block.transpose([dims.index(dim) for dim in order if dim in dims])
            full.append(
                block[tuple(slice(None) if d in dims else None for d in order)] if order else block
            )
        shape = np.broadcast_shapes(*(block.shape for block in full))

        def flat(block: Array, keep: tuple[bool, bool]) -> Array:
            """Return sites × times, broadcast over a side only if asked or if partly there."""
            sides = zip(
                (block.shape[:split], block.shape[split:]),
                (shape[:split], shape[split:]),
                keep,
                strict=True,
            )
            a, b = (whole if wanted or prod(own) != 1 else own for own, whole, wanted in sides)
            block = np.broadcast_to(block, a + b).reshape(prod(a), prod(b))
            return block.ravel() if self.listed else block

        rows, count = self.listed, len(self.schema.axes)
        east, north = (flat(block, (True, rows)).ravel() for block in full[:2])
        times = np.empty((prod(shape if rows else shape[split:]), count))
        for q, block in enumerate(full[2 : 2 + count]):
            times[:, q] = flat(block, (rows, True)).ravel()
        raw = {n: flat(b, (rows, rows)) for n, b in zip(self.names, full[2 + count :], strict=True)}
        return Tile.read(self.schema, (east, north), times, raw, listed=rows), shape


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
        for kind, needed in ("coordinate", places + clocks), ("variable", names):
            for name in needed:
                require(CubeSource(data), kind, name)
        self.data, self.schema, self.names = data, schema, list(names)
        nowhere = xr.Variable((), 0.0)
        self._arrays = [_unpacked(data, name) for name in places] or [nowhere, nowhere]
        self._arrays += [
            _positions(data, axis) if q in axes else nowhere for q, axis in enumerate(schema.axes)
        ]
        self._arrays += [_unpacked(data, name) for name in names]
        used = dict.fromkeys(dim for array in self._arrays for dim in array.dims)
        preferred = data[schema.y].dims if schema.y in data.variables else order
        self.dims: Dims = tuple(dim for dim in dict.fromkeys([*preferred, *used]) if dim in used)
        self.space = tuple(d for d in self.dims if any(d in data[name].dims for name in places))
        self.time = tuple(dim for dim in self.dims if dim not in self.space)
        self._timed = {dim for name in clocks for dim in data[name].dims}
        # Where a time varies from site to site, the cells are no grid.
        self.listed = bool(self._timed.intersection(self.space))

    def check_dimensions(self) -> None:
        """Refuse dimensions that would be misread in a fit."""
        data, schema = self.data, self.schema
        for name in [schema.east, schema.north, *(axis.coord for axis in schema.axes), *self.names]:
            for dim in data[name].dims:
                if dim not in data[schema.y].dims and data.sizes[dim] > 1:
                    raise InputError(
                        f"{name!r} has the dimension {dim!r}, which {schema.y!r} lacks. Its "
                        f"dimensions are {data[schema.y].dims}: rename {dim!r} to one of them and "
                        "align the two, or select one position along it."
                    )
        for dim in self.time:
            if dim not in self._timed and data.sizes[dim] > 1:
                raise InputError(
                    f"{schema.y!r} has the dimension {dim!r}, of length {data.sizes[dim]}, which "
                    "belongs to neither space nor time. Name it in time=, or select one position. "
                    "For repeats, such as ensemble members, pass a table with a row for each: "
                    "data.to_dask_dataframe()."
                )
        if not all(data.sizes[dim] for dim in self.dims):
            raise InputError(
                f"{schema.y!r} has no observed cell: its shape is {data[schema.y].shape}."
            )

    def tasks(self, function: Callable[..., Any], shared: Any) -> list[Any]:
        """Return a delayed `function(tile, shared)` for each tile, fused with its reads."""
        chunks = self._chunks(_TILE_CELLS)
        blocks = self._blockwise(
            partial(_summarise, function), shared, chunks, object,
            adjust_chunks=dict.fromkeys(chunks, 1),
        )  # fmt: skip
        return list(blocks.to_delayed().ravel())

    def field(
        self, function: Callable[..., Array], shared: Any, layers: int = 1, room: int = 1
    ) -> Any:
        """Return `function(tile, shared)`, which gives `layers` values at each cell, lazily.

        The Dask array is over the layers and then `dims`. Its chunks leave `room` for so many layers.
        """
        chunks = self._chunks(_TILE_CELLS // 4 // max(layers, room))
        layer = f"layer-{uuid4().hex}"
        array = self._blockwise(
            partial(_evaluate, function), shared, chunks, float, new_axes={layer: layers}
        )
        order = self.space + self.time
        return array.transpose([0, *(1 + order.index(dim) for dim in self.dims)])

    def coordinates(self) -> xr.Dataset:
        """Return the coordinates of the cells, free of the input's packing and chunking."""
        schema = self.schema
        named = {schema.east, schema.north, *(axis.coord for axis in schema.axes)}
        data = self.data.set_coords([name for name in named if name in self.data.variables])
        foreign = [n for n, c in data.coords.items() if not set(c.dims) <= set(self.dims)]
        coords = data.coords.to_dataset().drop_vars(foreign).drop_encoding().copy()
        for coordinate in coords.variables.values():
            coordinate.attrs.pop("bounds", None)
        return coords

    def sites_seen(self, by_tile: list[Mask]) -> xr.Variable:
        """Return which sites have data, given that for each tile in the order of `tasks`."""
        chunks = self._chunks(_TILE_CELLS)
        seen = np.zeros([self.data.sizes[dim] for dim in self.space], bool)
        edges = [np.cumsum([0, *chunks[dim]]) for dim in self.space]
        blocks = np.ndindex(*(len(chunks[dim]) for dim in self.space + self.time))
        for block, mask in zip(blocks, by_tile, strict=True):
            where = (*(slice(e[i], e[i + 1]) for e, i in zip(edges, block, strict=False)), ...)
            seen[where] |= mask.reshape(seen[where].shape)
        return xr.Variable(self.space, seen)

    def lazy_pieces(self) -> dict[str, Any]:
        """Return each Dask-backed variable, under a description that says where it is stored."""
        found = {}
        for name in self.names:
            if self.data[name].chunks is not None:
                found[f"{name!r}{self.origin(name)}"] = self.data[name].data
        return found

    def origin(self, name: str) -> str:
        source = self.data[name].encoding.get("source") or self.data.encoding.get("source")
        return f" in {source}" if source else ""

    def _chunks(self, most: int) -> Chunks:
        variables = self._arrays[2 + len(self.schema.axes) :]
        chunked = [array for array in variables if array.chunks is not None]
        chunked.sort(key=lambda array: -array.ndim)
        given = {
            dim: next(
                (a.chunksizes[dim] for a in chunked if dim in a.dims), (self.data.sizes[dim],)
            )
            for dim in self.space + self.time
        }
        width = sum(max(a.dtype.itemsize, 4) for a in variables if a.ndim == len(self.dims))
        target = min(most, TILE_BYTES // max(width, 1)) // (8 if self.listed else 1)
        return plan_tiles(given, self.space, target, cut_above=target * (3 if chunked else 1))

    def _blockwise(
        self, function: Callable[..., Any], shared: Any, chunks: Chunks, dtype: type, **options: Any
    ) -> Any:
        reader = _Reader(
            self.schema,
            self.names,
            [a.dims for a in self._arrays],
            self.space,
            self.time,
            self.listed,
        )
        arguments = []
        for array in self._arrays:
            wanted = tuple(chunks[dim] for dim in array.dims)
            if array.chunks is None:
                lazy = array.chunk(
                    dict(zip(array.dims, wanted, strict=True)), name=uuid4().hex
                ).data
            else:
                lazy = array.data.rechunk(wanted, method="tasks")
            arguments += [lazy, array.dims]
        out = (*options.get("new_axes", ()), *self.space, *self.time)
        return da.blockwise(
            partial(function, reader), out, shared, None, *arguments,
            name=f"tile-{uuid4().hex}", align_arrays=False, meta=np.empty((0,) * len(out), dtype),
            **options,
        )  # fmt: skip


def _summarise(function: Callable[..., Any], reader: _Reader, shared: Any, *blocks: Array) -> Any:
    return function(reader.tile(blocks)[0], shared)


def _evaluate(function: Callable[..., Array], reader: _Reader, shared: Any, *blocks: Array) -> Any:
    tile, shape = reader.tile(blocks)
    values = function(tile, shared)
    return values.reshape(len(values), *shape)


def _pandas_array(data: xr.Dataset, name: str) -> Any:
    """Return a variable of one of pandas' own types, which Dask cannot hold."""
    variable = data.variables[name]
    return (
        xr.Variable("cell", variable.data).to_index()
        if variable.ndim == 1
        else variable.values.ravel()
    )


def _unpacked(data: xr.Dataset, name: str) -> xr.Variable:
    """Return a variable that Dask can hold, with CF packing and fill values applied."""
    variable = data.variables[name].to_base_variable()
    if not isinstance(variable.dtype, np.dtype):
        values = np.asarray(_pandas_array(data, name).astype(object))
        return xr.Variable(variable.dims, values.reshape(variable.shape))
    if _PACKING & variable.attrs.keys() and variable.dtype.kind in "iuf":
        alone = xr.Dataset({"packed": variable.copy(deep=False)})
        decoded = xr.decode_cf(
            alone, decode_times=False, decode_timedelta=False, decode_coords=False
        )
        return decoded.variables["packed"]
    return variable


def _positions(data: xr.Dataset, axis: Axis) -> xr.Variable:
    variable = data.variables[axis.coord]
    if not isinstance(variable.dtype, np.dtype):
        values = axis.positions(_pandas_array(data, axis.coord))
        return xr.Variable(variable.dims, values.reshape(variable.shape))
    variable = _unpacked(data, axis.coord)
    if variable.chunks is None:
        return xr.Variable(variable.dims, _block_positions(axis, variable.values))
    lazy = variable.data.map_blocks(
        partial(_block_positions, axis), meta=np.empty((0,) * variable.ndim)
    )
    return xr.Variable(variable.dims, lazy)


def _block_positions(axis: Axis, block: Array) -> Array:
    return axis.positions(np.ravel(block)).reshape(np.shape(block))
