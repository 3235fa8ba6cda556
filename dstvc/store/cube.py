"""A template in a store. Groups are numbered, since a user's name may not be fit for a file."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from dstvc.data.template import Template
from dstvc.store.values import Group, as_index, get, get_labels, plain, put, put_labels, rich


def write_template(parent: Group, template: Template | None) -> None:
    if template is None:
        return
    coords, seen = template.coords, template.seen
    stacked = {
        dim: index
        for dim, index in coords.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in coords.dims
    }
    cube = parent.create_group(
        "cube",
        attributes={
            "dims": plain(list(template.dims)),
            "site_dims": plain(list(seen.dims)),
            "coordinates": len(coords.variables),
        },
    )
    put(cube.create_group("sites"), "seen", _numbered(seen.dims), seen.values)
    for i, (name, variable) in enumerate(coords.variables.items()):
        index = stacked.get(variable.dims[0]) if variable.ndim == 1 else None
        attributes = {
            "name": plain(name),
            "dims": plain(list(variable.dims)),
            "attrs": plain(variable.attrs),
            "role": "indexed" if name in coords.indexes else "plain",
        }
        if name in stacked:
            attributes |= {"role": "stacked", "levels": plain(list(stacked[name].names))}
        elif index is not None and name in index.names:
            attributes["role"] = "level"
        group = cube.create_group(f"coordinate_{i}", attributes=attributes)
        if index is not None and attributes["role"] == "level":
            level = index.names.index(name)
            put(group, "codes", ["dim_0"], index.codes[level])
            put_labels(group, "values", ["level"], index.levels[level])
            group.attrs["numpy"] = _numpy_type(variable)
        elif name not in stacked:
            values = variable.data
            if name in coords.indexes and _numpy_type(variable) is None:
                values = coords.indexes[name]
            put_labels(group, "values", _numbered(variable.dims), values)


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
            index: xr.Index
            if role == "stacked":
                index = _stacked(name, {n: groups[n] for n in rich(group.attrs["levels"])})
            else:
                variable = xr.Variable(dims, get_labels(group, "values"))
                index = xr.indexes.PandasIndex.from_variables({name: variable}, options={})
            made = index.create_variables()
            variables |= made
            indexes |= dict.fromkeys(made, index)
    for name, group in groups.items():
        variables[name].attrs = rich(group.attrs["attrs"])
    coords = xr.Coordinates({name: variables[name] for name in groups}, indexes).to_dataset()
    seen = xr.Variable(rich(cube.attrs["site_dims"]), get(cube["sites"], "seen"))
    return Template(coords, tuple(rich(cube.attrs["dims"])), seen)


def _stacked(dim: Hashable, levels: dict[Hashable, Group]) -> xr.Index:
    values = [as_index(get_labels(group, "values")) for group in levels.values()]
    codes = [get(group, "codes") for group in levels.values()]
    types = {
        name: group.attrs["numpy"] or labels.dtype
        for (name, group), labels in zip(levels.items(), values, strict=True)
    }
    return xr.indexes.PandasMultiIndex(pd.MultiIndex(values, codes, names=list(levels)), dim, types)


def _numpy_type(variable: xr.Variable) -> Any:
    return (
        None if isinstance(variable.dtype, pd.api.extensions.ExtensionDtype) else variable.dtype.str
    )


def _numbered(dims: Sequence[Hashable]) -> list[str]:
    return [f"dim_{i}" for i in range(len(dims))]
