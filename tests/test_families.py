"""Counts and yes/no responses, against statsmodels and the dense penalised fit."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import dstvc
from dstvc.fitting import iterate
from tests.oracle import Posterior, thetas_of
from tests.panels import Case, independent

FAMILIES = ["poisson", "negative_binomial", "binomial"]
PLACE = {"space": ("east", "north"), "time": "t"}


def glm(dense, family, dispersion, columns=slice(None)):
    theirs = {
        "poisson": sm.families.Poisson(),
        "negative_binomial": sm.families.NegativeBinomial(alpha=dispersion),
        "binomial": sm.families.Binomial(),
    }[family]
    model = sm.GLM(dense.y, dense.X[:, columns], theirs, offset=dense.offset, var_weights=dense.w)
    return model.fit(tol=1e-13)


def plain(y, **columns):
    """Return a table with this response, on a grid of sites and times."""
    table = Case(sites=len(y) // 10, times=10, missing=0).table()
    return table[["east", "north", "t"]].assign(y=y, **columns)


@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("extras", "form"), [(False, "cube"), (True, "pandas")])
def test_constant_coefficients_match_statsmodels(family, extras, form):
    case = Case(20, 20, weighted=extras, offset=extras, family=family, form=form)
    fit, dense = case.fit(terms="LM", options=independent()), case.dense()
    theirs, rows = glm(dense, family, fit.dispersion), dense.table
    assert fit.converged
    assert_allclose(fit.fixed.estimate, theirs.params, rtol=0, atol=1e-6)
    assert_allclose(fit.fixed.std_error, theirs.bse, rtol=1e-6)
    assert_allclose(fit.fixed.p_value, theirs.pvalues, atol=1e-6)
    assert fit.deviance == pytest.approx(theirs.deviance, rel=1e-8)
    assert fit.edf == pytest.approx(3)
    null = glm(dense, family, fit.dispersion, [0]).deviance
    explained = 1 - theirs.deviance / (dense.n - 3) / (null / (dense.n - 1))
    assert fit.r2_adj == pytest.approx(explained, abs=1e-6)
    volume = np.linalg.slogdet(2 * np.pi * theirs.cov_params())[1] / 2
    loglik = theirs.llf
    if family == "binomial":  # statsmodels leaves out the binomial coefficients of var_weights
        loglik = stats.binom.logpmf(np.rint(dense.y * dense.w), dense.w, theirs.mu).sum()
    assert fit.loglik == pytest.approx(loglik + volume, abs=1e-5)
    assert_allclose(fit.predict(rows), theirs.mu, rtol=1e-6)
    assert_allclose(fit.residuals(rows), theirs.resid_deviance, atol=1e-5)
    bounds = theirs.get_prediction(dense.X, offset=dense.offset).conf_int(alpha=0.1)
    assert_allclose(fit.interval(rows, level=0.9, kind="mean"), bounds, rtol=1e-5)


def test_the_dispersion_is_near_its_maximum_likelihood_estimate():
    case = Case(30, 30, family="negative_binomial")
    fit, dense = case.fit(terms="LM", options=independent()), case.dense()
    theirs = sm.NegativeBinomial(dense.y, dense.X).fit(disp=False, maxiter=200)
    assert fit.dispersion == pytest.approx(theirs.params[-1], abs=0.25 * theirs.bse[-1])


@pytest.mark.parametrize("family", FAMILIES)
def test_varying_coefficients_match_a_dense_penalised_fit_at_the_same_theta(family):
    case = Case(20, 16, None, weighted=family == "binomial", offset=True, family=family)
    fit = case.fit(terms={"b": "LM"}, options=independent(criterion=None))
    dense = case.dense()
    truth, rows = Posterior(dense, thetas_of(fit), family, fit.dispersion), dense.table
    found = fit.coefficients(rows)
    assert fit.converged
    assert truth.edf > 6
    for name in dense.covariates:
        expected = truth.coefficient(name, rows)
        assert_allclose([found.estimate[name], found.std_error[name]], expected, atol=1e-6)
    assert_allclose(fit.predict(rows, scale="link"), truth.eta, atol=1e-6)
    assert_allclose(fit.residuals(rows), truth.deviance_residuals, atol=1e-5)
    assert_allclose(
        [fit.edf, fit.deviance, fit.loglik], [truth.edf, truth.deviance, truth.laplace], atol=1e-4
    )


def held_out_coverage(family, seed):
    """Return the shares of unseen responses, and of their means, that the intervals hold."""
    # A yes/no response tells far less than a count of 12, and needs more cells to show its terms.
    sites, times, level = (200, 45, 0.3) if family == "binomial" else (60, 30, 2.5)
    data = dstvc.simulate(
        sites, times, period=None, truth=["ST", "S"], mean=[level, 0.5], sd=[0.5, 0.4],
        family=family, dispersion=0.3, seed=seed,
    ).compute()  # fmt: skip
    held = (data.site + 2 * data.time) % 3 == 0
    fit = dstvc.fit(
        data.assign(y=data.y.where(~held)), "y", "x2", space=("east", "north"), time="time",
        family=family,
    )  # fmt: skip
    eta = data.beta[0] + data.beta[1] * data.x2
    mean = special.expit(eta) if family == "binomial" else np.exp(eta)
    shares = []
    for kind, truth in ("observation", data.y), ("mean", mean):
        bounds = fit.interval(data, kind=kind).compute()
        assert bounds.lower.min() >= 0
        assert bounds.upper.max() <= (1 if family == "binomial" else 1e4)
        shares.append(float(((bounds.lower <= truth) & (truth <= bounds.upper)).where(held).mean()))
    return shares


@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_stay_in_range_and_cover(family):
    responses, means = np.mean([held_out_coverage(family, seed) for seed in range(6)], axis=0)
    assert responses > 0.94
    assert 0.9 < means < 0.985


@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize("family", FAMILIES)
def test_bounds_on_an_observation_are_the_predictive_quantiles(family):
    case = Case(5, 8, weighted=family == "binomial", family=family, seed=3)
    fit, dense = case.fit(terms="LM", options=independent()), case.dense()
    rows, trials = dense.table.assign(w=20 * dense.w), 20 * dense.w
    eta, error = Posterior(dense, {}, family, fit.dispersion).predictor(rows)
    etas = eta + error * stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[:, None]
    counts = {
        "poisson": lambda: stats.poisson(np.exp(etas)),
        "negative_binomial": lambda: stats.nbinom(
            1 / fit.dispersion, 1 / (1 + fit.dispersion * np.exp(etas))
        ),
        "binomial": lambda: stats.binom(trials, special.expit(etas)),
    }[family]()
    bounds = fit.interval(rows, level=0.9).T.values * (trials if family == "binomial" else 1)
    assert_allclose(bounds, bounds.round(), atol=1e-9)
    for bound, share in zip(bounds.round(), [0.05, 0.95], strict=True):
        assert (counts.cdf(bound).mean(axis=0) > share - 0.01).all()
        assert (counts.cdf(bound - 1).mean(axis=0) < share + 0.01).all()


def test_booleans_are_fitted_as_zeros_and_ones():
    table = Case(missing=0, family="binomial").table()
    numbers, booleans = (
        dstvc.fit(table.astype({"y": kind}), "y", "a", terms="LM", family="binomial", **PLACE)
        for kind in (float, bool)
    )
    assert_allclose(booleans.fixed, numbers.fixed)


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("poisson", [0, 3, -1], "'y' is negative"),
        ("negative_binomial", [0, 3, 1.5], "'y' is fractional"),
        ("binomial", [0, 1, 1.2], r"'y' lies outside \[0, 1\]"),
        ("poisson", [0], "'y' is all zero"),
        ("binomial", [0], "'y' is all zero"),
        ("binomial", [1], "'y' is all one"),
        ("weibull", [1, 2], "Unknown family 'weibull'.*'poisson'"),
    ],
)
def test_a_response_outside_its_family_is_refused(family, values, message):
    with pytest.raises(dstvc.InputError, match=message):
        dstvc.fit(plain(np.resize(values, 100)), "y", family=family, **PLACE)


@pytest.mark.parametrize("terms", ["LM", "S"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_is_named(family, terms):
    random = np.random.default_rng(0)
    cause, other = random.normal(size=(2, 200))
    if family == "binomial":
        table = plain(cause > 0, cause=cause, other=other)
    else:
        table = plain(random.poisson(3, 200) * (cause < 1), cause=1.0 * (cause >= 1), other=other)
    with pytest.warns(dstvc.FitWarning, match="Separation: 'cause'"):
        fit = dstvc.fit(table, "y", ["cause", "other"], terms=terms, family=family, **PLACE)
    assert not fit.converged
    assert np.isfinite(fit.predict(table)).all()


def test_a_rare_event_is_not_taken_for_separation():
    random = np.random.default_rng(1)
    x = random.normal(size=3000)
    y = random.random(3000) < special.expit(-8 + 3 * x)
    fit = dstvc.fit(plain(y, x=x), "y", "x", terms="LM", family="binomial", **PLACE)
    theirs = sm.GLM(y, sm.add_constant(x), sm.families.Binomial()).fit(tol=1e-13)
    assert_allclose(fit.fixed.estimate, theirs.params, atol=1e-6)


def test_overdispersed_counts_point_to_the_negative_binomial():
    with pytest.warns(dstvc.FitWarning, match="overdispersed.*family='negative_binomial'"):
        Case(20, 20, family="negative_binomial").fit(terms="S", family="poisson")


def test_poisson_counts_get_a_negative_binomial_dispersion_near_zero():
    y = np.random.default_rng(0).poisson(3, 2000)
    fit = dstvc.fit(plain(y), "y", terms="LM", family="negative_binomial", **PLACE)
    assert fit.converged
    assert 0 < fit.dispersion < 0.02


def test_a_step_that_raises_the_deviance_is_halved(monkeypatch):
    case, pilot, read, points = Case(family="binomial"), iterate.pilot, iterate.Reader.read, []

    def overshooting(problem, rules, start):
        return pilot(problem, rules, start) + (start is not None) * 8 * (
            np.arange(len(problem.score)) < 3
        )

    def recording(self, request, earlier):
        points.append(request.coefficients)
        return read(self, request, earlier)

    expected = case.fit(terms="LM", options=independent()).fixed
    monkeypatch.setattr(iterate, "pilot", overshooting)
    monkeypatch.setattr(iterate.Reader, "read", recording)
    assert_allclose(case.fit(terms="LM", options=independent()).fixed, expected, atol=1e-6)
    points = [point for point in points if point is not None]
    first = next(i for i, point in enumerate(points) if np.abs(point).max() > 100)
    far, wild, halved = points[first - 1 : first + 2]
    assert_allclose(halved, (far + wild) / 2)


@pytest.mark.parametrize("seed", [2, 4])
def test_sparse_overdispersed_counts_converge_to_their_dispersion(seed):
    data = dstvc.simulate(
        mean=(-1, 0.6, -0.15), sd=(0.3, 0.6, 0.3), family="negative_binomial", dispersion=0.5,
        seed=seed,
    ).compute()  # fmt: skip
    fit = dstvc.fit(
        data, "y", ["x2", "x3"], space=("east", "north"), time=["time", dstvc.Cyclic("time", 10)],
        family="negative_binomial",
    )  # fmt: skip
    assert fit.converged
    assert fit.dispersion == pytest.approx(0.5, abs=0.12)


def test_an_interaction_in_doubt_widens_intervals_and_draws_alike():
    data = dstvc.simulate(
        mean=(-1, 0.6, -0.15), sd=(0.3, 0.6, 0.3), family="binomial", seed=12
    ).compute()
    model = {"space": ("east", "north"), "time": ["time", dstvc.Cyclic("time", 10)]}
    model["options"] = dstvc.Options(noise="independent")  # so that both fits have the same bases
    fit = dstvc.fit(data, "y", ["x2", "x3"], family="binomial", **model)
    chosen = fit.terms.query("selected").groupby("covariate").process.agg(list).to_dict()
    assert chosen["x2"] == ["space", "time"]
    sure = dstvc.fit(
        data, "y", ["x2", "x3"], family="binomial", terms=chosen | {...: "LM"}, **model
    )
    at = data.isel(site=slice(20), time=slice(None, None, 4))
    wide, narrow = (one.coefficients(at).std_error.sel(covariate="x2") for one in (fit, sure))
    assert 1.1 < (wide / narrow).mean() < 1.6
    draws = fit.sample(300, at, seed=0).sel(covariate="x2")
    assert float((draws.std("draw") / wide).mean()) == pytest.approx(1, abs=0.04)
