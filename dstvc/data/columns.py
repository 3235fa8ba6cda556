"""The names and types of a table's columns and index levels, before any pass over its rows."""

from collections.abc import Mapping
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd

from dstvc.data.schema import Schema, require
from dstvc.data.shapes import holds_shapes
from dstvc.data.values import declared_levels
from dstvc.errors import InputError, unknown


class TableSource:
    def __init__(self, data: Any) -> None:
        self.lazy = isinstance(data, dd.DataFrame)
        if not all(isinstance(name, str) for name in data.columns):
            data = data.map_partitions(_renamed) if self.lazy else _renamed(data)
        self.data = data
        self._empty = dd.utils.make_meta(data) if self.lazy else data.iloc[:0]

    def names(self) -> list[Any]:
        columns = list(self.data.columns)
        return columns + [name for name in _index_levels(self._empty) if name not in columns]

    def attrs(self, name: str) -> Mapping[Any, Any]:
        return {}

    def sample(self, name: str) -> Any:
        if not self.lazy:
            return column_of(self.data, name)
        empty = column_of(self._empty, name)
        if empty.dtype.kind in "iufbMmc" or isinstance(empty.dtype, pd.PeriodDtype):
            return empty
        frame = self.data[[name] if name in self.data.columns else []]
        for partition in frame.to_delayed():
            values = dask.delayed(_first_values)(partition, name).compute()
            if len(values):
                return values
        return empty

    def levels(self, name: str) -> tuple[str, ...] | None:
        column = column_of(self._empty, name)
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if self.lazy and categorical and not dd.utils.has_known_categories(column):
            # Parquet repeats a declared order in each partition. Sorted levels may be only those
            # that one partition happens to have, and must not come before the others.
            dtype = self.sample(name).dtype
            in_order = isinstance(dtype, pd.CategoricalDtype) and (
                dtype.ordered or not dtype.categories.is_monotonic_increasing
            )
            return declared_levels(dtype) if in_order else ()
        return declared_levels(column.dtype)

    def shapes(self, name: str) -> Any:
        return self._empty[name].array if holds_shapes(self._empty, name) else None

    def check_replicates(self, schema: Schema) -> None:
        """Rows may repeat a cell in any case, so the names need only be there."""
        for name in schema.replicates:
            require(self, "replicate", name)

    def absent(self, kind: str, name: str) -> InputError:
        return unknown(kind, name, self.names())


def _renamed(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with text for labels. As in pandas, ("east", "") is also just "east"."""
    names = [(str(label), i) for i, label in enumerate(frame.columns)]
    for i, label in enumerate(frame.columns):
        if isinstance(label, tuple) and set(label[1:]) == {""}:
            names.append((str(label[0]), i))
    if len(names) > frame.shape[1]:
        frame = pd.DataFrame(frame).iloc[:, [i for _, i in names]]
    return frame.set_axis([name for name, _ in names], axis="columns")


def _index_levels(frame: pd.DataFrame) -> dict[str, int]:
    """Return the index's levels by name. An index of times that has no name is "index"."""
    index = frame.index
    if index.name is None and (index.dtype.kind in "Mm" or isinstance(index, pd.PeriodIndex)):
        return {"index": 0}
    return {str(name): i for i, name in enumerate(index.names) if name is not None}


def column_of(frame: pd.DataFrame, name: str) -> Any:
    if name in frame.columns:
        return frame[name]
    if frame.index.nlevels == 1:
        return frame.index
    return frame.index.get_level_values(frame.index.names[_index_levels(frame)[name]])


def _first_values(frame: pd.DataFrame, name: str) -> pd.Series:
    return pd.Series(column_of(frame, name)).dropna().head(1000).copy()
