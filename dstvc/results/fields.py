"""Labelled results, in the form of the input: lazy arrays for a cube, and a table for a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dstvc.arrays import Array
from dstvc.data.cube import Cube
from dstvc.data.panel import Panel, panel_of
from dstvc.data.template import Template
from dstvc.errors import InputError
from dstvc.results import evaluate
from dstvc.results.intervals import wald
from dstvc.results.model import Model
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
    """Builds a model's results. `template` is the fitted cube, for which `at=None` stands."""

    model: Model
    template: Template | None

    def coefficients(self, at: Any, level: float) -> Any:
        panel, model, shared = self._places(at), self.model, share(self.model)
        names = model.design.names
        if not isinstance(panel, Cube):
            columns = pd.MultiIndex.from_product([list(_FIELDS), names], names=[None, "covariate"])
            return panel.frame(partial(evaluate.coefficient_table, level), shared, columns)

        def field(function: Callable[..., Array]) -> Any:
            # A task for each covariate and field, so that selecting one computes no other.
            layers = [panel.field(partial(function, [k]), shared) for k in range(len(names))]
            return self._masked(panel, at, _even(da.concatenate(layers)))

        estimate, error = field(evaluate.estimates), field(evaluate.std_errors)
        fields = {
            name: (("covariate", *panel.dims), values, {"long_name": _FIELDS[name]})
            for name, values in wald(estimate, error, level, model.freedom).items()
        }
        return xr.Dataset(
            fields, self._coords(panel, error, "covariate", *fields), {"level": level}
        )

    def component(self, process: str, axes: tuple[int, ...], at: Any) -> Any:
        panel, names = self._places(at, axes), self.model.design.names
        function, shared = partial(evaluate.components, axes), share(self.model)
        if not isinstance(panel, Cube):
            return panel.frame(function, shared, pd.Index(names, name="covariate"))
        values = self._masked(panel, at, _even(panel.field(function, shared, len(names))))
        attrs = {"long_name": f"{process} part of the coefficient"}
        coords = self._coords(panel, values, "covariate", "component")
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
        coords = self._coords(panel, values, "draw", "covariate", "sample")
        attrs = {"long_name": "posterior draw"}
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
        needed = [name for name in (*schema.x, schema.offset, *extra) if name is not None]
        panel = panel_of(data, schema, list(dict.fromkeys(needed)), order=self._order)
        if not isinstance(panel, Cube):
            return panel.frame(function, share(self.model), pd.Index(list(labels)))
        values = _even(panel.field(function, share(self.model), len(labels)))
        units = schema.units.get(schema.y) if in_units else None
        attrs = {"units": units} if units else {}
        layers = {
            name: (panel.dims, layer, {"long_name": f"{label} {schema.y}", **attrs})
            for (name, label), layer in zip(labels.items(), values, strict=True)
        }
        return xr.Dataset(layers, self._coords(panel, values, *labels))

    @property
    def _order(self) -> tuple[Any, ...]:
        """The fitted cube's dims, with those of a new grid where its last spatial one stood."""
        schema = self.model.design.coding.schema
        dims = () if self.template is None else self.template.dims
        spatial = () if self.template is None else self.template.seen.dims
        cut = max((dims.index(dim) + 1 for dim in spatial if dim in dims), default=0)
        return (*dims[:cut], schema.north, schema.east, *dims[cut:])

    def _places(self, at: Any, axes: Sequence[int] | None = None) -> Panel:
        if at is None and self.template is None:
            raise InputError(
                "This fit has no cube of its own, as it was made from a table or from parts that "
                "form no grid. Say where with at=: a table or a Dataset with the coordinates."
            )
        if at is None and self.template is not None:
            at = self.template.coords
        elif isinstance(at, xr.Coordinates):
            at = at.to_dataset()
        elif isinstance(at, Mapping) and not isinstance(at, xr.Dataset):
            try:
                at = xr.Dataset(coords=at)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"at cannot be read as coordinates: {error}. Map each coordinate's name to a "
                    "value or a list, which span a grid, or give a Dataset or a table."
                ) from error
        return panel_of(at, self.model.design.coding.schema, (), axes, self._order)

    def _masked(self, cube: Cube, at: Any, values: Any) -> Any:
        """Return the values with never-observed sites missing, on the fit's own cube."""
        if at is not None or self.template is None or not cube.space or self.template.seen.all():
            return values
        sites = xr.DataArray(self.template.seen)
        seen = sites.expand_dims(list(cube.time)).transpose(*cube.dims).values
        chunks = [
            c if n > 1 else (n,)
            for c, n in zip(values.chunks[-seen.ndim :], seen.shape, strict=True)
        ]
        return da.where(share_array(seen, tuple(chunks)), values, np.nan)

    def _coords(self, cube: Cube, values: Any, *ours: str) -> Any:
        """Return the coordinates for the values, less those with names that the result needs."""
        for name in ours:
            if name in cube.dims:
                raise InputError(f"The result needs the name {name!r}. Rename that dimension.")
        coords = cube.coordinates().drop_vars(ours, errors="ignore")
        chunks = dict(zip(cube.dims, values.chunks[values.ndim - len(cube.dims) :], strict=True))
        lazy = {name: c for name, c in coords.variables.items() if c.chunks is not None}
        coords = coords.assign_coords(
            {name: c.chunk({dim: chunks[dim] for dim in c.dims}) for name, c in lazy.items()}
        )
        if "covariate" in ours:
            coords = coords.assign_coords(covariate=np.array(self.model.design.names, object))
            # Selecting one name makes a fixed-width string, which Zarr warns of when it is written.
            coords.variables["covariate"].encoding = {"dtype": object}
        return coords.coords


def _even(values: Any) -> Any:
    """Return the array with chunks that Zarr can store: equal, but for a shorter last one."""
    uneven = {
        axis: max(sizes)
        for axis, sizes in enumerate(values.chunks)
        if set(sizes[:-1]) - {max(sizes)}
    }
    return values.rechunk(uneven, method="tasks") if uneven else values
