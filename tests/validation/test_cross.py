"""Cross-validation against a loop by hand."""

import dask
import dask.dataframe as dd
import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dstvc

MODEL = {"y": "y", "x": "x2", "space": ("east", "north"), "time": "time", "terms": "ST"}
SCORES = ["nobs", "rmse", "deviance", "coverage", "width"]
TRUTH = {"period": None, "truth": ("ST", "S"), "mean": (1, 0.5), "sd": (0.5, 0.3)}


@pytest.fixture(scope="module")
def cube():
    return dstvc.simulate(18, 12, **TRUTH, missing=0.1)[["y", "x2"]].compute()


@pytest.fixture(scope="module")
def rows(cube):
    return cube.to_dataframe().dropna().reset_index()


def by_hand(rows, splits, level=0.95, **model):
    found, model = [], MODEL | model
    for fitted, held in splits:
        fit, new = dstvc.fit(rows[fitted], **model), rows[held]
        bounds, errors = fit.interval(new, level=level), new.y - fit.predict(new)
        squares = fit.residuals(new) ** 2
        if "weights" in model and "family" not in model:
            squares *= new[model["weights"]]
        covered = new.y.between(bounds.lower, bounds.upper).mean()
        width = (bounds.upper - bounds.lower).mean()
        found.append([len(new), np.sqrt(np.mean(errors**2)), squares.sum(), covered, width])
    return pd.DataFrame(found, columns=SCORES)


def each_left_out(labels):
    return [(labels != one, labels == one) for one in np.unique(labels)]


def agree(found, expected):
    assert_allclose(found[SCORES], expected[SCORES], rtol=1e-4)


def test_labelled_folds_score_as_by_hand_in_every_form_of_data(cube, rows):
    cube = cube.assign(part=(cube.site + cube.time) % 2 + 7)
    rows = rows.assign(part=(rows.site + rows.time) % 2 + 7)
    expected = by_hand(rows, each_left_out(rows.part), level=0.8)
    lazy = dd.from_pandas(rows, npartitions=3).clear_divisions()
    indexed = rows.set_index(["part", "time"])
    for data in cube, cube.chunk(site=7, time=5), indexed, lazy, pl.from_pandas(rows):
        found = dstvc.cross_validate(data, **MODEL, by="part", level=0.8)
        agree(found, expected)
        assert (found.index.name, list(found.index)) == ("fold", [7, 8])


def test_cells_without_a_label_are_never_held_out(rows):
    rows = rows.assign(test=pd.Series("late", rows.index).where(rows.time > 9))
    found = dstvc.cross_validate(rows, **MODEL, by="test")
    agree(found, by_hand(rows, [(rows.time <= 9, rows.time > 9)]))


def test_periods_are_blocks_of_time_and_the_future_is_predicted_from_its_past(cube, rows):
    block = rows.time // 4
    found = dstvc.cross_validate(cube, **MODEL, by="periods", folds=3)
    agree(found, by_hand(rows, each_left_out(block)))
    assert found[["start", "end"]].to_numpy().tolist() == [[0, 3], [4, 7], [8, 11]]
    found = dstvc.cross_validate(cube, **MODEL, by="future", folds=2)
    agree(found, by_hand(rows, [(block < k, block == k) for k in (1, 2)]))


def test_periods_follow_the_dates_of_a_model_that_has_only_a_cycle(rows):
    dated = rows.assign(time=pd.Timestamp("2024-05-01") + pd.to_timedelta(6 * rows.time, "h"))
    model = {"time": dstvc.Cyclic("time", "day"), "terms": "STc"}
    found = dstvc.cross_validate(dated, **MODEL | model, by="periods", folds=3)
    agree(found, by_hand(dated, each_left_out(dated.time.dt.day), **model))
    assert list(found.start) == list(pd.date_range("2024-05-01", periods=3))


def test_as_many_folds_as_sites_leave_out_each_site(rows):
    few = rows[rows.site < 4]
    found = dstvc.cross_validate(few, **MODEL | {"terms": "LM"}, folds=4)
    expected = by_hand(few, each_left_out(few.site), terms="LM")
    agree(found.sort_values("rmse"), expected.sort_values("rmse"))


def test_sites_are_dealt_evenly_by_the_seed_whatever_the_order_and_the_land(cube):
    cube, model = cube.fillna(0), MODEL | {"terms": "LM", "folds": 3}
    cube = cube.assign(y=cube.y.where(cube.site >= 3))
    found = dstvc.cross_validate(cube, **model)
    assert list(found.nobs) == [5 * 12] * 3
    agree(dstvc.cross_validate(cube.to_dataframe().sample(frac=1, random_state=0), **model), found)
    other = dstvc.cross_validate(cube, **model, options=dstvc.Options(seed=1))
    assert sorted(other.rmse.round(6)) != sorted(found.rmse.round(6))


def test_regions_are_compact(rows):
    town = rows.site % 3
    apart = rows.assign(east=rows.east + 5 * town, north=rows.north + 3 * (town == 1))
    found = dstvc.cross_validate(apart, **MODEL, by="regions", folds=3)
    agree(found, by_hand(apart, each_left_out(town)))
    points = geopandas.GeoDataFrame(
        apart, geometry=geopandas.points_from_xy(apart.east, apart.north)
    )
    agree(
        dstvc.cross_validate(points, **MODEL | {"space": "geometry"}, by="regions", folds=3), found
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_weights_offsets_and_families_score_as_by_hand(family):
    rows = dstvc.simulate(18, 12, **TRUTH, family=family)[["y", "x2"]].to_dataframe().reset_index()
    rows = rows.assign(w=1.0 + rows.site % 2, o=0.1 * rows.north)
    model = {"offset": "o"} if family == "poisson" else {"weights": "w"}
    model |= {} if family == "gaussian" else {"family": family}
    found = dstvc.cross_validate(rows, **MODEL | model, by="periods", folds=2)
    agree(found, by_hand(rows, each_left_out(rows.time // 6), **model))


def test_a_packed_ensemble_is_read_chunk_by_chunk(cube):
    both = xr.concat([cube.y, cube.y + np.sin(cube.site * cube.time)], "member").round(2)
    stored = (100 * both).round().fillna(-999).astype("int16")
    stored = stored.assign_attrs(scale_factor=0.01, _FillValue=-999).chunk(site=6)
    model, computed = MODEL | {"by": "periods", "folds": 2}, []

    def scheduler(graph, keys, **_):
        computed.append(dask.get(graph, keys))
        return computed[-1]

    with dask.config.set(scheduler=scheduler):
        found = dstvc.cross_validate(cube.assign(y=stored), **model, replicates="member")
    agree(found, dstvc.cross_validate(cube.assign(y=both).to_dataframe(), **model))
    loaded = [one for one in dask.core.flatten(computed) if isinstance(one, np.ndarray)]
    assert all(one.size < cube.y.size for one in loaded)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "site_s"}, "Did you mean 'sites'"),
        ({"by": [0, 1]}, "by is a list"),
        ({"folds": 1}, "2 or more"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": 19}, "needs 19 sites.*has 18"),
        ({"by": "future", "folds": 12}, "needs 13 times"),
        ({"by": "periods", "time": (), "terms": "S"}, "needs a time axis"),
        ({"by": "regions"}, "both a kind of fold and a variable"),
        ({"by": "same"}, "With fold 1 held out: "),
        ({"by": "empty"}, "has 0 labels"),
        ({"level": 95}, "level is 95"),
    ],
)
def test_folds_that_cannot_be_made_are_refused(rows, arguments, message):
    with pytest.raises(dstvc.InputError, match=message):
        dstvc.cross_validate(rows.assign(regions=0, same=1, empty=np.nan), **MODEL | arguments)
