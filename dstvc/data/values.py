"""Telling numbers from labels, and reading each kind from any array type."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dstvc.arrays import Array, Index
from dstvc.errors import InputError, listed

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_NUMBER = re.compile(r"[<>$€£]?\s*[-+−]?(\d[\d,. _]*|\.\d+)([eE][-+]?\d+)?\s*%?")
_DATE = re.compile(r"(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([ T]\d.*)?")
_PLACEHOLDERS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "missing"}


def is_labelled(sample: Any, name: str) -> bool:
    """Return whether a variable holds labels. Its type decides, or for objects a sample."""
    dtype = sample.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return True
    if dtype.kind in "iufb":
        return False
    kind = pd.api.types.infer_dtype(np.asarray(sample, object).ravel(), skipna=True)
    if dtype.kind in "Mmc" or kind in ("date", "datetime", "timedelta", "period"):
        raise InputError(
            f"{name!r} has the type {dtype}, which is neither real numbers nor labels. "
            "Convert it to numbers; dates belong in time=."
        )
    return kind not in _NUMBERS


def numbers(values: Any, name: str) -> Array:
    """Return a NumPy array of real numbers, with NaN for missing values."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        return np.asarray(values)
    flat = pd.Series(np.ravel(values) if isinstance(values, np.ndarray) else values)
    if pd.api.types.infer_dtype(flat, skipna=True) == "string" and flat.notna().any():
        raise not_numbers(name)
    try:
        return np.asarray(flat.to_numpy(float, na_value=np.nan).reshape(values.shape))
    except (TypeError, ValueError):
        raise not_numbers(name) from None


def not_numbers(name: str) -> InputError:
    return InputError(
        f"{name!r} must hold numbers, but it holds text or categories. "
        "Convert it with pd.to_numeric or .astype(float)."
    )


def labels(values: Any) -> tuple[Index, list[str]]:
    """Return a code for each value, −1 where it is missing, and the label of each code."""
    flat = np.asarray(values, object).ravel() if isinstance(values, np.ndarray) else values
    codes, found = pd.factorize(flat)
    return codes.reshape(values.shape), [label_of(value) for value in found]


def label_of(value: object) -> str:
    """Return a level's name. Whole numbers keep theirs when a missing value makes them floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def refuse_disguised(name: str, levels: Iterable[str]) -> None:
    """Refuse text whose values are numbers or dates, nearly all of them."""
    real = [text.strip() for text in levels if text.strip().lower() not in _PLACEHOLDERS]
    for pattern, kind, fix in (_DATE, "dates", "time="), (_NUMBER, "numbers", "pd.to_numeric"):
        if real and sum(bool(pattern.fullmatch(text)) for text in real) > 0.9 * len(real):
            advice = "pd.to_datetime and use it in time=" if fix == "time=" else fix
            raise InputError(
                f"{name!r} holds {kind} stored as text, such as {listed(real[:3])}. Convert it "
                f"with {advice}; or, if they are labels, with .astype('category')."
            )
