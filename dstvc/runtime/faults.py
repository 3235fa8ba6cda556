"""Naming the chunk that a failed pass could not read. Codecs and stores seldom say."""

from concurrent.futures import CancelledError
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import KilledWorker

from dstvc.data.panel import Panel
from dstvc.errors import InputError


def find_unreadable(panel: Panel, error: Exception) -> InputError | None:
    """Return an error that names a chunk which cannot be read, or None if all can be."""
    if isinstance(error, KilledWorker | CancelledError | MemoryError):
        return None
    for label, collection in panel.lazy_pieces().items():
        is_array = isinstance(collection, da.Array)
        # Optimising a table would fuse its partitions, and so change their numbers.
        delayed = collection.to_delayed(optimize_graph=is_array)
        pieces = list(delayed.ravel() if is_array else delayed)
        start, stop = 0, len(pieces)
        if _failure(pieces) is None:
            continue
        while stop - start > 1:
            middle = (start + stop) // 2
            start, stop = (
                (middle, stop) if _failure(pieces[start:middle]) is None else (start, middle)
            )
        if (cause := _failure(pieces[start:stop])) is None:
            return None
        place, span = f"Partition {start}", ""
        if is_array:
            number = tuple(map(int, np.unravel_index(start, collection.numblocks)))
            edges = zip(collection.chunks, number, strict=True)
            ranges = ", ".join(f"{sum(sizes[:i])}:{sum(sizes[: i + 1])}" for sizes, i in edges)
            place, span = f"Chunk {number}", f"It holds the positions [{ranges}]. "
        return InputError(
            f"{place} of {label} cannot be read: {type(cause).__name__}: {cause}. "
            f"{span}Restore or rewrite it. Nothing was fitted."
        )
    return None


def _failure(pieces: list[Any]) -> Exception | None:
    try:
        dask.compute([dask.delayed(_touch, pure=False)(piece) for piece in pieces])
    except Exception as error:
        return error
    return None


def _touch(piece: Any) -> None:
    if not hasattr(piece, "columns"):
        np.asarray(piece)
