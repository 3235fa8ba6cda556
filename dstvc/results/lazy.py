"""Dask arrays over a cube, of which a selection evaluates only its own cells.

A chunk starts as a `Block`, which has evaluated nothing, and a field is an index into a view of it.
Dask fuses that index with the next one, so a block is asked for just the cells that are wanted.

It fuses no list and no third index. A subclass could catch those, but xarray refuses to compute a
subclass of Dask's array beside plain ones, and one of its Variable reorders a comparison's dims.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod
from numbers import Integral
from threading import Lock
from typing import Any, TypeAlias
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.array.chunk import getitem

from dstvc.arrays import Array, Mask
from dstvc.data.blocks import BlockReader, Dims
from dstvc.data.cube import Cube
from dstvc.plan import plan
from dstvc.results.model import Model
from dstvc.runtime.sharing import share, share_array

_PIECES, _LEAST_PIECE = 4, 2**18

Layer: TypeAlias = Callable[["Piece"], Array]


def lazy_fields(
    cube: Cube,
    shared: Any,
    layers: Sequence[Layer],
    *,
    room: int,
    leading: Sequence[tuple[int, int]] = (),
    seen: Mask | None = None,
) -> list[Any]:
    """Return an array for each layer, over the leading dims and then the cube's.

    `leading` has the length and the chunk size of each such dim, and `room` counts the values that
    are evaluated for a cell. Sites that are not `seen` are missing.
    """
    reader, chunks, inputs = cube.blocks(plan().chunk_numbers // room)
    arguments: list[Any] = []
    for axis, (length, chunk) in enumerate(leading):
        arguments += [da.arange(length, chunks=chunk), (axis,)]
    axes = {dim: len(leading) + i for i, dim in enumerate(cube.dims)}
    for array, dims in zip(inputs, reader.dims, strict=True):
        arguments += [array, tuple(axes[dim] for dim in dims)]
    if seen is not None:
        mask = share_array(seen, tuple(chunks[dim] for dim in cube.space))
        arguments += [mask, tuple(axes[dim] for dim in cube.space)]
    # As a task, this keeps Dask from spelling out every block before it culls the graph.
    recipe = dask.delayed(partial(_Recipe, cube.dims, len(leading)), pure=False)(share(reader))
    out = tuple(range(len(leading) + len(axes)))
    # Dask merges no layers whose annotations differ, so the index is still there to be fused.
    with dask.annotate(dstvc="block"):
        blocks = _blockwise(Block, out, recipe, None, *arguments)
    with dask.annotate(dstvc="view"):
        views = [
            _blockwise(partial(_View, layer, i), out, blocks, out, shared, None)
            for i, layer in enumerate(layers)
        ]
    # Indexing the array itself would spell out a task for every chunk.
    return [_blockwise(getitem, out, view, out, (slice(None),) * len(out), None) for view in views]


def _blockwise(function: Any, out: tuple[int, ...], *arguments: Any, **options: Any) -> Any:
    options |= {"name": f"block-{uuid4().hex}", "meta": np.empty((0,) * len(out))}
    return da.blockwise(function, out, *arguments, align_arrays=False, **options)


@dataclass(frozen=True)
class _Recipe:
    dims: Dims
    leading: int
    reader: BlockReader

    @cached_property
    def axes(self) -> list[list[int]]:
        """Those of each input: the positions on leading dims, the cube's arrays, and any mask."""
        own = [*self.reader.dims, self.reader.space]
        cube = [[self.leading + self.dims.index(dim) for dim in dims] for dims in own]
        return [[axis] for axis in range(self.leading)] + cube


@dataclass
class Piece:
    """Some cells of a block, at which each function is evaluated once for all layers."""

    model: Model
    _recipe: _Recipe
    _inputs: list[Array]
    _values: dict[Any, Array] = field(default_factory=dict)
    _locks: dict[Any, Lock] = field(default_factory=dict)

    @property
    def positions(self) -> list[list[int]]:
        """Those on each leading dim."""
        return [one.tolist() for one in self._inputs[: self._recipe.leading]]

    def of(self, function: Callable[..., Array]) -> Array:
        """Return `function(*positions, tile, model)`, over its first axis and the cube's dims."""
        with self._locks.setdefault(function, Lock()):
            if function not in self._values:
                self._values[function] = self._evaluated(function)
            return self._values[function]

    def _evaluated(self, function: Callable[..., Array]) -> Array:
        reader, inputs = self._recipe.reader, self._inputs[self._recipe.leading :]
        blocks, masks = inputs[: len(reader.dims)], inputs[len(reader.dims) :]
        values = reader.evaluate(partial(function, *self.positions), self.model, *blocks)
        for seen in masks:
            values[:, ~seen] = np.nan
        order = reader.space + reader.time
        return values.transpose(0, *(1 + order.index(dim) for dim in self._recipe.dims))


class Block:
    """One chunk's inputs, and the pieces evaluated so far. It has no model, so it moves cheaply."""

    def __init__(self, recipe: _Recipe, *inputs: Array) -> None:
        self._recipe, self._inputs = recipe, inputs
        self._pieces: dict[tuple[range, ...], Piece] = {}
        sizes: dict[int, int] = {}
        for array, axes in zip(inputs, recipe.axes, strict=False):
            sizes |= zip(axes, np.shape(array), strict=True)
        self._shape = [sizes[axis] for axis in sorted(sizes)]

    def evaluate(self, layer: Layer, number: int, model: Model, index: Sequence[Any]) -> Array:
        spans, rest = _spanned(index, self._shape)
        values = np.empty([len(span) for span in spans])
        parts = self._parts(spans) if values.size else []
        # Threads that want other layers of these cells start elsewhere, and so share the work.
        for turn in range(number, number + len(parts)):
            where, part = parts[turn % len(parts)]
            piece = self._pieces.setdefault(part, self._piece(part, model))
            values[where] = layer(piece).reshape(values[where].shape)
        return np.asarray(values[rest])

    def __sizeof__(self) -> int:
        return sum(np.asarray(one).nbytes for one in self._inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (self._recipe, *self._inputs)

    def _parts(self, spans: tuple[range, ...]) -> list[tuple[Any, tuple[range, ...]]]:
        """Return where each of a few runs of the sites lies, and its own spans."""
        recipe = self._recipe
        sites = [recipe.leading + recipe.dims.index(dim) for dim in recipe.reader.space]
        if not sites:
            return [(..., spans)]
        axis = max(sites, key=lambda axis: len(spans[axis]))
        count = min(max(prod(map(len, spans)) // _LEAST_PIECE, 1), _PIECES)
        step = -(-len(spans[axis]) // count)
        cuts = [slice(start, start + step) for start in range(0, len(spans[axis]), step)]
        return [
            ((*[slice(None)] * axis, cut), (*spans[:axis], spans[axis][cut], *spans[axis + 1 :]))
            for cut in cuts
        ]

    def _piece(self, spans: tuple[range, ...], model: Model) -> Piece:
        cuts: Any = [slice(span.start, span.stop, span.step) for span in spans]
        inputs = [
            np.asanyarray(array)[tuple([cuts[axis] for axis in axes] or [...])]
            for array, axes in zip(self._inputs, self._recipe.axes, strict=False)
        ]
        return Piece(model, self._recipe, inputs)


@dataclass(frozen=True)
class _View:
    """One layer of a block. Indexing evaluates it."""

    layer: Layer
    number: int
    block: Block
    model: Model

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        return self.block.evaluate(self.layer, self.number, self.model, index)


def _spanned(index: Sequence[Any], shape: list[int]) -> tuple[tuple[range, ...], tuple[Any, ...]]:
    """Return the positions that an index needs along each axis, and the index into those."""
    spans: list[range] = []
    rest: list[Any] = []
    for item in index:
        if item is not None:
            span = range(shape[len(spans)])
            if isinstance(item, Integral):
                span, item = span[int(item) :][:1], 0
            elif isinstance(item, slice) and (item.step or 1) > 0:
                span, item = span[item], slice(None)
            spans.append(span)
        rest.append(item)
    return (*spans, *map(range, shape[len(spans) :])), tuple(rest)
