"""Values on the driver that tasks need, handed over so that no graph holds a large one.

With an active client a large value goes to the cluster at once, so what is built on it can be
computed there alone, like a persisted collection.
"""

import hashlib
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise, product
from typing import Any, TypeAlias
from uuid import uuid4

import cloudpickle
import dask
import dask.array as da
import distributed
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import DataNode

from dstvc.arrays import Array
from dstvc.plan import plan

_ARRAYS_IN_GRAPH = 8  # that share those bytes
_PIECE = 2**22
# Dask's only word on a result that has outlived its client is the name of the key that it misses.
_PIECE_NAME = "sent_to_the_client_that_was_active_when_this_result_was_made"

Sizes: TypeAlias = tuple[tuple[int, ...], ...]  # of the chunks along each axis

_kept: ContextVar[list[Any] | None] = ContextVar("kept", default=None)


def active_client() -> Any:
    """Return the client that `compute` would use, or None."""
    scheduler = dask.config.get("scheduler", None)
    scheduler = getattr(scheduler, "__self__", scheduler)  # `client.get` stands for its client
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
        content = cloudpickle.dumps(value, protocol=5)
        if len(content) > plan().graph_bytes:
            return _sent(client, content)
    return dask.delayed(value, name=f"shared-{uuid4().hex}", traverse=False)


def share_array(values: Array, chunks: Sizes) -> Any:
    """Return a NumPy array as a Dask array, named by its content so that repeats are merged."""
    blocks = (view.copy("K") for view in _views(values, chunks))
    shape, client = tuple(map(len, chunks)), active_client()
    if client is None or values.nbytes * _ARRAYS_IN_GRAPH <= plan().graph_bytes:
        return _of_blocks(blocks, tokenize(values, chunks), chunks, values.dtype)
    parts = np.empty(shape, object)
    for place, block in zip(np.ndindex(shape), blocks, strict=True):
        sent = _sent(client, pickle.dumps(block, protocol=5))
        parts[place] = da.from_delayed(sent, block.shape, block.dtype)
    return da.block(parts.tolist())


def view_array(values: Array, chunks: Sizes) -> Any:
    """Return a NumPy array as a Dask array of views, where `from_array` would copy all of it."""
    return _of_blocks(_views(values, chunks), uuid4().hex, chunks, values.dtype)


def _views(values: Array, chunks: Sizes) -> Iterator[Array]:
    edges = [np.cumsum([0, *sizes]) for sizes in chunks]
    spans: list[list[Any]] = [[slice(*pair) for pair in pairwise(one)] for one in edges]
    return (values[where] for where in product(*spans, [...]))


def _of_blocks(blocks: Iterator[Array], token: str, chunks: Sizes, dtype: np.dtype[Any]) -> Any:
    # Beside the bare values of `from_array`, Dask lists every key of a graph before it culls.
    name = f"array-{token}"
    keys = ((name, *place) for place in np.ndindex(*map(len, chunks)))
    graph = {key: DataNode(key, block) for key, block in zip(keys, blocks, strict=True)}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def would_swell_graph(variable: xr.Variable) -> bool:
    """Return whether a variable without chunks is large and in memory, not waiting in its file.

    Its pickle tells, which is what a graph would hold. Arrays are measured there, and not copied.
    """
    buffers: list[pickle.PickleBuffer] = []
    size = len(cloudpickle.dumps(variable, protocol=5, buffer_callback=buffers.append))
    size += sum(memoryview(buffer).nbytes for buffer in buffers)
    # Packed values take as little as an eighth of the bytes that they unpack to.
    return size * _ARRAYS_IN_GRAPH > plan().graph_bytes and size * 8 >= variable.nbytes


@contextmanager
def kept_on_cluster() -> Iterator[list[Any]]:
    """Yield a list of what the block sends. While it lives, nothing in it is sent again."""
    futures: list[Any] = []
    token = _kept.set(futures)
    try:
        yield futures
    finally:
        _kept.reset(token)


def _sent(client: Any, content: bytes) -> Any:
    """Send a pickle in pieces, each as a task, which the scheduler can run again.

    Scattered data would be lost with the worker that holds it, and needs a worker to be there.
    """
    token = hashlib.sha256(content).hexdigest()[:32]
    pieces = [
        client.submit(bytes, content[start : start + _PIECE], key=f"{_PIECE_NAME}-{token}-{start}")
        for start in range(0, len(content), _PIECE)
    ]
    if (kept := _kept.get()) is not None:
        kept += pieces
    return dask.delayed(_rebuilt, pure=False)(*pieces, dask_key_name=f"shared-{token}")


def _rebuilt(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))
