"""A template in a store. Groups are numbered, since a user's name may not be fit for a file."""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex, PandasMultiIndex

from dstvc.data.template import Template
from dstvc.store.values import Group, as_index, get, get_labels, plain, put, put_labels, rich


def write_template(parent: Group, template: Template | None) -> None:
    if template is None:
        return
    coords, seen = template.coords, template.seen
    attributes = {
        "dims": plain(list(template.dims)),
        "site_dims": plain(list(seen.dims)),
        "coordinates": len(coords.variables),
    }
    cube = parent.create_group("cube", attributes=attributes)
    put(cube.create_group("sites"), "seen", _numbered(seen.dims), seen.values)
    for i, (name, variable) in enumerate(coords.variables.items()):
        index, labels = coords.xindexes.get(name), None
        if isinstance(index, PandasIndex):
            labels = index.index
        elif index is not None and variable.dims == (name,):
            labels = pd.Index(variable.values)
        _write_coordinate(cube.create_group(f"coordinate_{i}"), name, variable, labels)


def read_template(parent: Group) -> Template | None:
    if "cube" not in parent:
        return None
    cube = parent["cube"]
    members = [cube[f"coordinate_{i}"] for i in range(cube.attrs["coordinates"])]
    groups = {rich(group.attrs["name"]): group for group in members}
    variables: dict[Hashable, xr.Variable] = {}
    indexes: dict[Hashable, xr.Index] = {}
    for name, group in groups.items():
        dims, role = rich(group.attrs["dims"]), group.attrs["role"]
        if role == "plain":
            variables[name] = xr.Variable(dims, get_labels(group, "values"))
        elif role != "level":
            index = _stacked(name, groups) if role == "stacked" else _indexed(name, dims[0], group)
            made = index.create_variables()
            variables |= made
            indexes |= dict.fromkeys(made, index)
    for name, group in groups.items():
        variables[name].attrs = rich(group.attrs["attrs"])
    coords = xr.Coordinates({name: variables[name] for name in groups}, indexes).to_dataset()
    seen = xr.Variable(rich(cube.attrs["site_dims"]), get(cube["sites"], "seen"))
    return Template(coords, tuple(rich(cube.attrs["dims"])), seen)


def _write_coordinate(
    group: Group, name: Hashable, variable: xr.Variable, index: pd.Index | None
) -> None:
    record = {"name": plain(name), "dims": plain(list(variable.dims))}
    record["attrs"] = plain(variable.attrs)
    # An index may hold its labels in another type than its coordinate shows.
    shown = variable.dtype.str if isinstance(variable.dtype, np.dtype) else None
    if index is None:
        record["role"] = "plain"
        put_labels(group, "values", _numbered(variable.dims), variable.data)
    elif not isinstance(index, pd.MultiIndex):
        record |= {"role": "indexed", "numpy": shown}
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
            record["freq"] = index.freqstr
        put_labels(group, "values", ["dim_0"], index)
    elif name in index.names:
        record |= {"role": "level", "numpy": shown}
        put(group, "codes", ["dim_0"], index.codes[index.names.index(name)])
        put_labels(group, "values", ["level"], index.levels[index.names.index(name)])
    else:
        record |= {"role": "stacked", "levels": plain(list(index.names))}
    group.attrs.update(record)


def _indexed(name: Hashable, dim: Hashable, group: Group) -> PandasIndex:
    labels = as_index(get_labels(group, "values"))
    if group.attrs.get("freq"):
        with suppress(ValueError):  # pandas renames frequencies from time to time
            labels = type(labels)(labels, freq=group.attrs["freq"])
    shown = np.dtype(group.attrs["numpy"]) if group.attrs["numpy"] else labels.dtype
    return PandasIndex(labels.set_names([name]), dim, shown)


def _stacked(dim: Hashable, groups: dict[Hashable, Group]) -> PandasIndex:
    names = rich(groups[dim].attrs["levels"])
    levels = [as_index(get_labels(groups[name], "values")) for name in names]
    index = pd.MultiIndex(levels, [get(groups[name], "codes") for name in names], names=names)
    shown = {
        name: np.dtype(groups[name].attrs["numpy"]) if groups[name].attrs["numpy"] else level.dtype
        for name, level in zip(names, levels, strict=True)
    }
    return PandasMultiIndex(index, dim, shown)


def _numbered(dims: Sequence[Hashable]) -> list[str]:
    return [f"dim_{i}" for i in range(len(dims))]
