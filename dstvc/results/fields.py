"""Labelled results, in the form of the input: lazy arrays for a cube, and a table for a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dstvc.arrays import Array, Mask
from dstvc.data.blocks import Dims
from dstvc.data.cube import Cube
from dstvc.data.extent import Extent
from dstvc.data.panel import Panel, panel_of, source_of
from dstvc.data.template import Template
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.results import evaluate
from dstvc.results.attributes import (
    on_the_map,
    placed_like,
    shared_units,
    units_by_covariate,
    without_dangling,
)
from dstvc.results.average import cube_means
from dstvc.results.grouping import grouping_of
from dstvc.results.intervals import wald
from dstvc.results.model import Model
from dstvc.results.places import spanned_table, with_centroids, with_outlines
from dstvc.results.rows import spanned_means, table_means
from dstvc.results.simultaneous import cells_of, checked_level, critical_value
from dstvc.runtime.sharing import share, share_array

_DRAWS_IN_CHUNK = 32
_FIELDS = {
    "estimate": "estimated coefficient",
    "std_error": "standard error",
    "lower": "lower bound",
    "upper": "upper bound",
    "p_value": "pointwise p-value",
}


@dataclass(frozen=True)
class Fields:
    """Builds a model's results."""

    model: Model
    extent: Extent

    @property
    def template(self) -> Template | None:
        """The fitted cube, for which `at=None` stands."""
        return self.extent.template

    def coefficients(self, at: Any, level: float, *, simultaneous: bool = False) -> Any:
        panel, model, shared = self._places(at), self.model, share(self.model)
        count, widths = len(model.design.names), None
        if simultaneous:
            cells = cells_of(panel, self._seen(panel, at))
            task = dask.delayed(partial(critical_value, checked_level(level)), pure=False)
            widths = [task(k, cells, shared) for k in range(count)]
        if not isinstance(panel, Cube):
            if widths is None:
                return panel.frame(
                    partial(evaluate.coefficient_table, level), shared, self._columns
                )
            both = dask.delayed(tuple)([shared, widths])
            return panel.frame(partial(_table_with_widths, level), both, self._columns)

        def field(function: Callable[..., Array]) -> Any:
            # A task for each covariate and field, so that selecting one computes no other.
            layers = [panel.field(partial(function, [k]), shared) for k in range(count)]
            return self._masked(panel, at, _even(da.concatenate(layers)))

        estimate, error = field(evaluate.estimates), field(evaluate.std_errors)
        fields = _inferred(model, estimate, error, level)
        if widths is not None:
            parts = [da.from_delayed(dask.delayed(np.ravel)(one), (1,), float) for one in widths]
            fields |= _bounds(estimate, error, da.concatenate(parts))
        found = self._labelled(fields, panel.dims, panel.coordinates(), level)
        return found.assign_attrs(bounds="simultaneous") if simultaneous else found

    def average(self, at: Any, over: Any, weights: Any, by: Any, level: float) -> Any:
        model, schema = self.model, self.model.design.coding.schema
        if hasattr(at, "__arrow_c_stream__"):
            at = source_of(at).data  # a stream can be read only once
        if at is None and self.template is None:
            table = self.extent.places(schema)
            values, index = spanned_means(model, self.extent, table, over, weights, by)
        elif isinstance(cube := self._places(at), Cube):
            grouping = grouping_of(cube, over, weights, by)
            if (seen := self._seen(cube, at)) is not None:
                grouping.weights.append(xr.Variable(cube.space, seen))
            estimate, error = map(_even, cube_means(model, cube, grouping))
            fields = _inferred(model, estimate, error, level)
            return self._labelled(fields, tuple(grouping.sizes), grouping.coords, level)
        else:
            table = with_centroids(at, schema)
            values, index = table_means(model, table, over, weights, by)
        fields = _inferred(model, values[0], values[1], level)
        result = pd.DataFrame(np.concatenate(list(fields.values())).T, index, self._columns)
        return with_outlines(result, table, schema)

    def component(self, process: str, axes: tuple[int, ...], at: Any) -> Any:
        panel, names = self._places(at, axes), self.model.design.names
        function, shared = partial(evaluate.components, axes), share(self.model)
        if not isinstance(panel, Cube):
            return panel.frame(function, shared, pd.Index(names, name="covariate"))
        values = self._masked(panel, at, _even(panel.field(function, shared, len(names))))
        coords = self._coords(panel.coordinates(), panel.dims, values, "covariate", "component")
        attrs = self._attrs(f"{process} part of the coefficient", coords)
        return xr.DataArray(values, coords, ("covariate", *panel.dims), "component", attrs)

    def sample(self, count: int, at: Any, seed: int) -> Any:
        panel, names, shared = self._places(at), self.model.design.names, share(self.model)
        if not isinstance(panel, Cube):
            columns = pd.MultiIndex.from_product([range(count), names], names=["draw", "covariate"])
            function = partial(evaluate.samples, seed, range(count), range(len(names)))
            return panel.frame(function, shared, columns)
        batches = [
            range(i, min(i + _DRAWS_IN_CHUNK, count)) for i in range(0, count, _DRAWS_IN_CHUNK)
        ]

        def draws(k: int) -> Any:
            parts = [
                panel.field(
                    partial(evaluate.samples, seed, batch, [k]), shared, len(batch), _DRAWS_IN_CHUNK
                )
                for batch in batches
            ]
            return _even(da.concatenate(parts))

        values = self._masked(panel, at, da.stack([draws(k) for k in range(len(names))], axis=1))
        coords = self._coords(
            panel.coordinates(), panel.dims, values, "draw", "covariate", "sample"
        )
        attrs = self._attrs("posterior draw", coords)
        array = xr.DataArray(values, coords, ("draw", "covariate", *panel.dims), "sample", attrs)
        return array.assign_coords(draw=np.arange(count))

    def at_observations(
        self,
        data: Any,
        function: Callable[..., Array],
        labels: Mapping[str, str],
        extra: Sequence[str | None] = (),
        *,
        in_units: bool = True,
    ) -> Any:
        """Return a Dataset or a frame with the named layers, for data that has the covariates."""
        schema = self.model.design.coding.schema
        needed = [
            name for name in (*schema.x, schema.offset, *schema.groups, *extra) if name is not None
        ]
        panel = panel_of(data, schema, list(dict.fromkeys(needed)), order=self._order, watch=True)
        if not isinstance(panel, Cube):
            return panel.frame(function, share(self.model), pd.Index(list(labels)))
        values = _even(panel.field(function, share(self.model), len(labels)))
        units = schema.units.get(schema.y) if in_units else None
        coords = self._coords(panel.coordinates(), panel.dims, values, *labels)
        attrs = ({"units": units} if units else {}) | on_the_map(coords, schema)
        layers = {
            name: (panel.dims, layer, {"long_name": f"{label} {schema.y}", **attrs})
            for (name, label), layer in zip(labels.items(), values, strict=True)
        }
        return xr.Dataset(layers, coords)

    @property
    def _order(self) -> tuple[Any, ...]:
        """The fitted cube's dims, with those of a new grid where its last spatial one stood."""
        schema = self.model.design.coding.schema
        dims = () if self.template is None else self.template.dims
        spatial = () if self.template is None else self.template.seen.dims
        cut = max((dims.index(dim) + 1 for dim in spatial if dim in dims), default=0)
        return (*dims[:cut], schema.north, schema.east, *dims[cut:])

    def _places(self, at: Any, axes: Sequence[int] | None = None) -> Panel:
        schema = self.model.design.coding.schema
        if at is None and self.template is not None:
            return panel_of(self.template.coords, schema, (), axes, self._order)
        if at is None:
            return panel_of(spanned_table(self.extent, schema, axes), schema, (), axes)
        if isinstance(at, xr.Coordinates):
            at = at.to_dataset()
        elif isinstance(at, Mapping) and not isinstance(at, xr.Dataset | xr.DataTree):
            try:
                at = xr.Dataset(coords=at)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"at cannot be read as coordinates: {error}. Map each coordinate's name to a "
                    "value or a list, which span a grid, or give a Dataset or a table."
                ) from error
        return panel_of(at, schema, (), axes, self._order, watch=True)

    def _seen(self, panel: Panel, at: Any) -> Mask | None:
        """Return which sites of the fit's own cube had data, over its space dims, if not all."""
        if at is not None or self.template is None or not isinstance(panel, Cube):
            return None
        seen = self.template.seen
        return seen.transpose(*panel.space).values if panel.space and not seen.all() else None

    def _masked(self, cube: Cube, at: Any, values: Any) -> Any:
        """Return the values with never-observed sites missing, on the fit's own cube."""
        if (seen := self._seen(cube, at)) is None:
            return values
        seen = np.expand_dims(seen, [cube.dims.index(dim) for dim in cube.time])
        chunks = [
            c if n > 1 else (n,)
            for c, n in zip(values.chunks[-seen.ndim :], seen.shape, strict=True)
        ]
        return da.where(share_array(seen, tuple(chunks)), values, np.nan)

    @property
    def _columns(self) -> pd.MultiIndex:
        names = self.model.design.names
        return pd.MultiIndex.from_product([list(_FIELDS), names], names=[None, "covariate"])

    def _labelled(
        self, fields: dict[str, Any], dims: Dims, coords: xr.Dataset, level: float
    ) -> xr.Dataset:
        """Return the five fields, each over the covariates and then `dims`."""
        labels = self._coords(coords, dims, fields["estimate"], "covariate", *fields)
        variables = {
            name: (("covariate", *dims), values, self._attrs(_FIELDS[name], labels))
            for name, values in fields.items()
        }
        variables["p_value"][2].pop("units", None)
        return xr.Dataset(variables, labels, {"level": level})

    def _attrs(self, long_name: str, coords: Any) -> dict[str, Any]:
        """Return the attributes of a variable that is in the coefficients' units."""
        coding = self.model.design.coding
        return {"long_name": long_name} | shared_units(coding) | on_the_map(coords, coding.schema)

    def _coords(self, coords: xr.Dataset, dims: Dims, values: Any, *ours: str) -> Any:
        """Return the coordinates for the values, less those with names that the result needs."""
        coding = self.model.design.coding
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
            coords = coords.assign_coords(covariate=np.array(self.model.design.names, object))
            # Selecting one name makes a fixed-width string, which Zarr warns of when it is written.
            coords.variables["covariate"].encoding = {"dtype": object}
            units = units_by_covariate(coding)
            if units is not None and "units" not in {*coords.variables, *dims}:
                coords = coords.assign_coords(units=units)
        return coords.coords


def _inferred(model: Model, estimate: Any, error: Any, level: float) -> dict[str, Any]:
    """Return the five fields, for NumPy or Dask arrays whose first axis is the covariate."""
    parts = [
        wald(estimate[k : k + 1], error[k : k + 1], level, model.freedom_of(k))
        for k in range(len(error))
    ]
    fields = {name: np.concatenate([part[name] for part in parts]) for name in _FIELDS}
    return fields | {"estimate": estimate, "std_error": error}


def _bounds(estimate: Any, error: Any, widths: Any) -> dict[str, Any]:
    """Return bounds that lie so many standard errors away, for each covariate."""
    reach = error * widths.reshape(-1, *[1] * (error.ndim - 1))
    return {"lower": estimate - reach, "upper": estimate + reach}


def _table_with_widths(level: float, tile: Tile, given: tuple[Model, list[float]]) -> Array:
    model, widths = given
    layers = np.split(evaluate.coefficient_table(level, tile, model), len(_FIELDS))
    fields = dict(zip(_FIELDS, layers, strict=True))
    fields |= _bounds(fields["estimate"], fields["std_error"], np.array(widths))
    return np.concatenate(list(fields.values()))


def _even(values: Any) -> Any:
    """Return the array with chunks that Zarr can store: equal, but for a shorter last one."""
    if isinstance(values, np.ndarray):
        return values
    uneven = {
        axis: max(sizes)
        for axis, sizes in enumerate(values.chunks)
        if set(sizes[:-1]) - {max(sizes)}
    }
    return values.rechunk(uneven, method="tasks") if uneven else values
