"""What `over`, `weights` and `by` ask of a cube: each cell's weight, and the mean it goes into."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dstvc.arrays import Array
from dstvc.data import variables
from dstvc.data.cube import Cube
from dstvc.data.places import in_degrees
from dstvc.data.values import numbers
from dstvc.errors import InputError, listed, unknown
from dstvc.results.areas import site_areas


@dataclass(frozen=True)
class Grouping:
    """A cell's weight is the product of `weights`.

    `codes` holds, for each dim of the result, the position along it that a cell goes to, or −1 for
    none. `coords` are the result's, and `sizes` the lengths of its dims.
    """

    weights: list[xr.Variable]
    codes: dict[Hashable, xr.Variable]
    sizes: dict[Hashable, int]
    coords: xr.Dataset


def grouping_of(cube: Cube, over: Any, weights: Any, by: Any, shapes: Any = None) -> Grouping:
    """Read the arguments. `shapes` are those of the cube's sites, if it has any."""
    averaged = _averaged_dims(cube, over)
    kept = [dim for dim in cube.dims if dim not in averaged]
    coords = cube.coordinates()
    coords = coords.drop_vars([n for n, c in coords.variables.items() if averaged & set(c.dims)])
    sizes: dict[Hashable, int] = {}
    codes: dict[Hashable, xr.Variable] = {}
    factors: list[xr.Variable] = []

    def add(dim: Hashable, code: xr.Variable, size: int) -> None:
        if dim in codes or dim in kept:
            raise InputError(f"The average would have two dimensions named {dim!r}. Rename one.")
        codes[dim], sizes[dim] = code, size

    given = [("by", one) for one in several(by)] + [("weights", one) for one in several(weights)]
    for role, one in given:
        area = role == "weights" and isinstance(one, str) and one == "area"
        array = _areas(cube, shapes) if area else _aligned(cube, _as_array(cube, one, role), role)
        extra = [dim for dim in array.dims if dim not in cube.dims]
        if role == "by" and (left := [dim for dim in array.dims if dim in kept]):
            raise InputError(f"by lies along {listed(left)}, which over leaves out. Add it there.")
        if role == "by" and not extra:
            name = array.name if array.name is not None else "group"
            code, labels = coded(array, name)
            add(name, code, labels.sizes[name])
            coords = coords.drop_vars(labels.variables, errors="ignore").assign_coords(
                labels.coords
            )
            continue
        factors.append(_factor(array, role))
        for dim in extra:
            add(dim, xr.Variable((dim,), np.arange(array.sizes[dim])), array.sizes[dim])
            own = {n: c.variable for n, c in array.coords.items() if c.dims == (dim,)}
            coords = coords.assign_coords(own)
    for dim in kept:
        sizes[dim] = cube.data.sizes[dim]
        codes[dim] = xr.Variable((dim,), np.arange(sizes[dim]))
    return Grouping(factors, codes, sizes, coords)


def several(given: Any) -> list[Any]:
    """Return an argument as a list of names or arrays. A list of plain numbers is one array."""
    if isinstance(given, list | tuple) and all(isinstance(g, str) or np.ndim(g) for g in given):
        return list(given)
    return [] if given is None else [given]


def names_in(over: Any) -> list[Hashable]:
    return list(over) if isinstance(over, Iterable) and not isinstance(over, str) else [over]


def named(data: xr.Dataset, name: str, kind: str, others: Iterable[str]) -> xr.DataArray:
    """Return a variable, or a part of dates such as "time.season". `others` may be given too."""
    dates = name.partition(".")[0]
    zoned = dates in data.variables and isinstance(data[dates].dtype, pd.DatetimeTZDtype)
    if zoned and name not in data.variables:
        # xarray takes no parts of dates that have a zone. They are those of the local clock.
        variable = data.variables[dates]
        data = xr.Dataset({dates: (variable.dims, variable.to_index().tz_localize(None))})
    try:
        return data[name].drop_vars(dates if zoned else [], errors="ignore")
    except (KeyError, AttributeError):
        raise unknown(kind, name, [*others, *data.variables]) from None


def checked_weights(values: Array) -> Array:
    """Return the weights as floats, with 0 for the missing ones."""
    if (values < 0).any() or np.isinf(values).any():
        raise InputError("weights has negative or infinite values. Make them positive or zero.")
    return np.asarray(np.nan_to_num(values.astype(float)))


def _averaged_dims(cube: Cube, over: Any) -> set[Hashable]:
    if over is None or over is ...:
        return set(cube.dims)
    schema, names, found = cube.schema, names_in(over), set[Hashable]()
    coords = [schema.east, schema.north, *(axis.coord for axis in schema.axes)]
    for name in names:
        if name in cube.dims:
            found.add(name)
        elif name == "space":
            found.update(cube.space)
        elif name in coords:
            others = [other for other in coords if other not in names]
            if tied := [n for n in others if set(cube.data[n].dims) & set(cube.data[name].dims)]:
                raise InputError(
                    f"over has {name!r} but not {tied[0]!r}, which lies along the same dimension. "
                    f"Give both, or keep groups of {tied[0]!r} with by=."
                )
            found.update(cube.data[name].dims)
        else:
            raise unknown("dimension", name, dict.fromkeys([*cube.dims, "space"]))
    return found


def _as_array(cube: Cube, given: Any, role: str) -> xr.DataArray:
    """Return a name, an array with labels or a bare one as a DataArray."""
    if isinstance(given, xr.DataArray):
        return given
    if isinstance(given, xr.Variable):
        return xr.DataArray(given)
    if isinstance(given, str):
        return named(cube.data, given, f"name for {role}", ["area"] * (role == "weights"))
    if isinstance(given, pd.Series) and set(given.index.names) <= set(cube.dims):
        return xr.DataArray.from_series(given)
    values = np.asarray(given)
    choices = {cube.dims, cube.space, cube.time, *((dim,) for dim in cube.dims)}
    fitting = [d for d in choices if d and values.shape == tuple(cube.data.sizes[n] for n in d)]
    if len(fitting) != 1:
        sizes = {dim: cube.data.sizes[dim] for dim in cube.dims}
        raise InputError(
            f"{role} is a {type(given).__name__} of shape {values.shape}, which does not tell its "
            f"dimensions among {sizes}. Give an xarray.DataArray."
        )
    return xr.DataArray(values, dims=fitting[0], name=getattr(given, "name", None))


def _aligned(cube: Cube, array: xr.DataArray, role: str) -> xr.DataArray:
    """Return the array at the cube's cells, in their order. It may have one dim of its own."""
    extra = [dim for dim in array.dims if dim not in cube.dims]
    if len(extra) > 1 or (extra and array.ndim == 1):
        raise InputError(
            f"{role} lies along {listed(array.dims)}, and the coefficients along "
            f"{listed(cube.dims)}. Rename its dimensions to match."
        )
    for dim in set(array.dims) - set(extra):
        if dim in array.indexes and dim in cube.data.indexes:
            ours, theirs = cube.data.indexes[dim], array.indexes[dim]
            if ours.equals(theirs):
                continue
            if ours.dtype.kind == theirs.dtype.kind == "f" and ours.dtype != theirs.dtype:
                ours, theirs = ours.astype(np.float32), theirs.astype(np.float32)
            place = theirs.get_indexer(ours) if theirs.is_unique else np.full(len(ours), -1)
            if (place < 0).any():
                raise InputError(
                    f"{role} has no value of its own at {dim} = {ours[place < 0][0]}. Give it the "
                    "coordinates of the coefficients, with NaN where cells are to be left out."
                )
            array = array.isel({dim: place})
        elif array.sizes[dim] != cube.data.sizes[dim]:
            raise InputError(
                f"{role} has length {array.sizes[dim]} along {dim!r}, and the coefficients have "
                f"{cube.data.sizes[dim]}. Give it their shape."
            )
    return array


def _factor(array: xr.DataArray, role: str) -> xr.Variable:
    if array.dtype.kind not in "iufb":
        raise InputError(
            f"{role} holds {array.dtype}, but along {listed(array.dims)} it must hold numbers or "
            "a mask. Give labels as by=, along dimensions of the coefficients alone."
        )
    # Weights that were worked out from a variable may have inherited its valid range.
    plain = variables.unpacked(array.variable, role).copy(deep=False)
    plain.attrs = {}
    return plain


def coded(labels: xr.DataArray, name: Hashable) -> tuple[xr.Variable, xr.Dataset]:
    """Return each label's position among the sorted ones, and those as coordinates."""
    variable = labels.variable
    if variable.chunks is None:
        flat = variable.to_index() if variable.ndim == 1 else np.ravel(variable.values)
        codes, found = pd.factorize(pd.Index(flat), sort=True)
        codes = codes.reshape(variable.shape)
    else:
        blocks = variable.data.to_delayed().ravel()
        parts = dask.compute(*(dask.delayed(pd.unique)(block.ravel()) for block in blocks))
        found = pd.Index(np.concatenate(parts)).dropna().unique().sort_values()
        codes = variable.data.map_blocks(partial(_places, found.to_numpy()), dtype=np.intp)
    if not len(found):
        raise InputError("by has no label that is not missing. Check that it covers the sites.")
    if found.dtype.kind == "f" and (found == np.rint(found)).all():
        found = found.astype(np.int64)
    coords = xr.Dataset(coords={name: np.asarray(found)})
    flags, meanings = (
        labels.attrs.get("flag_values", ()),
        labels.attrs.get("flag_meanings", "").split(),
    )
    if meanings and np.shape(flags) == np.shape(meanings):
        names = pd.Series(meanings, flags).reindex(found, fill_value="")
        coords = coords.assign_coords({f"{name}_name": ((name,), names.to_numpy(object))})
    return xr.Variable(labels.dims, codes), coords


def _places(found: Array, block: Array) -> Array:
    return np.asarray(pd.Index(found).get_indexer(block.ravel()).reshape(block.shape))


def _areas(cube: Cube, shapes: Any) -> xr.DataArray:
    schema = cube.schema
    names = schema.east, schema.north
    given = [xr.DataArray(variables.unpacked(cube.data.variables[n], n)) for n in names]
    pair = []
    for name, array in zip(names, xr.broadcast(*given), strict=True):
        values = numbers(array.transpose(*cube.space).values, name).astype(float)
        pair.append(in_degrees(values, schema.units.get(name, "")) if schema.geographic else values)
    return xr.DataArray(site_areas(schema, pair[0], pair[1], shapes), dims=cube.space)
