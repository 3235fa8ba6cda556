"""What a fit remembers of its cube: the coordinates, and which sites had data."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dstvc.data.cube import Cube


@dataclass(frozen=True)
class Template:
    coords: xr.Dataset
    dims: tuple[Hashable, ...]
    seen: xr.Variable

    @classmethod
    def of(cls, cube: Cube, seen: xr.Variable) -> "Template":
        coords = cube.coordinates()
        # A coordinate over sites and times is as large as a variable.
        sides = set(cube.space), set(cube.time)
        large = [n for n, c in coords.coords.items() if not any(set(c.dims) <= s for s in sides)]
        coords = coords.drop_vars(large).compute()
        return cls(coords, tuple(dim for dim in cube.dims if dim in coords.dims), seen)

    def joined(self, other: "Template") -> "Template | None":
        """Return the cube of two parts, or None if they are not slices of one along one dim."""
        ours, theirs = self.coords, other.coords
        if set(self.dims) != set(other.dims) or set(ours.variables) != set(theirs.variables):
            return None
        changed = [
            set(variable.dims)
            for name, variable in ours.variables.items()
            if variable.ndim and not variable.equals(theirs.variables[name])
        ]
        if not changed:
            return Template(ours, self.dims, self.seen | other.seen)
        along = set.intersection(*changed)
        if len(along) != 1:
            return None
        (dim,) = along
        coords = xr.concat(
            [ours, theirs], dim, coords="minimal", compat="override", join="override"
        )
        if dim in self.seen.dims:
            seen = xr.Variable.concat([self.seen, other.seen], dim)
        else:
            seen = self.seen | other.seen
        if dim not in coords.indexes:
            return Template(coords, self.dims, seen)
        index = coords.indexes[dim]
        if not index.is_unique:
            return None
        falling = len(ours[dim]) > 1 and ours.indexes[dim].is_monotonic_decreasing
        order = {dim: np.argsort(index)[:: -1 if falling else 1]}
        return Template(coords.isel(order), self.dims, seen.isel(order, missing_dims="ignore"))
