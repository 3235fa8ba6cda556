import numpy as np
import pytest
import xarray as xr
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from dstvc import Space
from dstvc.data.places import is_geographic
from tests.data.panels import PLAIN, assert_same_fit, cube, fit, refused

KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2)),
    "spherical": lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
}


def on_globe(west=-20.0, south=10.0, size=40.0):
    data = cube()
    return data.assign_coords(lon=west + size * data.east, lat=south + size * data.north)


def haversine(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.sin((lat - lat[:, None]) / 2) ** 2 + across))


def assert_field_has_basis(data, space, similarity):
    """The spatial process must lie in the span of the kernel's leading Moran vectors."""
    found = fit(data, space=space, options=PLAIN)
    centring = np.eye(len(similarity)) - 1 / len(similarity)
    vectors = np.linalg.eigh(centring @ similarity @ centring)[1][:, -space.rank :]
    field = found.component("space").sel(covariate="Intercept").values
    assert field.std() > 0.05
    np.testing.assert_allclose(vectors @ (vectors.T @ field), field, atol=1e-7)


def grid():
    rng = np.random.default_rng(1)
    lat, lon, t = np.linspace(50, 30, 5), np.linspace(0, 25, 6), np.arange(6.0)
    x = rng.normal(size=(6, 5, 6))
    y = x + lat[:, None] / 8 + np.sin(lon / 9) + t[:, None, None] / 4 + rng.normal(0, 0.3, x.shape)
    dims = "t", "lat", "lon"
    return xr.Dataset({"y": (dims, y), "x": (dims, x)}, {"t": t, "lat": lat, "lon": lon})


@pytest.fixture(scope="module")
def globe():
    return fit(on_globe(), space=("lon", "lat"))


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e5, 5e6)])
def test_the_unit_and_origin_of_projected_coordinates_change_no_prediction(reference, unit, origin):
    data = cube()
    moved = data.assign_coords(east=data.east * unit + origin, north=data.north * unit - origin)
    np.testing.assert_allclose(fit(moved).predict(moved), reference.predict(data), atol=1e-4)


@pytest.mark.parametrize("kernel", KERNELS)
def test_each_kernel_gives_the_moran_vectors_of_its_formula(kernel):
    data = cube()
    points = np.column_stack([data.east, data.north])
    space = Space("east", "north", kernel=kernel, range=0.6, rank=4)
    assert_field_has_basis(data, space, KERNELS[kernel](cdist(points, points) / 0.6))


def test_degrees_have_great_circle_distances_and_a_range_in_km():
    data = on_globe(south=40)
    similarity = np.exp(-haversine(data.lon.values, data.lat.values) / 900)
    assert_field_has_basis(data, Space("lon", "lat", range=900, rank=4), similarity)


def test_sites_round_a_pole_are_neighbours_and_the_pole_is_one_place():
    data = cube()
    lon = np.degrees(np.arctan2(data.north - 0.5, data.east - 0.5))
    data = data.assign_coords(lon=lon, lat=90 - 10 * np.hypot(data.north - 0.5, data.east - 0.5))
    between = haversine(data.lon.values, data.lat.values)
    similarity = np.exp(-between / minimum_spanning_tree(between).max())
    assert_field_has_basis(data, Space("lon", "lat", rank=3), similarity)
    pole = {"lon": ("p", [0.0, 123.0]), "lat": ("p", [90.0, 90.0]), "t": 0.0}
    values = fit(data, space=("lon", "lat")).coefficients(pole).estimate.values
    np.testing.assert_allclose(values[:, 0], values[:, 1], rtol=1e-10)


@pytest.mark.parametrize(
    "turn", [lambda lon: lon % 360, lambda lon: lon + 180, lambda lon: lon % 360 - 180]
)
def test_the_longitude_convention_and_the_date_line_change_nothing(globe, turn):
    data = on_globe()
    assert_same_fit(fit(data.assign_coords(lon=turn(data.lon)), space=("lon", "lat")), globe)


def test_degrees_are_known_by_attributes_or_by_saying_so(globe):
    data = on_globe().rename(lon="a", lat="b")
    assert_same_fit(fit(data, space=Space("a", "b", geographic=True)), globe)
    data.a.attrs["units"], data.b.attrs["units"] = "degrees_east", "degrees_north"
    assert_same_fit(fit(data, space=("a", "b")), globe)


def test_longitude_and_latitude_in_radians_are_converted(globe):
    data = on_globe()
    data = data.assign_coords(
        lonCell=np.radians(data.lon).assign_attrs(units="radians"),
        latCell=np.radians(data.lat).assign_attrs(units="radians"),
    )
    assert_same_fit(fit(data, space=("lonCell", "latCell")), globe)


@pytest.mark.parametrize(
    ("east", "north", "expected"),
    [
        ("LONGITUDE", "LATITUDE", True),
        ("decimalLongitude", "decimalLatitude", True),
        ("Longitude (deg)", "Latitude (deg)", True),
        ("pickup_lng", "pickup_lat", True),
        ("XLONG_M", "XLAT_M", True),
        ("geolon", "geolat", True),
        ("lon2d", "lat2d", True),
        ("x", "y", False),
        ("along", "flat", False),
        ("colony", "plate", False),
    ],
)
def test_degrees_are_known_by_their_usual_names(east, north, expected):
    assert is_geographic(Space(east, north), {}, {}) is expected


@pytest.mark.parametrize(
    ("names", "east", "north", "expected"),
    [
        ("xy", {"standard_name": "grid_longitude"}, {"standard_name": "grid_latitude"}, True),
        ("xy", {"long_name": "Longitude"}, {"long_name": "Latitude"}, True),
        ("xy", {"units": "degreeE"}, {"units": "degreeN"}, True),
        (("lon", "lat"), {"units": "meter"}, {"units": "meter"}, False),
        (("lon", "lat"), {"units": "US survey foot"}, {"units": "US survey foot"}, False),
    ],
)
def test_attributes_outrank_names(names, east, north, expected):
    assert is_geographic(Space(*names), east, north) is expected


def test_projected_coordinates_with_the_names_of_degrees_can_be_declared(reference):
    data = cube()
    data = data.assign_coords(long=data.east * 1e5, lat=data.north * 1e5)
    with refused(r"'lat' reaches ±\d+.*within ±90.*Space\('long', 'lat', geographic=False\)"):
        fit(data, space=("long", "lat"))
    assert_same_fit(fit(data, space=Space("long", "lat", geographic=False)), reference)


def test_a_curvilinear_grid_gives_the_fit_of_its_list_of_sites(globe):
    data = on_globe().coarsen(site=6).construct(site=("j", "i")).transpose("i", "t", "j")
    found = fit(data.chunk(i=4, j=3), space=("lon", "lat"))
    assert_same_fit(found, globe)
    field = found.coefficients().estimate.transpose("covariate", "j", "i", "t").values
    np.testing.assert_allclose(field.reshape(2, 24, 8), globe.coefficients().estimate, atol=1e-4)


def test_a_masked_grid_gives_the_fit_of_its_sea_and_no_coefficient_on_land():
    data = grid()
    sea = (data.lat < 42) | (data.lon > 12)
    masked = data.assign(y=data.y.where(sea))
    rows = masked.to_dataframe().dropna()
    found, expected = fit(masked, space=("lon", "lat")), fit(rows, space=("lon", "lat"))
    assert_same_fit(found, expected)
    field = found.coefficients().estimate.compute()
    assert (field.notnull() == sea).all()
    at_sea = field.sel(covariate="Intercept").to_series().dropna()
    np.testing.assert_allclose(at_sea, expected.coefficients(rows).estimate.Intercept, atol=1e-4)


def test_cells_without_data_need_no_coordinates():
    data = cube()
    sea = data.site > 2
    masked = data.assign(y=data.y.where(sea)).assign_coords(east=data.east.where(sea))
    assert_same_fit(fit(masked), fit(data.isel(site=slice(3, None))))


def test_sites_at_one_location_are_repeats_of_it():
    data = cube()
    twice = xr.concat([data, data.assign(y=data.y + 0.1 * data.x**2)], "site")
    found = fit(twice)
    assert_same_fit(found, fit(twice.to_dataframe()))
    field = found.component("space").values
    np.testing.assert_allclose(field[:, :24], field[:, 24:], atol=1e-10)


@pytest.mark.parametrize("sites", [1, 3])
def test_a_remote_island_does_not_flatten_the_basis(sites):
    data = cube(sites=100, times=3)
    data["y"] = data.y + 2 * np.sin(9 * data.east) * np.cos(7 * data.north)
    island = np.hypot(data.east, data.north).argsort().argsort() < sites
    far = data.assign_coords(east=data.east - 1000 * island)
    near, remote = fit(data), fit(far)
    assert remote.terms["rank"].iloc[0] >= 0.8 * near.terms["rank"].iloc[0]
    assert remote.sigma < 1.3 * near.sigma


def test_swapped_names_are_refused():
    with refused(r"swapped in space=\('lat', 'lon'\).*give \('lon', 'lat'\)"):
        fit(on_globe(), space=("lat", "lon"))


def test_swapped_values_are_refused():
    data = on_globe(west=100).rename(lon="lat", lat="lon")
    with refused(r"'lat' reaches ±13\d.*If longitude and latitude are swapped"):
        fit(data, space=("lon", "lat"))


def test_a_longitude_far_past_a_full_turn_is_refused():
    with refused(r"'lon' reaches ±50\d\d.*a longitude lies within ±360"):
        fit(on_globe(west=5000), space=("lon", "lat"))


@pytest.mark.parametrize(
    ("names", "attrs"),
    [(("lon", "depth"), {}), (("lat", "p"), {"units": "hPa"}), (("lon", "k"), {"positive": "up"})],
)
def test_a_section_is_not_taken_for_the_globe(names, attrs, reference):
    data = cube().rename(east=names[0], north=names[1])
    data[names[1]].attrs = attrs
    with refused(f"but '{names[1]}' is no angle.*geographic=False"):
        fit(data, space=names)
    assert_same_fit(fit(data, space=Space(*names, geographic=False)), reference)
