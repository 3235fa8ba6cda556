"""One door for cubes and tables."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import dask.dataframe as dd
import pandas as pd
import xarray as xr

from dstvc.data.arrow import from_arrow
from dstvc.data.columns import TableSource
from dstvc.data.cube import Cube, CubeSource
from dstvc.data.schema import Schema
from dstvc.data.table import Table
from dstvc.errors import InputError, listed

Panel: TypeAlias = Cube | Table


def source_of(data: Any) -> CubeSource | TableSource:
    if isinstance(data, xr.DataTree):
        if data.children and not data.data_vars:
            paths = listed(node.path for node in data.subtree if node.data_vars)
            raise InputError(
                f"The data is a DataTree whose variables are in {paths}. Give one of those nodes."
            )
        data = data.to_dataset()
    if isinstance(data, xr.DataArray):
        unnamed = data.name is None or data.name in data.coords
        data = data.coords.to_dataset() if unnamed else data.to_dataset()
    if isinstance(data, xr.Dataset):
        return CubeSource(data)
    if isinstance(data, pd.DataFrame | dd.DataFrame):
        return TableSource(data)
    if hasattr(type(data), "__arrow_c_stream__") and len(getattr(data, "shape", (0, 0))) == 2:
        return TableSource(from_arrow(data))
    fix = "open a Zarr store with xarray.open_zarr"
    for method in "to_pandas", "to_dataset", "to_table", "to_frame", "collect":
        if hasattr(type(data), method):
            fix = f"convert it with .{method}()"
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
    raise InputError(
        f"The data is a {kind.removeprefix('builtins.')}. Give an xarray Dataset, or a pandas, "
        f"Dask, polars or Arrow table; {fix}."
    )


def panel_of(
    data: Any,
    schema: Schema,
    names: Sequence[str],
    axes: Sequence[int] | None = None,
    order: tuple[Hashable, ...] = (),
    *,
    watch: bool = False,
) -> Panel:
    """Return the named variables as tiles. `order` ranks a cube's dims if it has no response.

    With `watch`, values far from those that were fitted get a warning.
    """
    source = source_of(data)
    panel: Panel
    if isinstance(source, CubeSource):
        panel = Cube(source.data, schema, names, axes, order)
    else:
        panel = Table(source.data, schema, names, axes)
    if watch and schema.bounds is not None:
        panel.watch()
    return panel


def observations_of(data: Any, schema: Schema) -> Panel:
    """Return the panel that a fit reads."""
    panel = panel_of(data, schema, schema.variables)
    if isinstance(panel, Cube):
        panel.check_dimensions()
    return panel
