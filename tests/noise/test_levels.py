"""Sites' levels and variances, against dense algebra in which each level is a column."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dstvc
from dstvc.fitting.site_sums import reweigh
from dstvc.model.noise import Calibration, Sites
from dstvc.noise.calibrate import Calibrator
from tests.noise.panels import MODEL, SMALL, Draws
from tests.oracle import Dense, thetas_of
from tests.panels import Case, explicit, whole

EVERY = dstvc.Options(criterion=None)


def uneven(case):
    """Return the case's rows, with a level and a variance for each site."""
    rows, random = case.table(), np.random.default_rng(0)
    sd = np.where(rows.site % 2, 0, 4 / np.sqrt(rows.w.clip(1)))
    level = 3 * random.normal(size=case.sites)[rows.site]
    return rows.assign(y=rows.y + level + sd * random.normal(size=len(rows)))


def dense_of(case, rows):
    return Dense(rows, ["a", "b"], {"t": ("t", None)}, weights="w" if case.weighted else None)


def at_rows(sites, rows):
    """Return the indicators of the sites, as row × site."""
    return 1.0 * (rows[["east", "north"]].to_numpy()[:, None] == sites.points).all(axis=2)


def absorbed(case, monkeypatch, **arguments):
    """Return the problem once levels are eliminated, and the same by a dense projection."""
    readings, rows = [], uneven(case)

    def recording(passes, point, sites):
        reweigh(passes, point, sites)
        readings.append(passes.now)

    monkeypatch.setattr("dstvc.fitting.sites.reweigh", recording)
    dstvc.fit(rows, **case.arguments | arguments)
    (now,), dense = readings, dense_of(case, rows)
    design, sites = now.request.design, now.request.sites
    assert sites.has_levels
    both = np.column_stack([explicit(design, dense), dense.y - design.coding.level])
    levels = at_rows(sites, dense.table)
    weighted = both * (dense.w * (levels @ sites.precision))[:, None]
    sums, diagonal = levels.T @ weighted, dense.w @ levels * sites.precision + sites.ridge
    every = [(design.names[k], one) for k in design.varying for one in ("space", "t", "space:t")]
    terms = [np.arange(3), *map(design.layout.columns, design.terms(every).values())]
    return now.problem, both.T @ weighted - sums.T @ (sums / diagonal[:, None]), terms


@pytest.mark.parametrize(
    ("case", "terms"),
    [
        (Case(16, 14, None, weighted=True), None),
        (Case(16, 14, None, missing=0.3), {"b": "LM"}),
        (Case(16, 14, None, b_dims=("site",)), {"b": "LM"}),
    ],
)
def test_absorbed_levels_match_a_dense_projection(case, terms, monkeypatch):
    problem, truth, groups = absorbed(case, monkeypatch, terms=terms)
    gram, columns = problem.gram, np.concatenate(groups)
    block, close = truth[np.ix_(columns, columns)], {"rtol": 1e-8, "atol": 1e-8}
    assert_allclose(whole(gram, groups), block, **close)
    assert_allclose(gram.product(columns)(np.eye(len(columns))), block, **close)
    assert_allclose(gram.diagonal[columns], block.diagonal(), **close)
    assert_allclose(problem.score[columns], truth[-1, columns], **close)
    assert_allclose(problem.total, truth[-1, -1], **close)


def test_on_a_coarse_mesh_they_leave_a_matrix_that_is_positive_and_close(monkeypatch, planned):
    planned(mesh_sums=2**10)
    case, space = Case(600, 8, None, b_dims=("site",)), dstvc.Space("east", "north", rank=8)
    problem, truth, groups = absorbed(case, monkeypatch, terms={"b": "LM"}, space=space)
    columns = np.concatenate(groups)
    root = np.linalg.inv(np.linalg.cholesky(truth[np.ix_(columns, columns)]))
    ratios = np.linalg.eigvalsh(root @ whole(problem.gram, groups) @ root.T)
    assert 1e-3 < np.abs(ratios - 1).max() < 0.3


# A level's error is taken to be independent of the processes in time, which average out at a site.
@pytest.mark.parametrize(("preset", "slack"), [("S", 1e-5), ("ST", 0.06)])
@pytest.mark.parametrize("b_dims", [("site", "t"), ("site",)])
def test_a_fit_with_levels_matches_a_dense_mixed_model(b_dims, preset, slack, monkeypatch):
    def neutral(self, now, point, **_):
        return Calibration.neutral(len(point.mean))

    monkeypatch.setattr(Calibrator, "calibrate", neutral)
    case = Case(20, 20, None, weighted=True, b_dims=b_dims)
    rows, terms = uneven(case), {"b": "LM", ...: preset}
    fit = dstvc.fit(rows, **case.arguments, terms=terms, options=EVERY)
    model, sites = fit._model, fit._model.noise.sites
    assert sites.has_levels
    assert np.ptp(sites.precision) > 1

    dense = dense_of(case, rows.assign(a=rows.a - model.design.zero[1]))
    levels, thetas = at_rows(sites, dense.table), thetas_of(fit)
    varying = [dense.z(term) * np.sqrt(dense.prior(term, thetas[term])) for term in thetas]
    a = np.hstack([dense.X, *varying, levels / np.sqrt(sites.ridge)])
    weight, ridge = dense.w * (levels @ sites.precision), 1.0 * (np.arange(a.shape[1]) >= 3)
    inverse = np.linalg.inv(a.T @ (a * weight[:, None]) + np.diag(ridge))
    u = inverse @ a.T @ (weight * dense.y)
    sigma2 = (weight @ (dense.y - a @ u) ** 2 + ridge @ u**2) / (dense.n - 3)

    close, given = {"rtol": 1e-5, "atol": 1e-6}, rows.loc[dense.table.index]
    assert_allclose(fit.sigma**2, sigma2, **close)
    assert_allclose(fit.fixed.estimate[1:], u[1:3], **close)
    assert_allclose(fit.fixed.std_error[1:], np.sqrt(sigma2 * inverse.diagonal()[1:3]), **close)
    assert_allclose(sites.level, u[-case.sites :] / np.sqrt(sites.ridge), **close)
    assert_allclose(fit.noise.level_sd, np.sqrt(sigma2 / sites.ridge), **close)
    assert_allclose(fit.predict(given), a @ u, **close)
    of_mean, multiple = np.sum(a @ inverse * a, axis=1), stats.t(model.freedom).ppf(0.975)
    for kind, noise in ("mean", 0), ("observation", 1 / weight):
        bounds = fit.interval(given, kind=kind)
        width = 2 * multiple * np.sqrt(sigma2 * (of_mean + noise))
        assert_allclose(bounds.upper - bounds.lower, width, rtol=slack)


def test_intervals_cover_at_quiet_and_noisy_sites_and_at_new_ones():
    draws = Draws(300, 60)
    x, sd = draws.field(), np.exp(2 * (draws.north - 0.5))
    data = draws.cube(y=x + 2 * draws.by_site() + sd * draws.field(), x=x, sd=sd)
    new, held = data.site >= 150, data.time % 3 == 0
    fit = dstvc.fit(data.assign(y=data.y.where(~new & ~held)), **SMALL, terms="S")
    bounds = fit.interval(data).compute()
    inside, width = (bounds.lower < data.y) & (data.y < bounds.upper), bounds.upper - bounds.lower
    for cells in ~new & held & (data.sd < 0.7), ~new & held & (data.sd > 1.5), new:
        assert 0.92 < inside.where(cells).mean() < 0.985
    assert width.where(new).mean() > 1.5 * width.where(~new).mean()
    assert fit.noise.level_sd == pytest.approx(2, rel=0.2)
    assert fit.noise.sd_ratio == pytest.approx(np.exp(2 * 0.8), rel=0.25)


def test_one_surprise_at_a_site_of_little_weight_is_no_wild_level():
    """Yes/no answers that a policy all but decides. Newton's step for such a site is unbounded."""
    draws = Draws(30, 8, 112)
    x = 1.0 * (np.arange(8) > draws.random.uniform(0, 12, (30, 1)))
    data = draws.cube(y=1.0 * (x + draws.field(0.9) / 2 > 0.5), x=x)
    assert dstvc.fit(data, **MODEL, family="binomial").converged


def test_sites_that_are_alike_get_neither_levels_nor_variances():
    draws = Draws(60, 20)
    x = draws.field()
    data = draws.cube(y=x + draws.field(), x=x)
    fit, plain = (
        dstvc.fit(data, **MODEL, options=dstvc.Options(noise=kind))
        for kind in ("auto", "independent")
    )
    assert (fit.noise.level_sd, fit.noise.sd_ratio) == (0, 1)
    assert_allclose(fit.fixed, plain.fixed, rtol=1e-6)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_site_is_found_as_given_or_through_float32_and_a_new_one_is_not(dimensions):
    random = np.random.default_rng(0)
    points = np.vstack([np.zeros(dimensions), random.normal(size=(500, dimensions))])
    sites, order = Sites.alike(points, 1), random.permutation(len(points))
    for given in points, points.astype(np.float32).astype(float), np.where(points, points, -0.0):
        assert_array_equal(sites.find(given[order]), order)
    assert_array_equal(sites.find(np.vstack([points[7] + 1e-3, points[7]])), [len(points), 7])
