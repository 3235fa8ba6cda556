"""The record of what a fit remembers of its panel."""

import numpy as np
import pandas as pd

from dstvc.data.extent import Extent
from dstvc.store.cube import read_template, write_template
from dstvc.store.values import Group, get, get_labels, plain, put, put_labels, rich


def write_extent(parent: Group, extent: Extent) -> None:
    write_template(parent, extent.template)
    counts = {"responses": extent.responses, "left_out": plain(extent.left_out)}
    parent.create_group("cells", attributes=counts)
    for name, rows in ("table_sites", extent.sites), ("table_times", extent.times):
        if rows is not None:
            _write_rows(parent.create_group(name), rows)


def read_extent(parent: Group) -> Extent:
    sites, times = (
        _read_rows(parent[name]) if name in parent else None
        for name in ("table_sites", "table_times")
    )
    counts = parent["cells"].attrs if "cells" in parent else {}
    left_out = rich(counts.get("left_out")) or {}
    return Extent(read_template(parent), sites, times, counts.get("responses", 0), left_out)


def _write_rows(group: Group, rows: pd.DataFrame) -> None:
    group.attrs["columns"] = plain(list(rows.columns))
    for i, (_, column) in enumerate(rows.items()):
        if isinstance(column.iloc[0], bytes):
            put(group, f"column_{i}", ["byte"], np.frombuffer(b"".join(column), np.uint8))
            put(group, f"column_{i}_ends", ["row"], np.cumsum([len(item) for item in column]))
        else:
            put_labels(group, f"column_{i}", ["row"], column)


def _read_rows(group: Group) -> pd.DataFrame:
    columns = {}
    for i, name in enumerate(rich(group.attrs["columns"])):
        if f"column_{i}_ends" in group:
            pieces = np.split(get(group, f"column_{i}"), get(group, f"column_{i}_ends")[:-1])
            columns[name] = pd.Series([piece.tobytes() for piece in pieces], dtype=object)
        else:
            columns[name] = pd.Series(get_labels(group, f"column_{i}"))
    return pd.DataFrame(columns)
