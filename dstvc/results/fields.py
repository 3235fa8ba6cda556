"""Labelled results, in the form of the input: lazy arrays for a cube, and a table for a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dstvc.arrays import Array, Mask
from dstvc.data.cube import Cube
from dstvc.data.extent import Extent
from dstvc.data.panel import Panel, panel_of, source_of
from dstvc.data.template import Template
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.results import evaluate
from dstvc.results.attributes import (
    on_the_map,
)
from dstvc.results.average import cube_means
from dstvc.results.grouping import grouping_of
from dstvc.results.intervals import FIELDS, wald, wald_field
from dstvc.results.labelling import Labelling
from dstvc.results.lazy import Piece, lazy_fields
from dstvc.results.model import Model
from dstvc.results.places import spanned_table, with_centroids, with_outlines
from dstvc.results.rows import spanned_means, table_means
from dstvc.results.simultaneous import cells_of, checked_level, critical_value
from dstvc.runtime.sharing import share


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
                    partial(evaluate.coefficient_table, level), shared, self._labels.columns
                )
            both = dask.delayed(tuple)([shared, widths])
            return panel.frame(partial(_table_with_widths, level), both, self._labels.columns)

        layers = [partial(_coefficient_field, name, level) for name in FIELDS]
        arrays = lazy_fields(
            panel, shared, layers, room=2, leading=[(count, 1)], seen=self._seen(panel, at)
        )
        fields = dict(zip(FIELDS, arrays, strict=True))
        if widths is not None:
            parts = [da.from_delayed(dask.delayed(np.ravel)(one), (1,), float) for one in widths]
            fields |= _bounds(fields["estimate"], fields["std_error"], da.concatenate(parts))
        found = self._labels.dataset(fields, panel.dims, panel.coordinates(), level)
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
            return self._labels.dataset(fields, tuple(grouping.sizes), grouping.coords, level)
        else:
            table = with_centroids(at, schema)
            values, index = table_means(model, table, over, weights, by)
        fields = _inferred(model, values[0], values[1], level)
        result = pd.DataFrame(np.concatenate(list(fields.values())).T, index, self._labels.columns)
        return with_outlines(result, table, schema)

    def component(self, process: str, axes: tuple[int, ...], at: Any) -> Any:
        panel, names = self._places(at, axes), self.model.design.names
        function, shared = partial(evaluate.components, axes), share(self.model)
        if not isinstance(panel, Cube):
            every = partial(function, range(len(names)))
            return panel.frame(every, shared, pd.Index(names, name="covariate"))
        (values,) = lazy_fields(
            panel, shared, [methodcaller("of", function)], room=len(names),
            leading=[(len(names), len(names))], seen=self._seen(panel, at),
        )  # fmt: skip
        coords = self._labels.coords(
            panel.coordinates(), panel.dims, values, "covariate", "component"
        )
        attrs = self._labels.attrs(f"{process} part of the coefficient", coords)
        return xr.DataArray(values, coords, ("covariate", *panel.dims), "component", attrs)

    def sample(self, count: int, at: Any, seed: int) -> Any:
        panel, names, shared = self._places(at), self.model.design.names, share(self.model)
        if not isinstance(panel, Cube):
            columns = pd.MultiIndex.from_product([range(count), names], names=["draw", "covariate"])
            function = partial(evaluate.samples, seed, range(count), range(len(names)))
            return panel.frame(function, shared, columns)
        batch = min(count, evaluate.draws_at_once(self.model))
        room = -(-batch // 2)  # With one layer and not five, a chunk can be twice as large.
        (values,) = lazy_fields(
            panel, shared, [methodcaller("of", partial(evaluate.samples, seed))], room=room,
            leading=[(count, batch), (len(names), 1)], seen=self._seen(panel, at),
        )  # fmt: skip
        coords = self._labels.coords(
            panel.coordinates(), panel.dims, values, "draw", "covariate", "sample"
        )
        attrs = self._labels.attrs("posterior draw", coords)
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
        layers = [partial(_one_of, function, i) for i in range(len(labels))]
        values = lazy_fields(panel, share(self.model), layers, room=4 * len(labels))
        units = schema.units.get(schema.y) if in_units else None
        coords = self._labels.coords(panel.coordinates(), panel.dims, values[0], *labels)
        attrs = ({"units": units} if units else {}) | on_the_map(coords, schema)
        variables = {
            name: (panel.dims, layer, {"long_name": f"{label} {schema.y}", **attrs})
            for (name, label), layer in zip(labels.items(), values, strict=True)
        }
        return xr.Dataset(variables, coords)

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

    @property
    def _labels(self) -> Labelling:
        return Labelling(self.model.design.coding, self.model.design.names, self.template)


def _coefficient_field(name: str, level: float, piece: Piece) -> Array:
    estimate = None if name == "std_error" else piece.of(evaluate.estimates)
    error = None if name == "estimate" else piece.of(evaluate.std_errors)
    ((k,),) = piece.positions
    return np.asarray(wald_field(name, estimate, error, level, piece.model.freedom_of(k)))


def _one_of(function: Callable[..., Array], layer: int, piece: Piece) -> Array:
    return np.asarray(piece.of(function)[layer])


def _inferred(model: Model, estimate: Any, error: Any, level: float) -> dict[str, Any]:
    """Return the five fields, for NumPy or Dask arrays whose first axis is the covariate."""
    parts = [
        wald(estimate[k : k + 1], error[k : k + 1], level, model.freedom_of(k))
        for k in range(len(error))
    ]
    fields = {name: np.concatenate([part[name] for part in parts]) for name in FIELDS}
    return fields | {"estimate": estimate, "std_error": error}


def _bounds(estimate: Any, error: Any, widths: Any) -> dict[str, Any]:
    """Return bounds that lie so many standard errors away, for each covariate."""
    reach = error * widths.reshape(-1, *[1] * (error.ndim - 1))
    return {"lower": estimate - reach, "upper": estimate + reach}


def _table_with_widths(level: float, tile: Tile, given: tuple[Model, list[float]]) -> Array:
    model, widths = given
    layers = np.split(evaluate.coefficient_table(level, tile, model), len(FIELDS))
    fields = dict(zip(FIELDS, layers, strict=True))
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
