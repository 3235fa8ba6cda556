"""Coordinates and attributes for a model's results."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dstvc.data.blocks import Dims
from dstvc.data.coding import Coding
from dstvc.data.template import Template
from dstvc.errors import InputError
from dstvc.results.attributes import (
    on_the_map,
    placed_like,
    shared_units,
    units_by_covariate,
    without_dangling,
)
from dstvc.results.intervals import FIELDS


@dataclass(frozen=True)
class Labelling:
    """`names` are those of the coefficients, and `template` is the fitted cube, if it was one."""

    coding: Coding
    names: list[str]
    template: Template | None

    @property
    def columns(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([list(FIELDS), self.names], names=[None, "covariate"])

    def dataset(
        self, fields: dict[str, Any], dims: Dims, coords: xr.Dataset, level: float
    ) -> xr.Dataset:
        """Return the five fields, each over the covariates and then `dims`."""
        labels = self.coords(coords, dims, fields["estimate"], "covariate", *fields)
        variables = {
            name: (("covariate", *dims), values, self.attrs(FIELDS[name], labels))
            for name, values in fields.items()
        }
        variables["p_value"][2].pop("units", None)
        return xr.Dataset(variables, labels, {"level": level})

    def attrs(self, long_name: str, coords: Any) -> dict[str, Any]:
        """Return the attributes of a variable that is in the coefficients' units."""
        coding = self.coding
        return {"long_name": long_name} | shared_units(coding) | on_the_map(coords, coding.schema)

    def coords(self, coords: xr.Dataset, dims: Dims, values: Any, *ours: str) -> Any:
        """Return the coordinates for the values, less those with names that the result needs."""
        coding = self.coding
        for name in ours:
            if name in dims:
                raise InputError(f"The result needs the name {name!r}. Rename that dimension.")
        if self.template is not None:
            coords = placed_like(coords, self.template.coords, coding.schema)
        coords = without_dangling(coords.drop_vars(ours, errors="ignore"))
        if isinstance(values, np.ndarray):
            coords = coords.compute()
        else:
            chunks = dict(zip(dims, values.chunks[values.ndim - len(dims) :], strict=True))
            lazy = {name: c for name, c in coords.variables.items() if c.chunks is not None}
            coords = coords.assign_coords(
                {name: c.chunk({dim: chunks[dim] for dim in c.dims}) for name, c in lazy.items()}
            )
        if "covariate" in ours:
            coords = coords.assign_coords(covariate=np.array(self.names, object))
            # Selecting one name makes a fixed-width string, which Zarr warns of when it is written.
            coords.variables["covariate"].encoding = {"dtype": object}
            units = units_by_covariate(coding)
            if units is not None and "units" not in {*coords.variables, *dims}:
                coords = coords.assign_coords(units=units)
        return coords.coords
