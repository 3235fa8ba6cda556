"""The attributes by which other programs place a result on the map, and read its units."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dstvc.data.coding import Coding
from dstvc.data.schema import Schema
from dstvc.results.labels import coefficient_units

# CF's attributes that name other variables.
_POINTERS = (
    "ancillary_variables", "bounds", "cell_measures", "climatology", "coordinates",
    "formula_terms", "geometry", "grid_mapping", "nodes",
)  # fmt: skip
_OF_A_MAPPING = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
_OF_AN_AXIS = "standard_name", "long_name", "units", "axis"


def grid_mapping(coords: xr.Dataset) -> Hashable | None:
    """Return the name of the one variable that describes the coordinates' reference system."""
    names = [n for n, v in coords.variables.items() if not v.ndim and _OF_A_MAPPING & set(v.attrs)]
    return names[0] if len(names) == 1 else None


def placed_like(coords: xr.Dataset, fitted: xr.Dataset, schema: Schema) -> xr.Dataset:
    """Return new coordinates with the fitted cube's reference system, if they have none."""
    coords, names = coords.copy(), {schema.east, schema.north}
    if not names <= set(coords.variables) & set(fitted.variables):
        return coords
    for name in names:
        theirs = fitted.variables[name].attrs
        own = coords.variables[name]
        own.attrs = {key: theirs[key] for key in _OF_AN_AXIS if key in theirs} | own.attrs
    mapping = grid_mapping(fitted)
    if mapping is None or mapping in coords.variables or grid_mapping(coords) is not None:
        return coords
    system = fitted.variables[mapping].copy()
    system.attrs.pop("GeoTransform", None)  # that of the fitted grid
    return coords.assign_coords({mapping: system})


def without_dangling(coords: xr.Dataset) -> xr.Dataset:
    """Return the coordinates less the attributes that name a variable which is not among them."""
    coords = coords.copy()
    for variable in coords.variables.values():
        for key in set(_POINTERS) & set(variable.attrs):
            names = re.sub(r"\S+:", " ", str(variable.attrs[key])).split()
            if not set(names) <= set(coords.variables):
                del variable.attrs[key]
    return coords


def on_the_map(coords: Any, schema: Schema) -> dict[str, Any]:
    """Return the attribute that ties a variable with these coordinates to their grid mapping."""
    mapping = grid_mapping(coords) if schema.east in coords and schema.north in coords else None
    return {} if mapping is None else {"grid_mapping": mapping}


def units_by_covariate(coding: Coding) -> xr.Variable | None:
    """Return each coefficient's units, or None if the data declared none."""
    schema = coding.schema
    if not {schema.y, *schema.x} & schema.units.keys():
        return None
    units = [coefficient_units(schema, variable) for variable in coding.columns.values()]
    attrs = {"long_name": "units of the coefficient"}
    return xr.Variable("covariate", np.array(units, object), attrs, {"dtype": object})


def shared_units(coding: Coding) -> dict[str, str]:
    """Return the attribute `units`, if all coefficients have the same."""
    units = units_by_covariate(coding)
    found = set() if units is None else set(units.values)
    return {"units": found.pop()} if len(found) == 1 and "" not in found else {}
