"""CF's `valid_range`, `valid_min` and `valid_max`, outside which a value is missing."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from dstvc.arrays import Array, Mask
from dstvc.errors import InputError

Range: TypeAlias = tuple[float, float]

_UNPACKING = {"scale_factor": 1.0, "add_offset": 0.0}


@dataclass(frozen=True)
class Invalid:
    """The cells of a variable that lay outside its valid range, and all values as they were."""

    outside: Mask
    values: Array


def declared_limits(variable: xr.Variable, name: str) -> Array | None:
    """Return the two limits as the file has them, with the type's own for one that is not there."""
    attrs = variable.attrs
    given = [attrs[key] for key in ("valid_min", "valid_max") if key in attrs]
    if variable.dtype.kind not in "iuf" or not (given or "valid_range" in attrs):
        return None
    try:
        limits = stored_numbers(variable, attrs.get("valid_range", given))
        if "valid_range" not in attrs and len(limits) == len(given) == 1:
            limits = np.insert(limits, *((1, np.inf) if "valid_min" in attrs else (0, -np.inf)))
        low, high = limits
    except (TypeError, ValueError):
        shown = attrs.get("valid_range", given)
        raise InputError(
            f"The valid range of {name!r} is declared as {shown!r}, which is not two numbers. "
            "Correct or delete its attributes valid_range, valid_min and valid_max."
        ) from None
    return np.array([low, high])


def stored_numbers(variable: xr.Variable, given: Any) -> Array:
    """Return an attribute's numbers, which may be text, or signed bytes for unsigned ones."""
    values = np.ravel(given)
    if values.dtype.kind == "U":
        values = np.array(" ".join(values).replace(",", " ").strip("[]() ").split())
    values = values.astype(float)
    if str(_packing(variable).get("_Unsigned")).lower() == "true":
        values = np.where(values < 0, values + 2.0 ** (8 * _stored(variable).itemsize), values)
    return values


def valid_range(variable: xr.Variable, name: str) -> Range | None:
    """Return the range of the unpacked values, widened by what rounding may have moved them."""
    limits = declared_limits(variable, name)
    if limits is None:
        return None
    packing = _packing(variable)
    scale, offset = (float(np.ravel(packing.get(k, d))[0]) for k, d in _UNPACKING.items())
    half = abs(scale) / 2 if _stored(variable).kind in "iu" and (scale, offset) != (1, 0) else 0.0
    if not _unpacked_already(variable, limits, scale, offset):
        limits = limits * scale + offset
    low, high = np.sort(limits).tolist()
    return low - (half or 1e-7 * abs(low)), high + (half or 1e-7 * abs(high))


def within(values: Array, valid: Range) -> tuple[Array, Invalid]:
    """Return the values with NaN outside the range, and what was there."""
    outside = (values < valid[0]) | (values > valid[1])
    if not outside.any():
        return values, Invalid(outside, values)
    exact = np.promote_types(values.dtype, np.float32)
    return np.where(outside, exact.type(np.nan), values), Invalid(outside, values)


def _packing(variable: xr.Variable) -> dict[Any, Any]:
    """Return the attributes as in the file: xarray moves those that it has applied."""
    return {**variable.encoding, **variable.attrs}


def _stored(variable: xr.Variable) -> np.dtype[Any]:
    stored: np.dtype[Any] = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return stored


def _unpacked_already(variable: xr.Variable, limits: Array, scale: float, offset: float) -> bool:
    """Return whether the limits are in the unpacked unit, as NCEP's are, against the convention.

    They are then floats on packed integers, and lie among the values that the packing can hold.
    """
    given = [value for key, value in variable.attrs.items() if str(key).startswith("valid_")]
    if _stored(variable).kind not in "iu" or np.ravel(given[0]).dtype.kind != "f":
        return False
    whole, limits = np.iinfo(_stored(variable)), limits[np.isfinite(limits)]
    size = float(whole.max) - whole.min
    middle = offset + scale * (whole.min + size / 2)
    if not len(limits) or (limits % 1).any():
        return True
    packed = whole.min <= limits.min() and limits.max() <= whole.max and np.ptp(limits) > size / 2
    return bool(not packed and np.abs(limits - middle).max() <= abs(scale) * size)
