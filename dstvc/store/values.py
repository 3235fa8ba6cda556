"""Arrays, numbers, names and labels of any type in a Zarr group, with no pickle."""

import datetime
import decimal
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import cftime
import numpy as np
import pandas as pd

from dstvc.arrays import Array
from dstvc.data.clock import Clock, clock_of
from dstvc.errors import warn

Group: TypeAlias = Any  # a zarr.Group, whose attributes have no static types

_CHUNK_NUMBERS = 2**21
_TICKS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_EPOCH = " since 1970-01-01"
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}


def put(group: Group, name: str, dims: Sequence[str], values: Array, **attrs: Any) -> None:
    """Write an array of numbers or text."""
    if values.ndim > 1 and np.isfortran(values):
        attrs["order"] = "F"  # BLAS rounds differently in the other order
    chunks, room = [], _CHUNK_NUMBERS
    for length in reversed(values.shape):
        chunks.append(max(1, min(length, room)))
        room //= chunks[-1]
    array = group.create_array(
        name,
        shape=values.shape,
        dtype=str if values.dtype.kind == "T" else values.dtype.newbyteorder("="),
        chunks=tuple(reversed(chunks)),
        dimension_names=dims,
        attributes=attrs,
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )
    if values.size:
        array[...] = values


def get(group: Group, name: str) -> Array:
    array = group[name]
    return np.asarray(array[...], order=array.attrs.get("order", "C"))


def number(value: float) -> float | str:
    """Return what `float` reads back. JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else str(float(value))


def plain(value: Any) -> Any:
    """Return a name, a label or an attribute as JSON. A type that JSON lacks is {type: content}."""
    if value is None or type(value) in (str, int, bool):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bytes):
        return {"bytes": value.decode("latin-1")}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufMmUSO":
        items = np.asarray(value).astype(np.int64) if value.dtype.kind in "Mm" else value
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
        return {tag: [value.dtype.str, list(value.shape), plain(np.ravel(items).tolist())]}
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [plain(item) for item in value]}
    if isinstance(value, Mapping):
        return {"mapping": [[plain(key), plain(item)] for key, item in value.items()]}
    if isinstance(value, cftime.datetime):
        fields = [*value.timetuple()[:6], value.microsecond]
        return {"cftime": [fields, value.calendar, value.has_year_zero]}
    if isinstance(value, datetime.datetime):
        return {"datetime": [value.isoformat(), _zone(value) if value.tzinfo else None]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.time):
        return {"time": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": plain(pd.Timedelta(value).to_timedelta64())}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [plain(value.left), plain(value.right), value.closed]}
    if isinstance(value, decimal.Decimal):
        return {"decimal": str(value)}
    warn(
        f"A coordinate or an attribute holds a {type(value).__name__}, which a store cannot. It is "
        "saved as text. To keep it as it is, pickle the object instead."
    )
    return str(value)


def rich(value: Any) -> Any:
    """Return what `plain` was given."""
    if isinstance(value, list):
        return [rich(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    match tag:
        case "missing":
            return _MISSING[content]
        case "bytes":
            return content.encode("latin-1")
        case "array" | "scalar":
            array = _objects(rich(content[2])).astype(content[0]).reshape(content[1])
            return array if tag == "array" else array[()]
        case "float":
            return float(content)
        case "tuple":
            return tuple(rich(content))
        case "mapping":
            return dict(rich(content))
        case "cftime":
            kind: Any = type(cftime.num2date(0, "days" + _EPOCH, content[1]))
            return kind(*content[0], has_year_zero=content[2])
        case "datetime":
            moment = pd.Timestamp(content[0])
            return moment if content[1] is None else moment.tz_convert(_tzinfo(content[1]))
        case "date":
            return datetime.date.fromisoformat(content)
        case "time":
            return datetime.time.fromisoformat(content)
        case "timedelta":
            return pd.Timedelta(rich(content))
        case "period":
            return pd.Period(ordinal=content[0], freq=content[1])
        case "interval":
            return pd.Interval(*rich(content))
        case "decimal":
            return decimal.Decimal(content)
    raise ValueError(f"Unknown type {tag!r} in a store.")


def put_labels(group: Group, name: str, dims: Sequence[str], values: Any) -> None:
    """Write a NumPy array of any type, or one of pandas' arrays or indexes."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        values = pd.Categorical(values)
        put(group, name, dims, values.codes, type="categorical", ordered=bool(dtype.ordered))
        put_labels(group, f"{name}_categories", [f"{name}_category"], dtype.categories)
    elif isinstance(dtype, pd.IntervalDtype):
        values = pd.IntervalIndex(values)
        put_labels(group, name, dims, values.left)
        put_labels(group, f"{name}_right", dims, values.right)
        group[name].attrs["closed"] = values.closed
    elif isinstance(dtype, pd.PeriodDtype):
        put(group, name, dims, pd.PeriodIndex(values).asi8, type="period", pandas=str(dtype))
    elif isinstance(dtype, pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values)
        _put_numpy(group, name, dims, values.tz_convert(None).to_numpy(), zone=_zone(values))
    elif not isinstance(dtype, np.dtype):
        _put_numpy(group, name, dims, _objects(list(values)), pandas=str(dtype))
    else:
        _put_numpy(group, name, dims, np.asarray(values))


def get_labels(group: Group, name: str) -> Any:
    """Return a NumPy array, or an index if the type is one of pandas' own."""
    attrs, stored = group[name].attrs, get(group, name)
    values: Any
    match attrs["type"]:
        case "categorical":
            categories = as_index(get_labels(group, f"{name}_categories"))
            return pd.Index(pd.Categorical.from_codes(stored, categories, attrs["ordered"]))
        case "period":
            return pd.PeriodIndex.from_ordinals(stored, freq=pd.PeriodDtype(attrs["pandas"]).freq)
        case "cftime":
            zero = attrs["has_year_zero"]
            dates = cftime.num2date(stored, attrs["units"], attrs["calendar"], has_year_zero=zero)
            values = np.asarray(dates, object)
        case "json":
            values = _objects([rich(json.loads(text)) for text in stored.ravel()])
            values = values.reshape(stored.shape).astype(attrs["numpy"])
        case "text":
            values = stored.astype(object).astype(attrs["numpy"])
        case _:
            values = stored.astype(attrs["numpy"])
    if "zone" in attrs:
        values = pd.DatetimeIndex(values, tz="UTC").tz_convert(_tzinfo(attrs["zone"]))
    if "pandas" in attrs:
        values = pd.Index(values, dtype=attrs["pandas"])
    if "closed" in attrs:
        right = get_labels(group, f"{name}_right")
        values = pd.IntervalIndex.from_arrays(values, right, attrs["closed"])
    return values


def as_index(labels: Any) -> pd.Index:
    return pd.Index(labels, dtype=object if labels.dtype == object else None, tupleize_cols=False)


def _put_numpy(group: Group, name: str, dims: Sequence[str], values: Array, **attrs: Any) -> None:
    kind = values.dtype.kind
    attrs["numpy"] = "T" if kind == "T" else values.dtype.str
    if kind in "biufc":
        return put(group, name, dims, values, type="numbers", **attrs)
    if kind in "Mm":
        units = _TICKS[np.datetime_data(values.dtype)[0]] + _EPOCH * (kind == "M")
        return put(group, name, dims, values.astype(np.int64), type="ticks", units=units, **attrs)
    items = values.ravel().tolist()
    if all(isinstance(item, str) and item.isprintable() for item in items):
        return put(group, name, dims, values.astype("T"), type="text", **attrs)
    dates = all(isinstance(item, cftime.datetime) for item in items)
    if dates and len({(item.calendar, item.has_year_zero) for item in items}) == 1:
        attrs |= {"calendar": items[0].calendar, "has_year_zero": items[0].has_year_zero}
        units = _TICKS["us"] + _EPOCH
        ticks = np.asarray(cftime.date2num(values, units), np.int64)
        return put(group, name, dims, ticks, type="cftime", units=units, **attrs)
    texts = np.array([json.dumps(plain(item)) for item in items], "T").reshape(values.shape)
    return put(group, name, dims, texts, type="json", **attrs)


def _objects(items: list[Any]) -> Array:
    """Return a flat array, even of tuples."""
    return np.fromiter(items, object, len(items))


def _zone(dates: Any) -> str | int | None:
    return clock_of(pd.DatetimeIndex([], tz=dates.tzinfo), "").zone


def _tzinfo(zone: str | int) -> Any:
    return Clock("dates", zone).tzinfo
