import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster

import dstvc

MODEL = {"y": "y", "x": "x2", "space": ("east", "north"), "time": "time", "terms": "S"}


def test_averages_bounds_and_folds_are_the_same_on_a_cluster():
    data = dstvc.simulate(20, 8, period=None, truth=("S", "S"), mean=(1, 2), sd=(1, 1))
    data = data.compute().chunk(site=8)
    fit, rows = dstvc.fit(data, **MODEL), data[["x2"]].to_dask_dataframe()
    wide = {
        "east": np.linspace(0, 1, 40),
        "north": np.linspace(0, 1, 30),
        "time": np.arange(60) / 9,
    }

    def results():
        cubes = [
            fit.average(weights=data.x2**2, by=data.x2 > 0),
            fit.average(wide, over=[]).isel(north=3),
            fit.coefficients(simultaneous=True),
        ]
        tables = [
            fit.average(rows, over="space"),
            fit.coefficients(rows, simultaneous=True).compute(),
            dstvc.cross_validate(data, **MODEL, folds=2),
        ]
        return [cube.compute() for cube in cubes], tables

    expected = results()
    settings = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(n_workers=1, **settings) as cluster, Client(cluster):
        found = results()
    checks = xr.testing.assert_allclose, pd.testing.assert_frame_equal
    for check, ours, theirs in zip(checks, found, expected, strict=True):
        for pair in zip(ours, theirs, strict=True):
            check(*pair)
