"""Whole fits against the dense implementation, through the public interface."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import dstvc
from dstvc.plan import Plan
from tests.oracle import Dense, Posterior, thetas_of
from tests.panels import Case, cases, independent, quick

PLAIN, EVERY = independent(), independent(criterion=None)


def assert_matches(fit, dense):
    thetas, rows, close = thetas_of(fit), dense.table, {"rtol": 2e-6, "atol": 1e-7}
    truth = Posterior(dense, thetas)
    assert fit.converged
    assert fit.nobs == dense.n
    assert_allclose(
        [fit.loglik, fit.bic, fit.aic, fit.edf, fit.sigma**2, fit.r2_adj, fit.deviance],
        [
            dense.loglik(thetas),
            dense.bic(thetas),
            2 * dense.size(thetas) - 2 * dense.loglik(thetas),
            truth.edf,
            truth.sigma2,
            truth.r2_adj,
            truth.deviance,
        ],
        **close,
    )

    student, count = stats.t(truth.freedom), len(dense.covariates)
    errors = np.sqrt(truth.covariance.diagonal()[:count])
    expected = truth.u[:count], errors, 2 * student.sf(np.abs(truth.u[:count]) / errors)
    bounds = (truth.u[:count] + student.ppf(share) * errors for share in (0.025, 0.975))
    assert_allclose(fit.fixed.T, [*expected, truth.variance_explained(), *bounds], **close)
    terms = fit.terms.set_index(["covariate", "process"])
    for term, share in truth.variance_shares().items():
        assert_allclose(terms.variance_share[term], share, **close)
        assert terms["rank"][term] == len(dense.eigenvalues(term[1]))

    found, multiple = fit.coefficients(rows, level=0.8), student.ppf(0.9)
    for name in dense.covariates:
        estimate, error = truth.coefficient(name, rows)
        bounds = estimate - multiple * error, estimate + multiple * error
        expected = estimate, error, *bounds, 2 * student.sf(np.abs(estimate) / error)
        assert_allclose(found.xs(name, axis=1, level="covariate").T, expected, **close)

    error = truth.predictor(rows)[1]
    assert_allclose(fit.predict(rows), truth.eta, **close)
    assert_allclose(fit.residuals(rows), dense.y - truth.eta, **close)
    for kind, noise in ("mean", 0), ("observation", truth.sigma2 / dense.w):
        width = multiple * np.sqrt(error**2 + noise)
        bounds = fit.interval(rows, level=0.8, kind=kind)
        assert_allclose(bounds.T, [truth.eta - width, truth.eta + width], **close)


@quick(10)
@given(cases, st.sampled_from(["STc_int", {"b": "LM"}, {"Intercept": "LM", "b": "S"}]))
@example(Case(sites=5, times=60, period=None, spectrum="full"), {"b": "LM"})
@example(Case(), "LM")
def test_every_reported_number_matches_the_oracle(case, terms):
    with Plan(tile_bytes=1024, tile_rows=50).in_force():
        fit = case.fit(terms=terms, options=PLAIN)
    assert_matches(fit, case.dense())


def test_a_model_with_every_candidate_matches_the_oracle():
    case = Case(sites=16, times=14, weighted=True, offset=True)
    fit = case.fit(options=EVERY)
    assert fit.terms.selected.all()
    assert_matches(fit, case.dense())


@pytest.mark.filterwarnings("ignore:Only .* are fitted")
def test_scattered_observations_match_the_oracle():
    case = Case(sites=90, times=90, period=None, missing=0.998, weighted=True, form="pandas")
    chosen = case.fit(terms={"b": "LM"}, options=PLAIN).terms.query("selected")
    assert len(chosen) > 1
    # With no candidate left out, no interaction is in doubt, and the intervals are the oracle's.
    terms = chosen.groupby("covariate").process.agg(list).to_dict() | {...: "LM"}
    assert_matches(case.fit(terms=terms, options=EVERY), case.dense())


@pytest.mark.parametrize("soil", ["LM", "ST"])
def test_a_grid_with_two_time_dimensions_and_a_category_matches_the_oracle(soil):
    random, dims = np.random.default_rng(0), ("hour", "north", "month", "east")
    sizes = {"hour": 6, "north": 3, "month": 6, "east": 4}
    data = xr.Dataset(coords={dim: np.arange(1.0 * size) for dim, size in sizes.items()})
    data["a"] = ("month", "east", "hour"), random.normal(1, 1, (6, 4, 6))
    data["soil"] = ("north", "month"), random.choice(["clay", "sand", "silt"], (3, 6))
    data["y"] = dims, random.normal(300, 0.5, list(sizes.values()))
    data["y"] += data.a * np.sin(data.hour) * data.east + (data.soil == "sand") * data.east
    data["y"] = data.y.where(random.random(data.y.shape) > 0.3).where(data.east + data.north > 0)
    fit = dstvc.fit(
        data.chunk(east=3, hour=4),
        "y",
        ["a", "soil"],
        space=dstvc.Space("east", "north", spectrum="full"),
        time=[dstvc.Linear("month", spectrum="full"), dstvc.Cyclic("hour", 6, spectrum="full")],
        terms={"soil": soil},
        options=independent(keep={} if soil == "LM" else {"soil": "ST"}),
    )
    rows = data.to_dataframe().reset_index()
    levels = {f"soil[{level}]": 1.0 * (rows.soil == level) for level in ("sand", "silt")}
    axes = {"month": ("month", None), "hour_6": ("hour", 6)}
    assert_matches(fit, Dense(rows.assign(**levels), ["a", *levels], axes, spectrum="full"))


def test_fields_on_a_cube_match_the_oracle_between_its_sites_and_times():
    case = Case(sites=16, times=12, weighted=True)
    fit = case.fit(options=EVERY)
    truth = Posterior(case.dense(), thetas_of(fit))
    found = fit.coefficients().compute()
    data = case.cube()
    between = fit.coefficients(data.assign_coords(east=0.9 * data.east, t=data.t + 0.3)).compute()
    for name in truth.dense.covariates:
        rows = found.sel(covariate=name).to_dataframe().reset_index()
        assert_allclose([rows.estimate, rows.std_error], truth.coefficient(name, rows), atol=1e-6)
        rows = between.sel(covariate=name).to_dataframe().reset_index()
        estimate, error = truth.coefficient(name, rows)
        assert_allclose(rows.estimate, estimate, atol=1e-6)
        assert (rows.std_error >= error - 1e-6).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_published_procedure_selects_what_the_dense_one_does(seed):
    case = Case(sites=12, times=9, period=None, weighted=seed == 1, seed=seed)
    fit, dense = case.fit(options=dstvc.Options(procedure="published")), case.dense()
    thetas = dense.published(list(zip(fit.terms.covariate, fit.terms.process, strict=True)))
    assert any(":" in process for _, process in thetas)
    assert set(thetas_of(fit)) == set(thetas)
    # With seed 1, l has two maxima in one term's α, 0.24 apart.
    assert fit.bic == pytest.approx(dense.bic(thetas), abs=0.55 if seed == 1 else 0.05)


def test_the_refined_procedure_ends_at_a_maximum_in_every_theta():
    case = Case(sites=12, times=10)
    fit, dense = case.fit(options=PLAIN), case.dense()
    thetas = thetas_of(fit)
    assert thetas
    for term in thetas:
        assert dense.loglik(dense.best(term, thetas, nearby=True)) < fit.loglik + 0.05
        # On so small a panel l has several maxima in α. None may be much higher.
        assert dense.loglik(dense.best(term, thetas)) < fit.loglik + 0.5


def test_delta_bic_is_what_a_term_adds_to_bic():
    case = Case(sites=12, times=9, period=None)
    fit, dense = case.fit(options=PLAIN), case.dense()
    thetas = thetas_of(fit)
    for row in fit.terms.itertuples():
        term = row.covariate, row.process
        without = {t: theta for t, theta in thetas.items() if t != term}
        expected = dense.bic(dense.best(term, thetas)) - dense.bic(without)
        assert row.delta_bic == pytest.approx(expected, abs=0.5, rel=0.02), term


def test_an_open_spectrum_ends_as_one_of_the_two():
    case = Case(spectrum="auto")
    fit, dense, full = case.fit(options=PLAIN), Case().dense(), Case(spectrum="full").dense()
    ranks = fit.terms.query("covariate == 'a'").set_index("process")["rank"]
    for axis, basis in full.bases.items():
        if ranks[axis] == len(basis.values):
            dense.bases[axis] = basis
    assert_matches(fit, dense)
