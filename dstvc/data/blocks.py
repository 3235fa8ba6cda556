"""Inside a task: from the blocks of a cube's variables to a tile."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, TypeAlias

import numpy as np

from dstvc.arrays import Array
from dstvc.data.bounds import Watch
from dstvc.data.schema import Schema
from dstvc.data.tile import Tile
from dstvc.data.validity import Range, within

Dims: TypeAlias = tuple[Hashable, ...]


@dataclass(frozen=True)
class BlockReader:
    """Reads blocks in the order east, north, each time axis's positions, and then `names`.

    `dims` holds the dims of each block. If `listed`, the cells are no grid, and become rows.
    Values outside their `valid` range become missing.
    """

    schema: Schema
    names: list[str]
    dims: list[Dims]
    space: Dims
    time: Dims
    listed: bool
    valid: dict[str, Range]
    watch: Watch

    def summarise(self, function: Callable[..., Any], shared: Any, *blocks: Array) -> Any:
        """Return `function(tile, shared)`."""
        return function(self.tile(blocks)[0], shared)

    def evaluate(self, function: Callable[..., Array], shared: Any, *blocks: Array) -> Array:
        """Return `function(tile, shared)` over its layers, the space dims and the time dims."""
        tile, shape = self.tile(blocks)
        values = function(tile, shared)
        return values.reshape(len(values), *shape)

    def tile(self, blocks: Sequence[Array]) -> tuple[Tile, tuple[int, ...]]:
        aligned = [self._aligned(b, dims) for b, dims in zip(blocks, self.dims, strict=True)]
        shape = np.broadcast_shapes(*(block.shape for block in aligned))
        first = 2 + len(self.schema.axes)
        places, clocks, variables = aligned[:2], aligned[2:first], aligned[first:]
        east, north = (self._flat(block, shape, all_sites=True).ravel() for block in places)
        times = np.empty((prod(shape if self.listed else shape[len(self.space) :]), len(clocks)))
        for q, block in enumerate(clocks):
            times[:, q] = self._flat(block, shape, all_times=True).ravel()
        raw = {n: self._flat(b, shape) for n, b in zip(self.names, variables, strict=True)}
        invalid = {}
        for name, valid in self.valid.items():
            raw[name], invalid[name] = within(raw[name], valid)
        tile = Tile.read(self.schema, (east, north), times, raw, listed=self.listed)
        self.watch.check(tile)
        return replace(tile, invalid=invalid), shape

    def _aligned(self, block: Array, dims: Dims) -> Array:
        """Return the block over the space and then the time dims, of length 1 where it has none."""
        if np.ma.isMaskedArray(block):
            block = np.ma.filled(block.astype(float if block.dtype.kind in "iufb" else "O"), np.nan)
        order = self.space + self.time
        block = np.asarray(block).transpose([dims.index(dim) for dim in order if dim in dims])
        return np.expand_dims(block, [i for i, dim in enumerate(order) if dim not in dims])

    def _flat(
        self, block: Array, shape: tuple[int, ...], all_sites: bool = False, all_times: bool = False
    ) -> Array:
        """Return rows, or else sites × times, broadcast over a side if asked or if partly there."""
        if self.listed:
            return np.broadcast_to(block, shape).ravel()
        split = len(self.space)
        sites, times = block.shape[:split], block.shape[split:]
        if all_sites or prod(sites) != 1:
            sites = shape[:split]
        if all_times or prod(times) != 1:
            times = shape[split:]
        return np.broadcast_to(block, sites + times).reshape(prod(sites), prod(times))
