"""Work in float32 gives the results of float64, and gives way where it lacks the digits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dstvc
from dstvc.linalg.triangle import Triangle
from dstvc.model.layout import Prior, Theta
from dstvc.model.leading import HeadSize
from dstvc.noise.information import Information
from dstvc.reml.solver import solve, solve_again
from dstvc.select.head import Head
from tests.panels import MATRIX_FREE

AXES = {
    "space": dstvc.Space("east", "north", rank=24),
    "time": [dstvc.Linear("time", rank=16), dstvc.Cyclic("time", 0.5, rank=6)],
}


@pytest.mark.parametrize(("single", "error"), [(False, 1e-6), (True, 1e-4)])
def test_a_triangle_is_right_for_columns_of_any_size(single, error):
    random = np.random.default_rng(0)
    columns = random.normal(size=(700, 300))
    gram, scale = columns.T @ columns, 10 ** random.uniform(-5.5, 3, 300)
    ridge, rows = np.r_[0, 0, np.ones(298)], random.normal(size=(3, 300))
    scale[:2] = 1e-24, 1e24
    matrix = scale * gram * scale[:, None] + np.diag(ridge)
    triangle = Triangle([[gram]], scale, ridge, matrix.diagonal() if single else None)

    unit = matrix.diagonal() ** -0.5
    inverse = np.linalg.inv(np.linalg.cholesky(unit * matrix * unit[:, None]))
    assert_allclose(triangle.matrix(1 / unit), inverse, atol=error)
    some = np.array([7, 0, 290])
    assert_allclose(triangle.columns(some) / unit[some], inverse[:, some], atol=error)
    assert_allclose(triangle.whiten(rows / unit), rows @ inverse.T, atol=error)
    assert_allclose(triangle.colour(rows) / unit, rows @ inverse, atol=error)
    assert triangle.whiten(rows[:0]).shape == (0, 300)
    assert triangle.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=error)
    # A column's edf, which goes down to 1e-8, in a form without a difference.
    edf = np.diag(unit[:, None] * (inverse.T @ inverse * unit) @ (matrix - np.diag(ridge)))
    assert_allclose(1 - triangle.variance[2:], edf[2:], rtol=error)


def sales(kind):
    """Return rows at places and times of their own."""
    random = np.random.default_rng(0)
    east, north, time, own, other, error = *random.random((3, 1500)), *random.normal(size=(3, 1500))
    x = own + np.sin(5 * north)
    y = np.sin(4 * east + 3 * time) + north + x * (1 + np.cos(3 * north)) + 0.5 * error
    other = {"collinear": x + 2e-3 * other, "event": 1.0 * (time < 0.02)}.get(kind, other)
    y += other * (1 + 50 * east * (kind == "event"))
    rows = pd.DataFrame({"east": east, "north": north, "time": time, "y": y, "x2": x, "x3": other})
    return rows.assign(w=1e40 if kind == "heavy" else 1.0)


def assert_same_fit(rows, **model):
    fits = []
    for least in 0, 10**6:
        with replace(MATRIX_FREE, single_columns=least, selection_columns=0).in_force():
            fits.append(dstvc.fit(rows, "y", ["x2", "x3"], **model))
    fit, truth = fits
    assert fit.terms.selected.equals(truth.terms.selected)
    assert_allclose(fit.terms.delta_bic, truth.terms.delta_bic, rtol=1e-3, atol=0.02)
    assert fit.loglik == pytest.approx(truth.loglik, abs=0.02)
    found, right = (one.coefficients(rows) for one in fits)
    assert np.abs((found.estimate - right.estimate) / right.std_error).max(axis=None) < 0.01
    assert_allclose(found.std_error, right.std_error, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::dstvc.FitWarning")
@pytest.mark.parametrize("noise", ["auto", "independent"])
@pytest.mark.parametrize("kind", ["plain", "collinear", "event", "heavy"])
def test_scattered_rows_get_the_fit_of_float64(kind, noise, monkeypatch):
    check, passed = Head.check, []
    monkeypatch.setattr(Head, "check", lambda *given: passed.append(check(*given)))
    assert_same_fit(sales(kind), **AXES, weights="w", options=dstvc.Options(noise=noise))
    assert passed or kind != "plain"


@pytest.mark.filterwarnings("ignore::dstvc.FitWarning")
def test_a_slope_that_one_row_decides_retains_what_it_does_in_float64(monkeypatch):
    rows, retained, found = sales("plain"), Information.retained, []
    monkeypatch.setattr(Information, "retained", lambda one: found.append(one) or retained(one))
    assert_same_fit(rows.assign(x3=1.0 * (rows.index == 0)), **AXES)
    assert_allclose(retained(found[0]), retained(found[len(found) // 2]), rtol=1e-3)


def test_a_grid_with_next_to_no_noise_gets_the_fit_of_float64():
    data = dstvc.simulate(60, 40, period=None, truth=["ST_int", "S", "LM"], dispersion=1e-8)
    rows = data[["y", "x2", "x3"]].to_dataframe().reset_index()
    assert_same_fit(rows, space=("east", "north"), time="time")


def quiet_problem():
    """Return one with more columns than rows, and a function from a strength to a prior."""
    data = dstvc.simulate(20, 12, period=None, missing=0.3, truth="ST_int", dispersion=1e-8)
    data = data.assign(x2=data.x2 * (data.east > 0.7)).compute()
    space, time = (
        dstvc.Space("east", "north", spectrum="full"),
        dstvc.Linear("time", spectrum="full"),
    )
    statistics = dstvc.accumulate(data, "y", "x2", space=space, time=time)
    terms = statistics._design.terms(statistics._candidates).values()
    return statistics._problem, lambda strength: Prior(
        dict.fromkeys(terms, Theta(strength, 1.0)), frozenset()
    )


@pytest.mark.parametrize("strength", [12, 13, 14])
def test_steps_that_float32_spoils_are_taken_again(strength, planned):
    planned(krylov_steps=10_000)
    problem, prior = quiet_problem()
    exact = solve(problem, prior(strength), size=HeadSize(1000, 0, 0))
    found = solve(problem, prior(strength), size=HeadSize(0, 1000, 10), tolerance=1e-6)
    assert found.converged
    assert found.residual == pytest.approx(exact.residual, rel=0.01)


def test_going_back_to_float64_within_a_search_leaves_its_objective_as_it_was(planned):
    (problem, prior), ends = quiet_problem(), []
    for least in 0, 1000:
        planned(single_columns=least)
        start = solve(problem, prior(-3), size=HeadSize(0, 1000, 10))
        ends.append(solve_again(start, prior=prior(5)))
        assert (start.equations.single, ends[-1].equations.single) == (not least, False)
    assert ends[0].objective == pytest.approx(ends[1].objective, abs=0.01)
