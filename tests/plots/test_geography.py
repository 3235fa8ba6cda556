"""Maps against their pixels: the colour at a place is that of the coefficient there."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from cartopy import crs
from matplotlib import pyplot

import dstvc

DEGREES = crs.PlateCarree()
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_longitude": 0.0,
    "grid_north_pole_latitude": 10.0,
}


def fitted(data, lon, lat, space):
    """Return the fit of a smooth field of both signs."""
    field = np.sin(np.radians(lon + 40)) * np.cos(np.radians(lat)) + np.sin(np.radians(2 * lat))
    noise = np.random.default_rng(0).normal(0, 0.02, field.shape)
    data = data.assign(y=field - field.mean() + noise)
    if isinstance(data, xr.Dataset) and "crs" in data:
        data.y.attrs["grid_mapping"] = "crs"
    return dstvc.fit(data, "y", space=space, terms="S", options=dstvc.Options(criterion=None))


def axes(projection):
    return None if projection is None else pyplot.figure().add_subplot(projection=projection)


def assert_painted(ax, x, y, values, system=DEGREES):
    """Check the pixels at the places, and return how many of them are in view."""
    x, y, values = (np.ravel(one) for one in (x, y, values))
    ax.spines[:].set_visible(False)
    ax.figure.canvas.draw()
    pixels, artist = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255, ax.collections[0]
    points = np.column_stack([x, y]).astype(float)
    if hasattr(ax, "projection"):
        points = ax.projection.transform_points(system, *points.T)[:, :2]
    places = ax.transData.transform(points)
    inside = np.isfinite(places).all(axis=1)
    inside[inside] = ax.patch.contains_points(places[inside], radius=0)
    column, row = places[inside].astype(int).T
    np.testing.assert_allclose(pixels[row, column], artist.to_rgba(values[inside]), atol=0.02)
    return inside.sum()


@pytest.fixture(scope="module")
def globe():
    grid = xr.Dataset(coords={"lat": np.arange(-90.0, 91, 15), "lon": np.arange(0.0, 360, 20)})
    return fitted(grid, grid.lon, grid.lat, ("lon", "lat"))


@pytest.mark.parametrize(
    ("projection", "extent"),
    [
        (None, None),
        (crs.PlateCarree(), None),
        (crs.Robinson(150), None),
        (crs.NorthPolarStereo(), (-180, 180, 40, 90)),
    ],
)
def test_a_global_grid_is_in_its_place_with_its_poles_and_across_every_seam(
    globe, projection, extent
):
    ax = globe.plot.map("Intercept", ax=axes(projection))
    if extent:
        ax.set_extent(extent, DEGREES)
    elif projection is None:
        assert ax.get_ylim() == (-90, 90)
    values = globe.coefficients().estimate[0].transpose("lat", "lon")
    lon, lat = np.meshgrid(values.lon, values.lat.clip(-86, 86))
    for shift in -2, 2:
        assert assert_painted(ax, lon + shift, lat, values) >= 70


@pytest.mark.parametrize("projection", [None, crs.NorthPolarStereo(), crs.PlateCarree()])
def test_a_curvilinear_grid_round_the_pole_is_not_smeared(projection):
    x, y = np.meshgrid(*[np.arange(-2750e3, 3e6, 500e3)] * 2)
    lon, lat = pyproj.Transformer.from_crs(3413, 4326, always_xy=True).transform(x, y)
    grid = xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    fit = fitted(grid, grid.lon, grid.lat, ("lon", "lat"))
    ax, values = fit.plot.map("Intercept", ax=axes(projection)), fit.coefficients().estimate[0]
    assert assert_painted(ax, 0.995 * lon, lat, values) == 144
    # Just short of the pole, a meridian is in one of the four cells that meet there.
    assert assert_painted(ax, 0.9 * lon[5:7, 5:7], np.full(4, 89.0), values[5:7, 5:7]) == 4


@pytest.mark.parametrize("kind", ["kilometres", "rotated"])
def test_a_grid_mapping_puts_projected_and_rotated_grids_in_their_place(kind):
    system = pyproj.CRS(3035) if kind == "kilometres" else pyproj.CRS.from_cf(ROTATED)
    if kind == "kilometres":
        steps = {"x": np.arange(3000.0, 5000, 250), "y0": np.arange(2000.0, 4000, 250)}
        attrs, scale = [{"units": "km"}] * 2, 1000
    else:
        steps = {"x": np.arange(-14.0, 15, 4), "y0": np.arange(-30.0, 0, 4)}
        attrs, scale = [{"standard_name": f"grid_{name}"} for name in ("longitude", "latitude")], 1
    coords = {name: (name, a, b) for (name, a), b in zip(steps.items(), attrs, strict=True)}
    grid = xr.Dataset({"crs": ((), 0, system.to_cf())}, coords)
    x, y = xr.broadcast(grid.x, grid.y0)
    lon, lat = pyproj.Transformer.from_crs(system, 4326, always_xy=True).transform(
        scale * x, scale * y
    )
    fit = fitted(grid, x.copy(data=lon), x.copy(data=lat), ("x", "y0"))
    ax = fit.plot.map("Intercept", ax=axes(crs.Orthographic(lon[4, 4], 50)))
    assert assert_painted(ax, lon, lat, fit.coefficients().estimate[0].transpose(*x.dims)) == 64
    if kind == "rotated":
        bare = fitted(grid.drop_vars("crs"), x, y, ("x", "y0"))
        with pytest.raises(dstvc.InputError, match="no grid_mapping"):
            bare.plot.map("Intercept", ax=axes(DEGREES))


@pytest.fixture(scope="module")
def zones():
    """Boxes across the date line, which cuts some in two. The first has the last as an enclave."""

    def box(west, south):
        parts = [shapely.box(west, south, west + 8, south + 8)]
        if west < 180 < west + 8:
            parts = [
                shapely.box(a, south, b, south + 8) for a, b in ((west, 180), (-180, west - 352))
            ]
        elif west > 180:
            parts = [shapely.box(west - 360, south, west - 352, south + 8)]
        return shapely.segmentize(shapely.MultiPolygon(parts), 1)

    corners = [(west, south) for west in range(161, 200, 8) for south in range(-24, 0, 8)]
    enclave, boxes = shapely.box(165, -20, 168, -17), [box(*corner) for corner in corners]
    lon, lat = np.array([*corners, (164.5, -20.5)]).T + 2
    shapes = [boxes[0] - enclave, *boxes[1:], enclave]
    # The enclave comes first, so that a shell without its hole would hide it.
    return geopandas.GeoDataFrame({"lon": lon, "lat": lat}, geometry=shapes, crs=4326)[::-1]


@pytest.mark.parametrize("projection", [None, crs.Mercator(180)])
@pytest.mark.parametrize("system", [4326, 3832])
def test_polygons_are_filled_with_their_holes_and_across_the_date_line(zones, system, projection):
    fit = fitted(zones.to_crs(system), 9 * zones.lon, zones.lat, "geometry")
    ax = fit.plot.map("Intercept", ax=axes(projection))
    values, x, y = fit.coefficients(zones)["estimate", "Intercept"], zones.lon, zones.lat
    if projection is None and system != 4326:
        x, y = pyproj.Transformer.from_crs(4326, system, always_xy=True).transform(x, y)
    assert assert_painted(ax, x, y, values) == len(zones)
    if projection is None and system == 4326:
        assert 160 < ax.get_xlim()[0] < ax.get_xlim()[1] < 202


def test_muted_polygons_and_residuals_are_filled_and_points_are_dots(zones):
    rows = zones.merge(pd.DataFrame({"year": range(5)}), how="cross")
    rows["y"] = (rows.lon - 179) / 8 + np.sin(rows.index)
    fit = dstvc.fit(rows, "y", space="geometry", terms="S")
    bounds = fit.coefficients(zones[2:]).xs("Intercept", axis=1, level=1)
    muted = ((bounds["lower"] < 0) & (bounds["upper"] > 0)).sum()
    layers = fit.plot.map("Intercept", zones[2:], mute=True).collections
    assert [len(layer.get_paths()) for layer in layers] == [len(zones) - 2 - muted, muted]
    assert len(fit.plot.residuals(rows)[0].collections[0].get_paths()) == len(zones)
    points = zones.set_geometry(
        geopandas.points_from_xy(zones.lon + zones.lat / 9, zones.lat, crs=4326)
    )
    ax = fit.plot.map("Intercept", points, ax=axes(crs.Mercator(180)))
    values = fit.coefficients(points)["estimate", "Intercept"]
    assert assert_painted(ax, points.geometry.x, points.lat, values) == len(zones)
