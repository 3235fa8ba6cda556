import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dstvc
from tests.panels import MATRIX_FREE
from tests.store.panels import MODEL, assert_identical, panel


def reloaded(saved, path):
    saved.save(path / "saved.zarr")
    return dstvc.load(path / "saved.zarr")


def assert_same_fields(a, b, where=""):
    """Walk the dataclasses, so that a field which the format forgets fails here.

    `_known` is a cache.
    """
    if dataclasses.is_dataclass(a):
        assert type(a) is type(b), where
        for name in (field.name for field in dataclasses.fields(a) if field.name != "_known"):
            assert_same_fields(getattr(a, name), getattr(b, name), f"{where}.{name}")
    elif isinstance(a, np.ndarray):
        np.testing.assert_array_equal(a, b, where, strict=True)
    elif isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True)
    elif isinstance(a, xr.Dataset | xr.Variable):
        xr.testing.assert_identical(a, b)
    elif isinstance(a, dict):
        assert a.keys() == b.keys(), where
        for key in a:
            assert_same_fields(a[key], b[key], f"{where}[{key!r}]")
    elif isinstance(a, list | tuple):
        assert type(a) is type(b), where
        for first, second in zip(a, b, strict=True):
            assert_same_fields(first, second, where)
    else:
        assert a == b or (a != a and b != b), where


@pytest.fixture(scope="module")
def with_tail():
    with MATRIX_FREE.in_force():
        model = MODEL | {"x": ["x", "soil"], "weights": "weight", "offset": "known"}
        options = dstvc.Options(keep={"x": "space:time"}, criterion="aic", seed=3)
        fit = dstvc.fit(panel(), **model, options=options)
    assert len(fit._model.posterior.draws)
    return fit


def test_a_loaded_fit_gives_identical_results(with_tail, tmp_path):
    loaded = reloaded(with_tail, tmp_path)
    assert_same_fields(with_tail, loaded)
    assert_identical(with_tail, loaded, panel())
    assert str(loaded.summary()) == str(with_tail.summary())
    assert loaded.coefficients().estimate.isel(site=3).isnull().all()


def test_a_fit_pickles(with_tail):
    assert_identical(with_tail, pickle.loads(pickle.dumps(with_tail)), panel())


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_a_fit_of_counts_is_saved_in_strict_json(family, tmp_path):
    data = panel()
    mean = np.exp(0.3 * data.y.fillna(0))
    counts = np.random.default_rng(0).poisson(mean)
    data["y"] = mean.copy(data=counts > 1 if family == "binomial" else counts)
    fit = dstvc.fit(data, **MODEL, terms="S", family=family)
    loaded = reloaded(fit, tmp_path)
    assert_same_fields(fit, loaded)
    assert_identical(fit, loaded, data)
    for file in tmp_path.rglob("zarr.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)


def test_a_fit_without_terms_axes_or_covariates_loads(tmp_path):
    data = panel().isel(time=0)
    fit = dstvc.fit(data, "y", space=("east", "north"), terms="LM")
    assert_same_fields(fit, reloaded(fit, tmp_path))


@pytest.mark.parametrize(
    "names",
    [["a/b", "zarr.json", "", "..", "<é\n>"], [0, 1, 2, 3, 4]],
    ids=["odd", "numbers"],
)
def test_a_fit_of_a_table_keeps_its_names_levels_and_zone(names, tmp_path):
    table = panel().to_dataframe().reset_index()
    start = pd.Timestamp("2021-03-27", tz="Europe/Paris")
    table["time"] = start + pd.to_timedelta(4 * table["time"], "h")
    table["soil"] = pd.Categorical(table["soil"], ["sand", "peat", "clay", "loam"])
    y, x, soil, east, time = names
    table = table.rename(columns=dict(zip(["y", "x", "soil", "east", "time"], names, strict=True)))
    axes = [dstvc.Cyclic(time, "day")]
    fit = dstvc.fit(table, y, [x, soil], space=(east, "north"), time=axes, terms={x: "STc"})
    loaded = reloaded(fit, tmp_path)
    assert_same_fields(fit, loaded)
    assert_identical(fit, loaded, table, table)


def test_statistics_on_grids_and_on_listed_cells_load_as_they_were(tmp_path):
    grid = dstvc.accumulate(panel(), **MODEL, weights="weight")
    rows = pd.DataFrame(np.random.default_rng(0).random((200, 6)))
    rows.columns = ["y", "x", "east", "north", "time", "weight"]
    both = grid + dstvc.accumulate(rows, **MODEL, weights="weight", like=grid)
    assert [part.frame.cells is None for part in both._problem.gram.margins] == [True, False]
    for statistics in grid, both:
        assert_same_fields(statistics, reloaded(statistics, tmp_path))
