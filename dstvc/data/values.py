"""Telling numbers from labels, and reading each kind from any array type."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dstvc.arrays import Array, Index
from dstvc.errors import InputError, listed

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_NEITHER = {"date", "datetime", "datetime64", "time", "timedelta", "period", "complex"}
_NUMBER = re.compile(r"[<>$€£]?\s*[-+−]?(\d[\d,. _]*|\.\d+)([eE][-+]?\d+)?\s*%?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAYS = (
    r"\d{4}[-/]\d\d?([-/]\d\d?)?",
    r"\d{4}\.\d\d?\.\d\d?",
    r"\d\d?[-/.]\d\d?[-/.]\d{2,4}",
    rf"\d\d?[- ]?{_MONTH}[-, ]*\d{{2,4}}",
    rf"{_MONTH}[- ](\d\d?,? )?\d{{4}}",
)
_DATE = re.compile(rf"({'|'.join(_DAYS)})([ T]\d.*)?", re.IGNORECASE)
_EVENTS = {"yes", "y", "true", "t", "present", "positive", "success"}
_PLACEHOLDERS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "missing"}


def declared_levels(dtype: Any) -> tuple[str, ...] | None:
    """Return a categorical type's levels, which Arrow's does not list, or None for other types."""
    if isinstance(dtype, pd.CategoricalDtype):
        return tuple(map(label_of, dtype.categories))
    if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
        return ()
    return None


def is_labelled(sample: Any, name: str) -> bool:
    """Return whether a variable holds labels. Its type decides, or for objects a sample."""
    dtype = sample.dtype
    if declared_levels(dtype) is not None or isinstance(dtype, pd.StringDtype):
        return True
    if dtype.kind in "iufb":
        return False
    values = np.asarray(sample, object).ravel()
    values = values[~pd.isna(values)]
    kind = pd.api.types.infer_dtype(values)
    odd = any(hasattr(v, "calendar") or not isinstance(v, Hashable) for v in values[:1])
    if odd or dtype.kind in "Mmc" or kind in _NEITHER:
        held = f"{type(values[0]).__name__} objects" if dtype == np.dtype(object) else dtype
        raise InputError(
            f"{name!r} holds {held}, which is neither real numbers nor labels. Convert it to "
            "numbers: divide a duration by its unit, such as pd.Timedelta('1D'). Dates belong in "
            "time=."
        )
    return kind not in _NUMBERS


def numbers(values: Any, name: str) -> Array:
    """Return a NumPy array of real numbers, with NaN for missing values."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        return np.asarray(values)
    flat = pd.Series(np.ravel(values) if isinstance(values, np.ndarray) else values)
    if flat.dtype.kind not in "iufb":
        flat = flat.astype(object)
        if is_labelled(flat, name):
            raise not_numbers(name, flat)
    return np.asarray(flat.to_numpy(float, na_value=np.nan).reshape(values.shape))


def not_numbers(name: str, sample: Any) -> InputError:
    """Return the error for text, with the advice that works on these values."""
    found = list(pd.Series(np.ravel(np.asarray(sample, object))).dropna().head(100_000).unique())
    words = [v for v in found if str(v).strip().lower() not in _PLACEHOLDERS]
    if not words or any(_NUMBER.fullmatch(label_of(word).strip()) for word in words):
        fix = "Convert it with pd.to_numeric or .astype(float)."
        if len(words) < len(found) or pd.to_numeric(pd.Series(words), "coerce").isna().any():
            fix = "Convert it with pd.to_numeric, once signs, separators and words are out of it."
    elif len(words) <= 2:
        event = next((w for w in words if label_of(w).lower() in _EVENTS), max(words, key=str))
        values = f"data[{name!r}]"
        fix = f"Make it 0/1, as in ({values} == {event!r}).where({values}.notnull())."
    else:
        fix = f"Give each of {listed(words, 5)} a number, or compare it with == for a 0/1 outcome."
    return InputError(f"{name!r} must hold numbers, but it holds text or categories. {fix}")


def labels(values: Any) -> tuple[Index, list[str]]:
    """Return a code for each value, −1 where it is missing, and the label of each code."""
    flat = values
    if isinstance(values, np.ndarray):
        plain = values.dtype.kind in "iuf" and values.dtype.isnative
        flat = values.ravel() if plain else values.astype(object).ravel()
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
    cures = (
        (_DATE, "dates", "pd.to_datetime and use it in time="),
        (_NUMBER, "numbers", "pd.to_numeric"),
    )
    for pattern, kind, cure in cures:
        if real and sum(bool(pattern.fullmatch(text)) for text in real) > 0.9 * len(real):
            raise InputError(
                f"{name!r} holds {kind} stored as text, such as {listed(real[:3])}. Convert it "
                f"with {cure}. If they are labels, use .astype('category') in a table, or in a "
                "Dataset whole numbers with a flag_values attribute."
            )
