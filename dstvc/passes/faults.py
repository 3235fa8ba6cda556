"""Naming the chunk that a failed pass could not read. Codecs and stores seldom say."""

from concurrent.futures import CancelledError
from typing import Any

import dask
import numpy as np
from distributed import KilledWorker

from dstvc.data.panel import Panel
from dstvc.errors import InputError


def find_unreadable(panel: Panel, error: Exception) -> InputError | None:
    """Return an error that names a chunk which cannot be read, or None if all can be."""
    if isinstance(error, KilledWorker | CancelledError | MemoryError):
        return None
    for label, collection in panel.lazy_pieces().items():
        blocks = (
            np.asarray(collection.to_delayed(), object) if hasattr(collection, "chunks") else None
        )
        pieces = list(collection.to_delayed() if blocks is None else blocks.ravel())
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
        place = f"Partition {start}"
        if blocks is not None:
            place = f"Chunk {tuple(map(int, np.unravel_index(start, blocks.shape)))}"
        return InputError(
            f"{place} of {label} cannot be read: {type(cause).__name__}: {cause}. "
            "Restore or rewrite it. Nothing was fitted."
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
