import numpy as np
import pyproj
import pytest
import rioxarray
import xarray as xr

import dstvc

MODEL = {"y": "yield", "x": "rain", "space": ("x", "y"), "time": "year", "terms": "S"}


@pytest.fixture(scope="module")
def data():
    """A projected grid as NetCDF has it, where the grid mapping is a data variable."""
    metres = {"units": "m", "bounds": "edges", "ancillary_variables": "quality height"}
    coords = {
        "year": ("year", range(6), {"climatology": "spans", "formula_terms": "a: height"}),
        "y": ("y", 3e6 - 1000 * np.arange(4), metres),
        "x": ("x", 4e6 + 1000 * np.arange(5), metres),
        "height": 2.0,
    }
    rain, noise = np.random.default_rng(0).normal(size=(2, 6, 4, 5))
    variables = {
        "rain": (("year", "y", "x"), rain, {"units": "kg m-2"}),
        "yield": (("year", "y", "x"), rain + noise, {"units": "t", "grid_mapping": "crs"}),
        "crs": ((), 0, pyproj.CRS(3035).to_cf()),
    }
    return xr.Dataset(variables, coords)


@pytest.fixture(scope="module")
def fit(data, tmp_path_factory):
    store = tmp_path_factory.mktemp("attributes") / "fit"
    dstvc.fit(data, **MODEL).save(store)
    return dstvc.load(store)


def test_every_map_opens_in_its_place_in_rioxarray(fit, data, tmp_path):
    finer = {"x": 4e6 - 250 + 500 * np.arange(10), "y": 3e6 + 250 - 500 * np.arange(8), "year": [1]}
    maps = [
        fit.coefficients().p_value[1, 0],
        fit.coefficients(finer).estimate[1, 0],
        fit.average(over="year").upper[1],
        fit.component("space")[1],
        fit.sample(1)[0, 1, 0],
        fit.predict(data[["rain"]])[0],
        fit.residuals(data)[0],
    ]
    for one in maps:
        assert one.attrs["grid_mapping"] == "crs"
        one.rio.to_raster(tmp_path / "map.tif")
        with rioxarray.open_rasterio(tmp_path / "map.tif") as opened:
            assert opened.rio.crs.to_epsg() == 3035
            assert opened.rio.bounds() == (3_999_500, 2_996_500, 4_004_500, 3_000_500)
    fit.coefficients().to_netcdf(tmp_path / "fields.nc")
    assert xr.load_dataset(tmp_path / "fields.nc", decode_coords="all").lower.rio.crs == 3035
    assert "grid_mapping" not in fit.average(over="space").estimate.attrs


def test_a_mapping_that_rioxarray_wrote_is_kept(data):
    data = data.drop_vars("crs").drop_attrs().rio.write_crs(32633)
    assert dstvc.fit(data, **MODEL).coefficients().estimate.rio.crs == 32633


def test_only_attributes_that_point_to_something_are_kept(fit, data):
    for result in fit.coefficients(), fit.predict(data), fit.average(over="year"):
        assert result.x.attrs == {"units": "m"}
    assert fit.coefficients().year.attrs == {"formula_terms": "a: height"}
    assert "bounds" in data.x.attrs


def test_coefficients_carry_their_units(fit, data):
    for result in fit.coefficients(), fit.average(), fit.sample(1), fit.component("space"):
        assert list(result["units"].values) == ["t", "t per (kg m-2)"]
    assert "units" not in fit.coefficients().estimate.attrs
    alone = dstvc.fit(data, **MODEL | {"x": ()}).coefficients()
    assert [one.attrs.get("units") for one in alone.values()] == ["t", "t", "t", "t", None]
    assert "units" not in dstvc.fit(data.drop_attrs(), **MODEL).coefficients().coords
