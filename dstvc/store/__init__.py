"""Fits and statistics as Zarr stores. docs/store.md gives the format."""

from importlib.metadata import version
from typing import Any

import pandas as pd
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from dstvc.fitting.statistics import Accumulated
from dstvc.results.fit import Fitted
from dstvc.store.folder import Folder
from dstvc.store.records import read_fit, read_statistics, write_fit, write_statistics

_LIBRARIES = ("dstvc", "numpy", "scipy", "pandas", "xarray", "dask", "zarr")


def save(saved: Fitted | Accumulated, store: Any, storage_options: dict[str, Any] | None) -> None:
    folder = Folder(store, storage_options)
    buffers: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(buffers), zarr_format=3)
    if isinstance(saved, Fitted):
        write_fit(group, saved)
    else:
        write_statistics(group, saved)
    provenance = {
        "saved": pd.Timestamp.now("UTC").isoformat(timespec="seconds"),
        "versions": {name: version(name) for name in _LIBRARIES},
    }
    files = {name: buffers.pop(name).to_bytes() for name in list(buffers)}
    folder.write("fit" if isinstance(saved, Fitted) else "statistics", files, provenance)


def load(store: Any, storage_options: dict[str, Any] | None) -> Fitted | Accumulated:
    kind, files = Folder(store, storage_options).read()
    as_buffer = default_buffer_prototype().buffer.from_bytes
    buffers = {name: as_buffer(content) for name, content in files.items()}
    group = zarr.open_group(MemoryStore(buffers, read_only=True), mode="r", zarr_format=3)
    return read_fit(group) if kind == "fit" else read_statistics(group)
