import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from dstvc.bases.gaps import carried, with_losses
from dstvc.bases.moran import moran_basis


def carrying(times, rho, **settings):
    """Return a basis that has been fitted to many AR(1) series, and those series."""
    basis = moran_basis(times[:, None], "flat", rank=len(times), spectrum="full", **settings)
    shocks = np.random.default_rng(0).normal(size=(400, 100 + len(times)))
    series = lfilter([1], [1, -rho], shocks)[:, 100:]
    series -= series.mean(axis=1, keepdims=True)
    coefficients = np.linalg.lstsq(basis.at(times[:, None]), series.T)[0].T
    return carried(basis, coefficients), coefficients, series


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.8])
def test_a_forecast_fades_at_the_pace_of_the_series_and_misses_the_rest(rho):
    basis, coefficients, series = carrying(np.arange(300.0), rho, exact=True)
    for lag in 1, 2, 4:
        for edge, time in (-1, 299.0 + lag), (0, -lag * 1.0):
            ahead = np.array([[time]])
            found = coefficients @ basis.at(ahead)[0]
            assert np.polyfit(series[:, edge], found, 1)[0] == pytest.approx(rho**lag, abs=0.04)
            shares = np.mean(coefficients**2, axis=0) / np.mean(series**2)
            missed = basis.missed(basis.shortfall(ahead), shares)
            # A forecast also misses the error of the record's mean.
            assert -0.03 < missed - (1 - rho ** (2 * lag)) < 0.07


def test_a_gap_is_bridged_as_by_kriging_and_the_data_keep_their_values():
    times = np.delete(np.arange(300.0), range(150, 155))
    basis, coefficients, series = carrying(times, 0.8, exact=True)
    assert coefficients @ basis.at(times[:, None]).T == pytest.approx(series)
    assert not basis.shortfall(times[:, None])[1].any()
    gap = np.arange(150.0, 155)
    kernel = 0.8 ** cdist(np.append(times, gap)[:, None], times[:, None])
    kriged = series @ np.linalg.solve(kernel[:-5], kernel[-5:].T)
    assert np.std(coefficients @ basis.at(gap[:, None]).T - kriged) < 0.05 * kriged.std()


@pytest.mark.parametrize("exact", [True, False])
def test_the_factored_basis_carries_as_the_plain_one_does(exact):
    times = np.arange(200.0)
    basis = moran_basis(times[:, None], "flat", exact=exact, rank=20)
    basis = carried(basis, np.random.default_rng(0).normal(size=(3, basis.rank)))
    for positions in np.array([-3, -1, 0, 2.5]), np.array([197, 199, 200, 250.0]), times[5:9]:
        left, right = basis.factored(positions)
        assert left @ right.T - basis.shift == pytest.approx(basis.at(positions[:, None]))


def test_a_hole_loses_about_what_it_does_when_its_sites_are_really_left_out():
    points = np.unique(np.random.default_rng(0).uniform(size=(300, 2)), axis=0)
    kernel = np.exp(-cdist(points, points))
    for radius in 0.08, 0.25:
        seen = np.hypot(*(points - 0.5).T) > radius
        basis = moran_basis(points[seen], "flat", exact=True, rank=300, range_=1, spectrum="full")
        variances = (basis.eigenvalues + 1) / seen.sum()
        shortfall = with_losses(basis).shortfall(points[~seen])
        found = with_losses(basis).missed(shortfall, variances / variances.sum()) * variances.sum()
        near = kernel[~seen][:, seen]
        truth = 1 - np.sum(near * np.linalg.solve(kernel[seen][:, seen], near.T).T, axis=1)
        assert found == pytest.approx(truth, rel=0.25)
