"""One variable of a Dataset, in a form that Dask can hold."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
import xarray as xr

from dstvc.arrays import Array
from dstvc.data.chunks import Chunks
from dstvc.data.clock import Axis
from dstvc.data.validity import declared_limits, stored_numbers
from dstvc.data.values import is_labelled, label_of, numbers
from dstvc.runtime.sharing import active_client, share_array, view_array, would_swell_graph

_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
_SAMPLE = 1000
_SMALL = 2**16
_HASHED = 2**21  # values that are soon read and named by their content, as an axis's are


def sample(variable: xr.Variable) -> Any:
    """Return a flat array of the variable's type: with values if the type does not tell."""
    if not isinstance(variable.dtype, np.dtype):
        return _pandas_array(variable)
    if variable.dtype.kind in "iufbMmc" or not variable.size:
        return np.empty(0, variable.dtype)
    blocks = [variable.values] if variable.chunks is None else variable.data.blocks.ravel()
    for block in blocks:
        values = np.ravel(np.asarray(block))
        values = values[~pd.isna(values)]
        if values.size:
            break
    return values[:_SAMPLE].astype(object)


def flags(variable: xr.Variable, name: str) -> tuple[str, ...] | None:
    """Return the levels of numbers that CF's `flag_values` declares to be codes.

    Flags that all lie outside the valid range mark the gaps in a measurement, and are no levels.
    """
    limits = declared_limits(variable, name) if "flag_values" in variable.attrs else None
    if limits is not None:
        with suppress(ValueError):
            marks = stored_numbers(variable, variable.attrs["flag_values"])
            if ((marks < limits[0]) | (marks > limits[1])).all():
                return None
    codes = np.atleast_1d(variable.attrs.get("flag_values", ""))
    if codes.dtype.kind == "U":
        codes = np.array(" ".join(codes).replace(",", " ").split())
    return tuple(map(label_of, codes)) or None


def grid_mappings(data: xr.Dataset, names: Iterable[str]) -> set[str]:
    """Return the variables that say, by CF's `grid_mapping`, how the named ones are projected."""
    found: set[str] = set()
    for variable in (data.variables[name] for name in names if name in data.variables):
        text = variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping", "")
        found.update(str(text).replace(":", " ").split())
    return {name for name in found if name in data.variables and not data.variables[name].ndim}


def unpacked(variable: xr.Variable, name: str) -> xr.Variable:
    """Return the variable with a NumPy type, and with CF packing and fill values applied."""
    if not isinstance(variable.dtype, np.dtype):
        array = _pandas_array(variable)
        values = np.asarray(array.astype(object))
        if not is_labelled(array, name):
            values = numbers(array, name)
        return xr.Variable(variable.dims, values.reshape(variable.shape))
    variable = variable.to_base_variable()
    if _PACKING & variable.attrs.keys() and variable.dtype.kind in "iuf":
        alone = xr.Dataset({"packed": variable.drop_encoding()})
        decoded = xr.decode_cf(
            alone, decode_times=False, decode_timedelta=False, decode_coords=False
        )
        return decoded.variables["packed"]
    return variable


def positions(variable: xr.Variable, axis: Axis) -> xr.Variable:
    """Return where each value of a time coordinate lies on the axis, lazily if it is lazy."""
    if not isinstance(variable.dtype, np.dtype):
        values = axis.positions(_pandas_array(variable))
        return xr.Variable(variable.dims, values.reshape(variable.shape))
    variable = unpacked(variable, axis.coord)
    if variable.chunks is None:
        return xr.Variable(variable.dims, _block_positions(axis, variable.values))
    meta = np.empty((0,) * variable.ndim)
    blocks = variable.data.map_blocks(partial(_block_positions, axis), meta=meta)
    return xr.Variable(variable.dims, blocks)


def lazy(variable: xr.Variable) -> bool:
    """Return whether its values are left to tasks: it has chunks, or may be in a large file."""
    return variable.chunks is not None or bool(variable.encoding and variable.size > _SMALL)


def chunked(variable: xr.Variable, chunks: Chunks) -> Any:
    """Return the variable as a Dask array with the given chunks."""
    wanted = tuple(chunks[dim] for dim in variable.dims)
    if variable.chunks is not None:
        return variable.data.rechunk(wanted, method="tasks")
    # A variable with an encoding may still be in its file, and tasks are to read it from there.
    if active_client() is None:
        shared = not variable.encoding and variable.size <= _HASHED
    else:
        shared = not variable.encoding or would_swell_graph(variable)
    if shared:
        return share_array(variable.values, wanted)
    return variable.chunk(dict(zip(variable.dims, wanted, strict=True)), name=uuid4().hex).data


def viewed(variable: xr.Variable, chunks: Chunks) -> Any:
    """Return the same, but with no copy of a large one that is in the memory where tasks run."""
    large = variable.chunks is None and variable.size > _HASHED
    if large and active_client() is None and _in_memory(variable):
        return view_array(variable.values, tuple(chunks[dim] for dim in variable.dims))
    return chunked(variable, chunks)


def _in_memory(variable: xr.Variable) -> bool:
    """Return whether slices are views of one array. An empty one reads nothing from a file."""
    first, second = (variable[:0].values.base for _ in range(2))
    return first is not None and first is second


def _block_positions(axis: Axis, block: Array) -> Array:
    return axis.positions(np.ravel(block)).reshape(np.shape(block))


def _pandas_array(variable: xr.Variable) -> pd.Index:
    """Return the values of a variable that has one of pandas' own types."""
    if variable.ndim == 1:
        return variable.to_index()
    return pd.Index(np.ravel(variable.values), dtype=variable.dtype)
