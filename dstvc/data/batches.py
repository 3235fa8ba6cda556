"""Tasks that each read a run of a cube's tiles in turn, so that a huge cube has a small graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import distributed
import numpy as np
import xarray as xr
from dask.blockwise import Blockwise

from dstvc.data.blocks import BlockReader
from dstvc.data.chunks import Chunks


@dataclass(frozen=True)
class Batches:
    """The lazy `arrays` that the `reader` takes, and the `chunks` that are their tiles."""

    reader: BlockReader
    arrays: Sequence[xr.Variable]
    chunks: Chunks

    @property
    def shape(self) -> list[int]:
        return [len(sizes) for sizes in self.chunks.values()]

    @property
    def separable(self) -> bool:
        """Whether each tile comes from chunks of its own in a store, and needs no other task."""
        lazy = [array.data for array in self.arrays if array.chunks is not None]
        layers = [layer for one in lazy for layer in one.__dask_graph__().layers.values()]
        direct = all(isinstance(layer, Blockwise) or len(layer) == 1 for layer in layers)
        uncut = max((one.npartitions for one in lazy), default=0) >= np.prod(self.shape)
        return bool(direct and uncut and not distributed.futures_of(lazy))

    def summarise(
        self,
        function: Callable[..., Any],
        merge: Callable[[list[Any]], Any],
        tiles: range,
        shared: Any,
    ) -> Any:
        """Return `function(tile, shared)` of some tiles, merged in their order."""
        edges = {dim: np.cumsum([0, *sizes]) for dim, sizes in self.chunks.items()}
        results: list[Any] = []
        for number in tiles:
            place = zip(edges, np.unravel_index(number, self.shape), strict=True)
            where = {dim: slice(*edges[dim][i : i + 2]) for dim, i in place}
            parts = [array.isel(where, missing_dims="ignore").data for array in self.arrays]
            blocks = dask.compute(*parts, scheduler="synchronous")
            results = [merge([*results, self.reader.summarise(function, shared, *blocks)])]
        return results[0]
