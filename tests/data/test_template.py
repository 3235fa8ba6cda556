import numpy as np
import pytest
import xarray as xr

import dstvc
from dstvc.data.template import Template
from tests.store.panels import MODEL, panel

NEEDED = ["lon", "lat", "time"]
GRID = xr.Dataset(
    {"seen": (("lat", "lon"), np.arange(12).reshape(4, 3) % 5 > 0)},
    {"lat": [40, 30, 20, 10], "lon": [7, 1, 4], "time": [0, 1, 2]},
)


def template(grid):
    return Template(grid.coords.to_dataset(), tuple(grid.dims), grid["seen"].variable)


@pytest.mark.parametrize(
    ("dim", "first", "second"),
    [("lat", [2, 3], [0, 1]), ("lat", [1], [0, 2, 3]), ("time", [1], [0, 2]), ("lon", [0, 1], [2])],
)
def test_slices_join_in_the_order_of_their_coordinate(dim, first, second):
    a, b = (template(GRID.isel({dim: part})) for part in (first, second))
    joined = a.joined(b, NEEDED)
    wanted = GRID.sortby("lon", ascending=False) if dim == "lon" else GRID
    xr.testing.assert_identical(joined.coords, wanted.coords.to_dataset())
    xr.testing.assert_identical(joined.seen, wanted["seen"].variable)


def test_slices_of_an_unsorted_coordinate_join_as_they_come():
    grid = GRID.assign_coords(lat=[20, 40, 10, 30])
    a, b = (template(grid.isel(lat=part)) for part in ([0, 1, 2], [3]))
    assert a.joined(b, NEEDED).coords["lat"].values.tolist() == [20, 40, 10, 30]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"time": 0}, {"time": 1}),
        ({"time": [0, 1]}, {"time": [1, 2]}),
        ({"time": [0], "lat": [0]}, {"time": [1], "lat": [1]}),
    ],
    ids=["scalar times", "overlap", "corners"],
)
def test_parts_that_form_no_grid_have_no_cube(first, second):
    assert template(GRID.isel(first)).joined(template(GRID.isel(second)), NEEDED) is None


def test_labels_of_one_part_alone_are_dropped():
    a = GRID.isel(time=[0]).assign_coords(file="a", note=1)
    b = GRID.isel(time=[1, 2]).assign_coords(file="b")
    joined = template(a).joined(template(b), NEEDED)
    xr.testing.assert_identical(joined.coords, GRID.coords.to_dataset())


def test_a_fit_does_not_share_its_coordinates_with_the_data():
    data = panel()
    fit = dstvc.fit(data, **MODEL, terms="LM")
    data["east"].values[:] = 0
    xr.testing.assert_equal(fit.coefficients()["east"], panel()["east"])
