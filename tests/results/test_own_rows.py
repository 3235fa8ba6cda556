"""The fields of a table's fit, without `at`."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dstvc

PLACE = ["east", "north"]


@pytest.fixture(scope="module")
def rows():
    data = dstvc.simulate(20, 8, period=None, truth=("ST", "S"), mean=(1, 2), sd=(1, 1))
    return data[["y", "x2"]].to_dataframe().reset_index()


def test_they_have_a_row_for_each_site_and_time_also_where_the_table_had_none(rows):
    fit = dstvc.fit(rows[3:], "y", "x2", space=PLACE, time="time", terms="ST")
    at = rows.set_index([*PLACE, "time"]).sort_index()
    pd.testing.assert_frame_equal(
        fit.coefficients().sort_index(), fit.coefficients(at), check_index_type=False
    )
    assert_allclose(fit.sample(2, seed=0).sort_index(), fit.sample(2, at, seed=0))
    by_time = fit.component("time", at).groupby("time").mean()
    assert_allclose(fit.component("time"), by_time)
    assert fit.component("space").index.names == PLACE


def test_shapes_come_back_with_them(rows):
    discs = geopandas.points_from_xy(rows.east, rows.north).buffer(0.01)
    zones = geopandas.GeoDataFrame(rows, geometry=discs, crs=3035)
    fit = dstvc.fit(zones, "y", "x2", space="geometry", time="time", terms="ST")
    found, expected = fit.coefficients(), fit.coefficients(zones)
    assert found.crs == 3035
    assert_allclose(found["estimate"], expected["estimate"])
    assert_allclose(found.bounds, zones.bounds)


def test_scattered_rows_are_not_crossed_into_millions():
    rows = pd.DataFrame(np.random.default_rng(0).random((1500, 4)), columns=[*PLACE, "time", "y"])
    fit = dstvc.fit(rows, "y", space=PLACE, time="time", terms="LM")
    with pytest.raises(dstvc.InputError, match=r"2,250,000 rows.*at="):
        fit.coefficients()
