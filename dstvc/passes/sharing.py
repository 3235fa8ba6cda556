"""Values on the driver that tasks need, handed over so that no graph holds a large one."""

import pickle
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import distributed
import numpy as np

from dstvc.arrays import Array

MOST_IN_GRAPH = 2**20  # bytes
_PIECE = 2**22


def active_client() -> Any:
    """Return the client that `compute` would use, or None."""
    scheduler = dask.config.get("scheduler", None)
    if isinstance(scheduler, distributed.Client):
        return scheduler
    if scheduler not in (None, "dask.distributed", "distributed"):
        return None
    try:
        return distributed.get_client()
    except ValueError:
        return None


def share(value: Any) -> Any:
    """Return a delayed value that many tasks can take. The graph holds it once, if it is small."""
    if (client := active_client()) is not None:
        content = pickle.dumps(value, protocol=5)
        if len(content) > MOST_IN_GRAPH:
            return _sent(client, content)
    return dask.delayed(value, name=f"shared-{uuid4().hex}", traverse=False)


def share_array(values: Array, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """Return a NumPy array as a Dask array with the given chunks."""
    client = active_client()
    if client is None or values.nbytes <= MOST_IN_GRAPH:
        meta = np.empty((0,) * values.ndim, values.dtype)
        return da.from_array(values, chunks, name=f"array-{uuid4().hex}", meta=meta)
    edges = [np.cumsum([0, *sizes]) for sizes in chunks]
    blocks = np.empty([len(sizes) for sizes in chunks], object)
    for place in np.ndindex(blocks.shape):
        block = values[tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, place, strict=True))]
        sent = _sent(client, pickle.dumps(block, protocol=5))
        blocks[place] = da.from_delayed(sent, block.shape, block.dtype)
    return da.block(blocks.tolist())


def _sent(client: Any, content: bytes) -> Any:
    """Send a pickle in pieces, each as a task, which the scheduler can run again.

    Scattered data would be lost with the worker that holds it, and needs a worker to be there.
    """
    pieces = [
        client.submit(bytes, content[start : start + _PIECE], key=f"piece-{uuid4().hex}")
        for start in range(0, len(content), _PIECE)
    ]
    return dask.delayed(_rebuilt, pure=False)(*pieces, dask_key_name=f"shared-{uuid4().hex}")


def _rebuilt(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))
