import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import dstvc

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="package")
def panel():
    return dstvc.simulate(40, 18, period=6).compute()


@pytest.fixture(scope="package")
def fit(panel):
    axes = [dstvc.Linear("time"), dstvc.Cyclic("time", 6)]
    return dstvc.fit(panel, "y", ["x2", "x3"], space=("east", "north"), time=axes)


@pytest.fixture(scope="package")
def grid():
    """Months × hours on a grid that has land, falls in latitude and crosses the date line."""
    coords = {
        "month": pd.date_range("2020-01-01", periods=8, freq="MS"),
        "hour": [0, 6, 12, 18],
        "lat": ("lat", np.arange(54.0, 49, -1), {"units": "degrees_north"}),
        "lon": [-180.0, -179, -178, 176, 177, 178, 179],
    }
    data, random = xr.Dataset(coords=coords), np.random.default_rng(0)
    x, noise = (
        xr.DataArray(a, data.coords, list(coords)) for a in random.normal(size=(2, 8, 4, 5, 7))
    )
    slope = (data.lat - 52) * (1 + data.hour / 12) + np.sin(data.month.dt.month)
    y = (x * slope + 20 + data.lon % 360 / 3 + noise).where((data.lat < 53) | (data.lon != 177))
    return xr.Dataset({"rain": x.assign_attrs(units="mm"), "y": y.assign_attrs(units="K")})


@pytest.fixture(scope="package")
def grid_fit(grid):
    axes = [dstvc.Linear("month"), dstvc.Cyclic("hour", 24)]
    return dstvc.fit(grid, "y", "rain", space=("lon", "lat"), time=axes)
