import dask
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import dstvc
from dstvc import Options
from tests.data.panels import assert_least_squares, cube, fit, linear, refused, table


def never(*_, **__):
    raise AssertionError("The data was read.")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"y": "yy"}, "Unknown response 'yy'. Did you mean 'y'. Choose from .*'x'"),
        ({"x": ["x", "income"]}, "Unknown covariate 'income'. Choose from .*'x'"),
        ({"weights": "w"}, "Unknown weights 'w'"),
        ({"offset": "o"}, "Unknown offset 'o'"),
        ({"space": ("east", "nort")}, "Unknown coordinate 'nort'. Did you mean 'north'"),
        ({"time": "month"}, "Unknown coordinate 'month'. .*Choose from .*'t'"),
        ({"family": "normal"}, "Unknown family 'normal'. .*Choose from 'gaussian'"),
        ({"terms": "STC"}, "Unknown preset or process 'STC'.*'STc_int', 'space', 't', 'space:t'"),
        ({"terms": {"x": ["time"]}}, "Unknown process 'time'.*Choose from 'space', 't'"),
        ({"terms": {"z": "S"}}, "Unknown covariate in terms, 'z'. Choose from 'Intercept', 'x'"),
        ({"options": Options(keep={"z": "space"})}, "Unknown covariate in keep, 'z'"),
        ({"options": Options(keep={"x": "space"})}, "keep names 'space' for 'x', which is not a"),
        ({"options": {"criterion": "aic"}}, "options is .*Give a dstvc.Options"),
        ({"x": ["Intercept"]}, "A covariate cannot be named 'Intercept'.*rename it"),
        ({"x": ["x", "x"]}, "'x' is in x twice"),
        ({"x": ["x", "y"]}, "'y' is the response and a covariate"),
        ({"y": None}, "The response is None. Give the name of one variable"),
        ({"y": ["y"]}, r"The response is \['y'\]. Give the name of one variable"),
        ({"y": cube().y}, "The response is an array. Put it in the data, and give its name"),
        ({"x": table().x}, "The covariate is an array"),
        ({"x": [cube().x]}, "The covariate is an array"),
        ({"weights": np.ones(192)}, "The weight is an array"),
    ],
)
@pytest.mark.parametrize(
    "lazy", [cube().chunk(), cube().to_dask_dataframe()], ids=["cube", "table"]
)
def test_a_wrong_name_is_refused_before_anything_is_read(lazy, given, message):
    with dask.config.set(scheduler=never), refused(message):
        fit(lazy, **given)


@pytest.mark.parametrize("form", [pd.Index, np.array, iter, set, dict.fromkeys])
def test_covariates_may_come_in_any_collection(form):
    rows = table()
    found = linear(rows, x=form(["east", "x"]), space=rows[["east", "north"]].columns)
    assert [type(name) for name in found.fixed.index] == [str] * 3
    assert_least_squares(found, rows.y, rows.east, rows.x)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("crime.zarr", "The data is a str. Give an xarray Dataset.*xarray.open_zarr"),
        (pl.LazyFrame({"y": [1.0]}), r"The data is a polars.LazyFrame.*\.collect\(\)"),
        (
            xr.DataTree.from_dict({"sea": cube()}),
            "whose variables are in '/sea'. Give one",
        ),
    ],
)
def test_other_containers_are_refused_with_the_way_to_convert_them(data, message):
    with refused(message):
        fit(data)


def test_like_must_be_statistics_of_the_same_description():
    given = {"space": ("east", "north"), "time": "t", "terms": "LM"}
    with refused("like is a str. Give what accumulate returned"):
        dstvc.accumulate(cube(), "y", "x", like="first.zarr", **given)
    first = dstvc.accumulate(cube(), "y", "x", **given)
    with refused(r"does not match like=: its x is \(\), and that of like= is \('x',\)"):
        dstvc.accumulate(cube(), "y", like=first, **given)
