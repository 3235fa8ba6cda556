import tracemalloc

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dstvc import Linear, Space
from dstvc.data.rows import RowReader
from tests.data.panels import (
    assert_least_squares,
    assert_same_fit,
    cube,
    fit,
    linear,
    refused,
    table,
)


def dated(rows):
    start = pd.Timestamp("2024-01-01", tz="Europe/Paris")
    return rows.assign(t=start + pd.to_timedelta(rows.t, "D"))


def with_empty_partitions(rows):
    return dd.from_map(
        lambda part: rows.iloc[part], [slice(0), slice(99), slice(0), slice(99, None)]
    )


FORMS = {
    "plain": lambda r: r,
    "shuffled": lambda r: r.sample(frac=1, random_state=0),
    "repeated labels": lambda r: r.set_axis(["a", "b"] * 96),
    "time in the index": lambda r: dated(r).set_index("t"),
    "time in the index and a column": lambda r: r.set_index("t", drop=False),
    "all coordinates in a MultiIndex": lambda r: dated(r).set_index(["north", "t", "east"]),
    "nullable": lambda r: r.convert_dtypes(),
    "arrow": lambda r: dated(r).convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda r: dated(r).astype(object),
    "unrelated columns": lambda r: r.assign(notes=[[]] * len(r), gaps=np.nan),
    "dask": lambda r: dd.from_pandas(r, npartitions=5),
    "dask with time in the index": lambda r: dd.from_pandas(dated(r).set_index("t"), npartitions=3),
    "dask with periods": lambda r: dd.from_pandas(
        r.assign(t=pd.PeriodIndex.from_ordinals(r.t.astype(int), freq="D")), npartitions=2
    ),
    "dask with empty partitions": with_empty_partitions,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_balanced_table_gives_the_fit_of_its_cube_and_keeps_its_index(reference, form):
    rows = FORMS[form](table())
    found = fit(rows)
    assert_same_fit(found, reference)
    results = found.predict(rows), found.coefficients(rows)
    assert all(dask.is_dask_collection(r) == dask.is_dask_collection(rows) for r in results)
    rows, predicted, coefficients = dask.compute(rows, *results)
    pd.testing.assert_index_equal(predicted.index, rows.index)
    pd.testing.assert_index_equal(coefficients.index, rows.index)
    expected = reference.predict(cube()).values.ravel()[np.argsort(table().x)]
    np.testing.assert_allclose(predicted.to_numpy()[np.argsort(rows.x)], expected, atol=1e-4)


def test_a_long_pandas_table_is_cut_into_tiles(reference, planned):
    planned(tile_rows=50)
    found = fit(table())
    assert_same_fit(found, reference)
    np.testing.assert_allclose(found.predict(table()), reference.predict(table()), atol=1e-4)


def test_an_index_of_dates_without_a_name_is_called_index(reference):
    assert_same_fit(fit(dated(table()).set_index("t").rename_axis(None), time="index"), reference)


@pytest.mark.parametrize("lazy", [False, True])
def test_columns_may_be_numbered(reference, lazy):
    rows = pd.DataFrame(table()[["y", "x", "east", "north", "t"]].to_numpy())
    rows = dd.from_pandas(rows, npartitions=2) if lazy else rows
    found = fit(rows, 0, [1], space=(2, 3), time=4)
    assert list(found.fixed.index) == ["Intercept", "1"]
    assert_same_fit(found, reference)
    np.testing.assert_allclose(found.predict(rows), reference.predict(table()), atol=1e-4)


def test_columns_may_have_two_levels(reference):
    rows = pd.concat({"a": table()}, axis="columns")
    space, time = (("a", "east"), ("a", "north")), Linear(("a", "t"))
    assert_same_fit(fit(rows, ("a", "y"), [("a", "x")], space=space, time=time), reference)


def test_repeats_of_a_site_and_time_all_count():
    rows = pd.concat([table(), table().iloc[::3].assign(y=lambda r: r.y + r.x**2)])
    found = linear(rows)
    assert found.nobs == 256
    assert_least_squares(found, rows.y, rows.x)


def test_a_scattered_table_never_becomes_a_grid():
    count, rng = 12_000, np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(size=(count, 4)), columns=["east", "north", "t", "x"])
    truth = np.sin(3 * rows.east) + rows.t**2 + 2 * rows.x
    rows["y"] = truth + rng.normal(0, 0.3, count)
    tracemalloc.start()
    try:
        found = fit(rows, space=Space("east", "north", rank=60), time=Linear("t", rank=8))
        predicted = found.predict(rows)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * count**2 / 4
    assert np.std(predicted - truth) < 0.04


@pytest.mark.parametrize("backend", [None, "pyarrow"])
def test_parquet_is_read_a_partition_at_a_time(tmp_path, monkeypatch, backend):
    rows = dated(table())
    rows["kind"] = np.where(rows.index < 64, None, np.where(rows.index % 3, "old", "new"))
    rows["kind"] = rows.kind.astype("string")
    dd.from_pandas(rows, npartitions=3).to_parquet(tmp_path)
    expected, lengths, read = fit(rows, x=["x", "kind"]), [], RowReader.__call__

    def spy(*arguments):
        lengths.append(len(arguments[-1]))
        return read(*arguments)

    monkeypatch.setattr(RowReader, "__call__", spy)
    found = fit(dd.read_parquet(tmp_path, dtype_backend=backend), x=["x", "kind"])
    assert_same_fit(found, expected)
    assert 0 < max(lengths) < len(rows)


def test_a_declared_order_of_categories_survives_parquet(tmp_path):
    rows = table()
    rows["size"] = pd.Categorical.from_codes(2 - rows.index // 64, ["small", "medium", "large"])
    dd.from_pandas(rows, npartitions=3).to_parquet(tmp_path)
    found = linear(dd.read_parquet(tmp_path), x="size")
    assert list(found.fixed.index) == ["Intercept", "size[medium]", "size[large]"]
    assert_least_squares(found, rows.y, rows["size"] == "medium", rows["size"] == "large")


@pytest.mark.parametrize("levels", [("c", "b", "a"), (10, 9, 2)])
def test_unknown_categories_get_one_reference_however_they_are_partitioned(levels):
    rows = table().assign(kind=np.repeat(levels, 64))
    found = linear(with_empty_partitions(rows).astype({"kind": "category"}), x="kind")
    assert list(found.fixed.index[1:]) == [f"kind[{levels[1]}]", f"kind[{levels[0]}]"]
    assert_least_squares(found, rows.y, rows.kind == levels[1], rows.kind == levels[0])


def test_a_folder_for_each_time_gives_a_time_axis(reference, tmp_path):
    table().astype({"t": int}).to_parquet(tmp_path, partition_cols=["t"])
    assert_same_fit(fit(dd.read_parquet(tmp_path)), reference)


def test_two_columns_of_one_name_are_refused(reference):
    rows = pd.concat([table(), table().x], axis="columns")
    for use in fit, reference.predict:
        with refused("Two columns are named 'x'. Drop or rename one"):
            use(rows)


def test_a_table_without_rows_has_no_fit_and_no_prediction(reference):
    with refused("'y' has no observed cell"):
        fit(table().iloc[:0])
    assert reference.predict(table().iloc[:0]).empty
