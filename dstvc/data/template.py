"""What a fit remembers of its cube: the coordinates, and which sites had data."""

from collections.abc import Collection, Hashable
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
        # A coordinate over sites and times is as large as a variable, and repeats are no place.
        sides = set(cube.space), set(cube.time) - set(cube.repeats)
        large = [n for n, c in coords.coords.items() if not any(set(c.dims) <= s for s in sides)]
        coords = coords.drop_vars(large).compute().copy(deep=True)
        return cls(coords, tuple(dim for dim in cube.dims if dim in coords.dims), seen)

    def joined(self, other: "Template", needed: Collection[Hashable]) -> "Template | None":
        """Return the cube of two parts, or None if they are not slices of one along one dim.

        A coordinate that the parts do not share is dropped, unless the model has `needed` it.
        """
        ours, theirs = self.coords, other.coords
        unshared = set(ours.variables) ^ set(theirs.variables)
        for name in set(ours.variables) - unshared:
            a, b = ours.variables[name], theirs.variables[name]
            if set(a.dims) != set(b.dims) or not (a.ndim or _equal(a, b)):
                unshared.add(name)
        if set(self.dims) != set(other.dims) or unshared.intersection(needed):
            return None
        ours, theirs = (part.drop_vars(unshared, errors="ignore") for part in (ours, theirs))
        changed = [
            set(variable.dims)
            for name, variable in ours.variables.items()
            if not _equal(variable, theirs.variables[name])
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
            seen = xr.concat([xr.DataArray(self.seen), xr.DataArray(other.seen)], dim).variable
        else:
            seen = self.seen | other.seen
        if dim not in coords.xindexes:
            return Template(coords, self.dims, seen)
        index = coords[dim].to_index()
        if not index.is_unique:
            return None
        parts = ours[dim].to_index(), theirs[dim].to_index()
        rising = all(part.is_monotonic_increasing for part in parts)
        if not (rising or all(part.is_monotonic_decreasing for part in parts)):
            return Template(coords, self.dims, seen)
        order = {dim: np.argsort(index)[:: 1 if rising else -1]}
        return Template(coords.isel(order), self.dims, seen.isel(order, missing_dims="ignore"))


def _equal(a: xr.Variable, b: xr.Variable) -> bool:
    return xr.DataArray(a.to_base_variable()).equals(
        xr.DataArray(b.to_base_variable()).transpose(*a.dims)
    )
