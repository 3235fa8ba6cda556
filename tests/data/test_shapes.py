import pickle
import subprocess
import sys

import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import dstvc
from dstvc import Space
from dstvc.data import shapes
from tests.data.panels import assert_same_fit, cube, fit, linear, refused, table

MODEL = {"y": "y", "x": "x", "space": "geometry", "time": "t"}


def triangles(rows, crs=27700, unit=1e4, origin=(2.5e5, 6.6e5)):
    """Return the table with triangles whose corners' mean, their centroid, is east and north."""
    rows = rows.assign(east=origin[0] + unit * rows.east, north=origin[1] + unit * rows.north)
    corners = unit * np.random.default_rng(0).normal(0, 0.05, (rows.site.max() + 1, 3, 2))
    corners -= corners.mean(axis=1, keepdims=True)
    rings = rows[["east", "north"]].to_numpy()[:, None] + corners[rows.site]
    return gpd.GeoDataFrame(rows, geometry=shapely.polygons(rings), crs=crs)


@pytest.fixture(scope="module")
def zones():
    return triangles(table()).set_axis(pd.RangeIndex(500, 692, name="row"))


@pytest.fixture(scope="module")
def fitted(zones):
    return fit(zones.drop(columns=["east", "north"]), space="geometry")


def test_polygons_give_the_fit_of_their_centroids(zones, fitted, reference):
    assert_same_fit(fitted, reference)
    np.testing.assert_allclose(fitted.predict(zones), reference.predict(table()), atol=1e-4)
    assert list(zones.columns) == [*table().columns, "geometry"]


def test_points_in_a_column_of_any_name_fit_as_their_coordinates(reference):
    rows = table()
    points = gpd.GeoDataFrame(rows, geometry=gpd.points_from_xy(rows.east, rows.north))
    assert_same_fit(fit(points.rename_geometry("at"), space=Space("at")), reference)


def test_the_crs_decides_whether_distances_are_geographic():
    degrees = triangles(table(), 4326, 20, (0, 60))
    round_earth = fit(degrees, space=Space("east", "north", geographic=True))
    assert_same_fit(fit(degrees, space="geometry"), round_earth)
    flat = fit(degrees.set_crs(None, allow_override=True), space="geometry")
    assert_same_fit(flat, fit(degrees))
    assert abs(flat.loglik - round_earth.loglik) > 0.01


def test_a_country_that_the_date_line_cuts_lies_on_it():
    cut = shapely.MultiPolygon([shapely.box(177, 0, 180, 2), shapely.box(-180, 0, -179, 2)])
    wide = shapely.box(-100, 0, 120, 2)
    np.testing.assert_allclose(shapes._centroids(np.array([cut, wide]), True), [[179, 1], [10, 1]])


def test_tables_come_back_with_their_shapes(zones, fitted):
    for found in fitted.coefficients(zones), fitted.interval(zones), fitted.sample(2, zones):
        assert isinstance(found, gpd.GeoDataFrame)
        assert found.crs == zones.crs
        assert found.index.equals(zones.index)
        assert list(pd.concat([found[:9], found[9:]]).geometry) == list(zones.geometry)
    assert type(fitted.predict(zones)) is pd.Series
    assert type(fit(zones).coefficients(zones)) is pd.DataFrame


def test_new_shapes_are_projected_to_the_fitted_crs(zones, fitted):
    other = zones.to_crs(4326)
    np.testing.assert_allclose(fitted.predict(other), fitted.predict(zones), atol=1e-4)
    assert fitted.coefficients(other).crs == other.crs


def test_centroids_may_stand_in_for_shapes(zones, fitted):
    plain = pd.DataFrame(zones.drop(columns="geometry"))
    with refused("sites are the shapes in 'geometry', which the data lacks.*'geometry_x'"):
        fitted.predict(plain)
    plain = plain.rename(columns={"east": "geometry_x", "north": "geometry_y"})
    np.testing.assert_allclose(fitted.predict(plain), fitted.predict(zones))


def test_a_dask_table_of_shapes_fits_in_its_tasks(zones, fitted):
    lazy = dd.from_pandas(zones, 3)
    found = fit(lazy, space="geometry")
    assert_same_fit(found, fitted)
    pd.testing.assert_frame_equal(found._extent.sites, fitted._extent.sites)
    bounds = found.coefficients(lazy).compute()
    np.testing.assert_allclose(bounds["lower"], fitted.coefficients(zones)["lower"], atol=1e-4)
    assert list(bounds["geometry"]) == list(zones.geometry)


def test_the_shapes_and_the_crs_survive_a_store_and_a_pickle(zones, fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    for copy in dstvc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fitted)):
        kept = copy._extent.places(copy._model.design.coding.schema)
        assert kept.crs == zones.crs
        assert list(kept.geometry) == list(zones.drop_duplicates("site").geometry)
        other = zones.to_crs(3857)
        pd.testing.assert_series_equal(copy.predict(other), fitted.predict(other))


def test_a_fit_of_shapes_loads_and_predicts_without_geopandas(fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    at = {"geometry_x": [2.55e5], "geometry_y": [6.65e5], "t": [1.0], "x": [0.5]}
    program = (
        "import sys; sys.modules.update(geopandas=None, shapely=None, pyproj=None); "
        f"import dstvc, pandas; print(dstvc.load(sys.argv[1]).predict(pandas.DataFrame({at}))[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path / "fit"])
    assert float(printed) == pytest.approx(fitted.predict(pd.DataFrame(at))[0])


def test_parts_in_different_crs_add_up(zones):
    first = dstvc.accumulate(zones[zones.t < 4], **MODEL, terms="LM")
    second = dstvc.accumulate(zones[zones.t >= 4].to_crs(4326), **MODEL, like=first)
    both = (first + second).fit()
    np.testing.assert_allclose(both.fixed.estimate, linear(zones).fixed.estimate)


def test_intricate_shapes_are_kept_as_centroids(zones, planned):
    planned(kept_vertices=50)
    sites = linear(zones, space="geometry")._extent.sites
    np.testing.assert_allclose(sites, zones.drop_duplicates("site")[["east", "north"]])


@pytest.mark.parametrize("lost", [None, shapely.Polygon()])
def test_a_row_without_a_shape_is_refused_unless_it_has_no_response(zones, lost):
    holed = zones.copy()
    holed.loc[500:502, "geometry"] = lost
    with refused("'geometry' is missing at 3 observed cells"):
        linear(holed, space="geometry")
    holed.loc[500:502, "y"] = np.nan
    found = fit(holed, space="geometry")
    assert found.predict(holed).isna().to_numpy().nonzero()[0].tolist() == [0, 1, 2]


def test_one_name_must_be_a_column_of_shapes(zones):
    for data, name in (
        (zones, "east"),
        (zones, "xy"),
        (cube(), "site"),
        (zones.to_wkt(), "geometry"),
    ):
        with refused(f"space is '{name}'. Give the names of two coordinates.*geometry column"):
            fit(data, space=name)
    with refused("The centroids of 'geometry' need the name 'geometry_x'"):
        fit(zones.assign(geometry_x=zones.x), x="geometry_x", space="geometry")
