import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from libpysal.weights import Rook
from scipy import sparse
from scipy.spatial import Delaunay

import dstvc
from dstvc import FitWarning, Space
from dstvc.bases import neighbours
from tests.data.panels import assert_same_fit, fit, refused

SIZE, YEARS = 30, 4


@pytest.fixture(scope="module")
def zones():
    """Voronoi cells, whose graph has no symmetry that would tie its eigenvalues."""
    seeds = shapely.multipoints(np.random.default_rng(0).uniform(size=(SIZE, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds))
    cells = shapely.intersection(cells, shapely.box(0, 0, 1, 1))
    return gpd.GeoDataFrame({"zone": [f"z{i}" for i in range(SIZE)]}, geometry=cells)


@pytest.fixture(scope="module")
def touching(zones):
    cells = np.asarray(zones.geometry)
    return shapely.touches(cells[:, None], cells) * 1.0


@pytest.fixture(scope="module")
def rows(zones):
    rng = np.random.default_rng(1)
    rows = zones.merge(pd.DataFrame({"t": range(YEARS)}), how="cross")
    rows = rows.assign(east=rows.centroid.x, north=rows.centroid.y, x=rng.normal(size=len(rows)))
    return rows.assign(y=np.sin(4 * rows.east) + 2 * rows.x + rng.normal(0, 0.3, len(rows)))


def on(data, graph, *names, **given):
    return fit(data, space=Space(*names or ["geometry"], neighbours=graph, **given))


@pytest.fixture(scope="module")
def fitted(rows, touching):
    return on(rows, sparse.csr_array(touching))


def moran_vectors(links):
    """Return the positive eigenpairs of M C M, largest first."""
    centring = np.eye(len(links)) - 1 / len(links)
    values, vectors = np.linalg.eigh(centring @ links @ centring)
    return values[values > 1e-9][::-1], vectors[:, values > 1e-9][:, ::-1]


def assert_same_basis(basis, points, values, vectors):
    np.testing.assert_allclose(basis.eigenvalues / basis.eigenvalues[0], values / values[0])
    products = basis.at(points).T @ vectors / np.sqrt(len(points))
    np.testing.assert_allclose(np.abs(products), np.eye(len(values)), atol=1e-6)


def test_the_basis_is_that_of_a_dense_eigendecomposition(zones, rows, touching):
    found = on(rows, sparse.coo_matrix(touching), spectrum="positive")
    points = shapely.get_coordinates(zones.centroid)
    assert_same_basis(found._model.design.bases.space, points, *moran_vectors(touching))


def test_a_large_graph_gets_the_same_leading_vectors_from_a_sparse_solver(planned):
    points = np.random.default_rng(0).uniform(size=(300, 2))
    links = (np.linalg.norm(points[:, None] - points, axis=2) < 0.12) - np.eye(300)
    planned(dense_sites=0)
    basis = neighbours.graph_basis(
        points, "flat", sparse.csr_array(links), rank=20, spectrum="auto", short=64
    )
    values, vectors = moran_vectors(links)
    assert_same_basis(basis, points, values[:20], vectors[:, :20])


def test_the_fit_is_the_mixed_model_on_those_vectors(rows, touching):
    space = Space("geometry", neighbours=touching, spectrum="positive")
    options = dstvc.Options(criterion=None, procedure="published")
    found = fit(rows, space=space, time=(), options=options)
    values, vectors = moran_vectors(touching)
    z, x = np.repeat(vectors, YEARS, axis=0), np.column_stack([np.ones(len(rows)), rows.x])

    def restricted(variances):
        inverse = np.linalg.inv(np.eye(len(rows)) + z * variances @ z.T)
        beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ rows.y)
        left = rows.y.to_numpy() - x @ beta
        logdet = np.linalg.slogdet(x.T @ inverse @ x)[1] - np.linalg.slogdet(inverse)[1]
        mean = x @ beta + z * variances @ z.T @ inverse @ left
        return logdet + (len(rows) - 2) * np.log(left @ inverse @ left), mean

    spectrum = (values / values[0]) ** found.terms.alpha[0]
    best = min((restricted(s * spectrum) for s in np.geomspace(1, 1e4, 200)), key=lambda r: r[0])
    np.testing.assert_allclose(found.predict(rows), best[1], atol=5e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda zones: Graph.build_contiguity(zones),
        lambda zones: Graph.build_contiguity(zones.set_index("zone").iloc[::-1]),
        lambda zones: Rook.from_dataframe(zones, use_index=False),
        lambda zones: Rook.from_dataframe(zones.iloc[::-1], ids="zone"),
    ],
)
def test_libpysal_graphs_give_the_fit_of_their_matrix(zones, rows, fitted, build):
    assert_same_fit(on(rows, build(zones)), fitted)


def test_labels_pair_a_graph_with_rows_in_any_order(zones, rows, touching, fitted):
    named, mixed = Graph.build_contiguity(zones.set_index("zone")), rows.sample(frac=1)
    assert_same_fit(on(mixed, named), fitted)
    assert_same_fit(on(mixed.set_index(["t", "zone"]), named), fitted)
    assert_same_fit(on(mixed, pd.DataFrame(touching, zones.zone, zones.zone)), fitted)
    assert_same_fit(on(mixed, Graph.build_contiguity(rows[rows.t == 2])), fitted)
    plain = dd.from_pandas(pd.DataFrame(mixed.drop(columns="geometry")), 3, sort=False)
    assert_same_fit(on(plain, named, "east", "north"), fitted)


def test_a_cube_takes_a_graph_by_order_or_by_its_coordinate(zones, rows, touching, fitted):
    cube = pd.DataFrame(rows).set_index(["zone", "t"])[["x", "y", "east", "north"]].to_xarray()
    cube = cube.assign_coords(cube[["east", "north"]].isel(t=0, drop=True))
    named = Graph.build_contiguity(zones.set_index("zone"))
    assert_same_fit(on(cube.sortby("north").chunk(zone=7), named, "east", "north"), fitted)
    found = on(cube.sel(zone=zones.zone.to_numpy()), touching, "east", "north")
    assert_same_fit(found, fitted)
    assert found.component("t").notnull().all()


def test_weights_are_made_symmetric_and_lose_their_diagonal(rows, touching, fitted):
    assert_same_fit(on(rows, 7 * np.triu(touching) + np.eye(SIZE)), fitted)


def test_a_graph_may_have_zones_that_the_data_lacks(zones, rows, touching):
    some, named = rows[rows.zone != "z0"], Graph.build_contiguity(zones.set_index("zone"))
    assert_same_fit(on(some, named), on(some, touching[1:, 1:]))


def test_a_zone_without_a_response_is_predicted_from_its_neighbours(rows, touching):
    held = rows.zone.isin(["z3", "z17"])
    error = on(rows.assign(y=rows.y.mask(held)), touching).predict(rows[held]) - rows.y[held]
    assert error.abs().mean() < 0.5


def test_a_matrix_in_the_wrong_order_is_noticed(rows, touching):
    with pytest.warns(FitWarning, match="lie no closer together than any others.*Reorder"):
        on(rows.sample(frac=1, random_state=0), touching)


def test_a_large_uneven_graph_gets_the_smoother_vectors_of_its_laplacian():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(1100, 4)), columns=["east", "north", "x", "y"])
    points, links = data[["east", "north"]].to_numpy(), np.zeros((1100, 1100))
    corners = Delaunay(points).simplices
    links[corners, np.roll(corners, 1, 1)] = links[np.roll(corners, 1, 1), corners] = 1
    missed = []
    for rank in 400, None:
        space = Space("east", "north", neighbours=links, rank=rank)
        found = fit(data, space=space, time=(), options=None)._model.design.bases.space.at(points)
        missed.append(np.var(data.east - found @ (found.T @ data.east) / 1100))
    smoothest = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)[1][:, 1:401]
    np.testing.assert_allclose(abs(found.T @ smoothest) / 1100**0.5, np.eye(400), atol=1e-6)
    assert missed[1] < missed[0] / 3


def test_a_store_keeps_the_graph_and_refuses_other_places(rows, fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    loaded = dstvc.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.interval(rows), fitted.interval(rows))
    rounded = {"geometry_x": rows.east.astype("f4"), "geometry_y": rows.north.astype("f4")}
    plain = pd.DataFrame(rows[["t", "x"]]).assign(**rounded)
    np.testing.assert_allclose(loaded.predict(plain), fitted.predict(rows))
    assert loaded.predict(plain.assign(geometry_x=np.nan)).isna().all()
    for east, north in (0.5, 0.5), (0.0, 0.0):
        with refused("not among the sites of Space.neighbours=.*fit without neighbours"):
            loaded.predict(plain.assign(geometry_x=east, geometry_y=north))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (np.ones((120, 120)), "neighbours has 120 rows, but the data has 30 distinct sites"),
        (np.ones((30, 29)), r"the shape \(30, 29\). Give a square matrix"),
        (-np.ones((30, 30)), "negative, missing or infinite weights"),
        (np.eye(30), "links no two sites"),
        ("queen", "neighbours is a str. Give a SciPy sparse matrix, or a libpysal Graph"),
        (pd.DataFrame(1, ["a", "b"], ["a", "b"]), "labelled 'a', 'b', but no index or column"),
    ],
)
def test_a_graph_that_does_not_suit_is_refused(rows, graph, message):
    with refused(message):
        on(rows, graph)


def test_neighbours_exclude_a_kernel(touching):
    with refused("neighbours takes the kernel's place"):
        Space("geometry", neighbours=touching, range=3)
