"""Containers other than Datasets and pandas' plain frames."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from dstvc import Cyclic, Linear
from tests.data.panels import assert_least_squares, assert_same_fit, cube, fit, linear, table

FORMS = {
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "a batch": pa.RecordBatch.from_pandas,
    "a stream that reads once": lambda rows: pa.table(rows).to_reader(50),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_table_of_another_library_fits_and_predicts_as_it_comes(form, reference):
    rows = table()
    found = fit(form(rows))
    assert_same_fit(found, reference)
    pd.testing.assert_series_equal(found.predict(form(rows)), found.predict(rows))
    assert found.residuals(form(rows)).notna().all()


@pytest.mark.parametrize(
    ("kind", "levels"),
    [
        (pl.String, ["old", "ruin"]),
        (pl.Categorical, ["old", "ruin"]),
        (pl.Enum(["ruin", "old", "new", "planned"]), ["old", "new"]),
    ],
)
def test_the_types_of_polars_are_read(kind, levels):
    rows = table()
    state = np.array(["ruin", "old", "new", None])[rows.index % 4]
    frame = pl.from_pandas(rows).with_columns(
        state=pl.Series(state.tolist(), dtype=kind),
        x=pl.when(pl.col("x") < 2).then(pl.col("x")),
        day=pl.date(2024, 1, pl.col("t").cast(pl.Int8) + 1),
        text=pl.format("2024-01-0{}", pl.col("t").cast(pl.Int8) + 1),
        unused=pl.concat_list("east", "north"),
    )
    found = linear(frame, x=["x", "state"], time=["day", Cyclic("text", "week")])
    assert list(found.fixed.index[2:]) == [f"state[{level}]" for level in levels]
    y = rows.y.where(pd.notna(state) & (rows.x < 2))
    assert_least_squares(found, y, rows.x, *(state == level for level in levels))


def test_a_node_of_a_tree_fits_with_the_coordinates_that_it_inherits(reference):
    data = cube()
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(coords={"t": data.t}), "sea": data.drop_vars("t")}
    )
    found = fit(tree["sea"])
    assert_same_fit(found, reference)
    xr.testing.assert_allclose(found.predict(tree["sea"]), reference.predict(data))


@pytest.mark.parametrize("time", ["t", ("t", ""), [("t", "")], Linear(("t", "")), ("when", "min")])
def test_columns_on_two_levels_go_by_the_names_that_pandas_takes(time, reference):
    rows = table().assign(when=lambda rows: rows.t)
    raw = rows.groupby(["east", "north", "t"]).agg(["min"]).reset_index()
    found = fit(raw, ("y", "min"), ("x", "min"), space=("east", ("north", "")), time=time)
    assert_same_fit(found, reference)
    assert found.predict(raw).notna().all()
