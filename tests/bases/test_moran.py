"""Moran bases against the oracle's, exact and on knots."""

import pickle
import tracemalloc
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dstvc.bases.geometry import distances, on_sphere
from dstvc.bases.moran import Basis, moran_basis
from dstvc.bases.points import distinct
from dstvc.bases.product import Bases
from tests.oracle import Moran
from tests.panels import Case, quick


def points_of(kind, size, seed=0):
    if kind == "plane":
        sites = Case(sites=size, seed=seed).cube()
        return distinct(np.column_stack([sites.east, sites.north]))[0]
    jitter = np.random.default_rng(seed).uniform(0, 0.4, size) * (seed % 2)
    return ((np.arange(size) + jitter) / size)[:, None]


def prior(values, eigenvalues, others):
    """Return the covariance at α = 1, which no choice of signs or among ties changes."""
    return (values * eigenvalues) @ others.T


@pytest.mark.parametrize("kind", ["line", "circle"])
@pytest.mark.parametrize(("low", "high"), [(0.3, 0.4), (0.0, 0.07), (0.0, 0.999), (0.5, 0.5)])
def test_the_factors_on_a_stretch_multiply_to_the_basis(kind, low, high):
    geometry = "circle" if kind == "circle" else "flat"
    basis = moran_basis(points_of(kind, 900, 1), geometry, exact=False, rank=40)
    positions = np.random.default_rng(0).uniform(low, high, 50)
    short, back = basis.factored(positions)
    assert_allclose(short @ back.T - basis.shift, basis.at(positions[:, None]), atol=1e-9)
    assert short.shape[1] <= (14 if 0 < high - low < 0.2 else basis.rank)


@pytest.mark.parametrize("kernel", ["exponential", "spherical"])
@pytest.mark.parametrize("count", [0, 1, 30, 3000])
def test_all_time_axes_at_once_are_each_axis_by_itself(kernel, count):
    points, random = points_of("line", 900, 1), np.random.default_rng(0)
    axes = [
        moran_basis(points, kind, exact=False, rank=40, kernel=kernel)
        for kind in ("flat", "circle")
    ]
    axes.append(Basis.empty("circle", 1))
    times = random.uniform([-0.2, 0, 0], [1.2, 1, 1], (count, 3))
    plain = np.hstack([np.ones((count, 1)), *(b.at(times[:, [q]]) for q, b in enumerate(axes))])
    assert_allclose(Bases(Basis.empty("flat", 2), tuple(axes)).at_times(times), plain, atol=1e-9)


def test_values_at_sites_are_shared_only_while_someone_holds_them():
    points = points_of("plane", 50)
    bases = Bases(moran_basis(points, "flat", exact=True, rank=10), ())
    before, values = pickle.dumps(bases), bases.at_sites(points)
    assert bases.at_sites(points.copy()) is values
    assert_allclose(bases.at_sites(points[::-1]), values[::-1], atol=1e-12)
    assert pickle.dumps(bases) == before
    held = weakref.ref(values)
    del values
    assert held() is None


@quick(30)
@given(
    st.sampled_from(["plane", "line", "circle"]),
    st.integers(9, 60),
    st.sampled_from(["positive", "full"]),
    st.integers(0, 99),
)
def test_an_exact_basis_matches_the_oracle_at_old_and_new_points(kind, size, spectrum, seed):
    points, geometry = points_of(kind, size, seed), "circle" if kind == "circle" else "flat"
    basis = moran_basis(points, geometry, exact=True, rank=size, spectrum=spectrum)
    truth = Moran(points, 1 if kind == "circle" else None, spectrum)
    assert basis.range == pytest.approx(truth.range)
    assert_allclose(basis.eigenvalues, truth.moran_values, atol=1e-6)
    values, new = basis.at(points), np.random.default_rng(seed).random((7, points.shape[1]))
    assert_allclose(values.T @ values / size, np.eye(basis.rank), atol=1e-9)
    assert_allclose(values.mean(axis=0), 0, atol=1e-9)
    assert_allclose(
        prior(basis.at(new), basis.eigenvalues, values) / size,
        prior(truth.at(new), truth.moran_values, truth.vectors),
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("kind", "size", "count"), [("line", 60, 22), ("circle", 24, 8), ("circle", 7, 2)]
)
def test_the_recipe_gives_the_known_numbers_of_vectors(kind, size, count):
    geometry = "circle" if kind == "circle" else "flat"
    basis = moran_basis(points_of(kind, size), geometry, exact=True, rank=99, spectrum="positive")
    assert basis.rank == count


def test_quarters_get_a_basis_though_no_eigenvalue_is_positive():
    points = points_of("circle", 4)
    assert moran_basis(points, "circle", exact=True, rank=9, spectrum="positive").rank == 0
    assert moran_basis(points, "circle", exact=True, rank=9).rank == 3


@pytest.mark.parametrize(("rank", "kept"), [(1, 2), (2, 2), (3, 2), (5, 4), (6, 6)])
def test_a_cut_never_parts_tied_eigenvalues(rank, kept):
    assert moran_basis(points_of("circle", 24), "circle", exact=True, rank=rank).rank == kept


@pytest.mark.parametrize(("kind", "size"), [("plane", 500), ("line", 400), ("circle", 400)])
def test_a_basis_on_knots_spans_the_broad_vectors_of_the_exact_one(kind, size):
    points, geometry = points_of(kind, size), "circle" if kind == "circle" else "flat"
    basis = moran_basis(points, geometry, exact=False, rank=80)
    exact = moran_basis(points, geometry, exact=True, rank=10, range_=basis.range)
    values, broad = basis.at(points), exact.at(points)
    assert len(basis.knots) <= 81
    assert_allclose(values.T @ values / size, np.eye(basis.rank), atol=1e-7)
    assert_allclose(values.mean(axis=0), 0, atol=1e-7)
    assert (((values.T @ broad / size) ** 2).sum(axis=0) > 0.99).all()
    assert_allclose(basis.eigenvalues[: exact.rank], exact.eigenvalues, rtol=0.1)


@pytest.mark.parametrize(("size", "dimensions"), [(100_000, 1), (200_000, 2)])
def test_a_long_axis_needs_no_matrix_of_its_size(size, dimensions):
    points = distinct(np.random.default_rng(0).random((size, dimensions)))[0]
    tracemalloc.start()
    try:
        basis = moran_basis(points, "flat", exact=False, rank=50)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    values = basis.at(points[::7])
    assert_allclose(values.T @ values / len(values), np.eye(basis.rank), atol=0.05)


@pytest.mark.parametrize("exact", [True, False])
def test_a_basis_does_not_depend_on_the_unit_or_the_origin(exact):
    points = points_of("plane", 150)
    moved = 1000 * points + 5e6
    a, b = (moran_basis(p, "flat", exact=exact, rank=20).at(p) for p in (points, moved))
    assert_allclose(a, b, atol=1e-6)


def test_a_remote_island_does_not_set_the_range():
    points = points_of("plane", 100)
    basis = moran_basis(np.vstack([points, [[50, 50]]]), "flat", exact=True, rank=20)
    assert basis.range == pytest.approx(Moran(points).range)


def test_distances_on_the_sphere_follow_great_circles():
    points = on_sphere(np.array([179.5, -179.5, 0, 77]), np.array([0, 0, 90, 90]))
    between = distances("sphere", points, points)
    assert_allclose(between[[0, 0, 2], [1, 2, 3]], [111.195, 10007.557, 0], atol=1e-2)
