"""Weights that stand for zero, and offsets that lack their logarithm."""

import numpy as np
import pytest
import xarray as xr

import dstvc
from dstvc import FitWarning
from tests.data.panels import assert_least_squares, assert_same_fit, fit, linear, refused, table

GRID = {"space": ("lon", "lat"), "weights": "w"}


def world():
    rng = np.random.default_rng(0)
    data = xr.Dataset(coords={"t": range(6), "lat": range(90, -91, -30), "lon": range(0, 360, 90)})
    data["x"] = list(data.dims), rng.normal(size=list(data.sizes.values()))
    return data.assign(y=2 * data.x + data.lat / 90 + rng.normal(0, 0.3, data.x.shape))


COSINES = {
    "float32": lambda lat: np.cos(np.radians(lat.astype("f4"))),
    "float64": lambda lat: np.cos(np.radians(lat.astype("f8"))),
    "float32, made positive": lambda lat: abs(np.cos(np.radians(lat.astype("f4")))),
    "float32 times an area": lambda lat: np.cos(np.radians(lat.astype("f4"))).astype("f8") * 1e13,
    "in a tiny unit": lambda lat: np.cos(np.radians(lat.astype("f8"))) * 1e-20,
}


@pytest.mark.parametrize("cosine", COSINES.values(), ids=COSINES)
def test_a_cosine_at_the_poles_is_zero_whatever_the_chunks(cosine, planned):
    data = world()
    data["w"] = cosine(data.lat)
    clean = fit(data.assign(w=data.w.where(abs(data.lat) < 90, 0)), **GRID)
    assert_same_fit(fit(data, **GRID), clean)
    assert_same_fit(fit(data.to_dataframe(), **GRID), clean)
    planned(tile_cells=24)  # the poles have tiles of their own
    assert_same_fit(fit(data.chunk(lat=1), **GRID), clean)


def test_new_data_has_its_poles_left_out_though_the_fit_had_none(tmp_path):
    data = world()
    data["w"] = COSINES["float32"](data.lat)
    fit(data.isel(lat=slice(1, -1)), **GRID).save(tmp_path / "fit")
    lost = dstvc.load(tmp_path / "fit").residuals(data).isnull().any(["t", "lon"])
    assert lost.values.tolist() == [True, *[False] * 5, True]


@pytest.mark.parametrize("kind", ["f4", "f8"])
def test_weights_that_really_span_many_orders_are_all_kept(kind):
    rows = table().assign(w=np.geomspace(1e-12, 1e3, 192).astype(kind))
    assert_least_squares(linear(rows, weights="w"), rows.y, rows.x, weights=rows.w)
    assert (
        linear(rows.assign(w=np.where(rows.site == 0, 1e9, 1).astype(kind)), weights="w").nobs
        == 192
    )


def test_tiny_weights_that_rounding_does_not_explain_are_kept_with_a_warning():
    data = world()
    with pytest.warns(FitWarning, match="48 of the weights 'w' are under.*make them zero"):
        assert linear(data.assign(w=COSINES["float64"](data.lat) ** 0.5), **GRID).nobs == 168


def counts(low, high):
    rows, rng = table(), np.random.default_rng(0)
    rows["days"] = rng.uniform(low, high, 24)[rows.site]
    return rows.assign(y=rng.poisson(30 * rows.days / high * np.exp(0.4 * rows.x)))


@pytest.mark.parametrize("span", [(5, 60), (1, 15), (360, 366), (1e3, 1e6)])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_an_exposure_that_cannot_be_a_log_is_refused(span, family):
    with refused(r"The offset 'days' runs from .*give its log, as in np.log\(data\['days'\]\)"):
        linear(counts(*span), family=family, offset="days")


def test_a_small_exposure_without_its_log_warns_and_its_log_does_not():
    rows = counts(0.2, 4)
    with pytest.warns(FitWarning, match="'y' follows it more closely than its exponential"):
        linear(rows, family="negative_binomial", offset="days")
    found = linear(rows.assign(days=np.log(1e4 * rows.days)), family="poisson", offset="days")
    assert found.fixed.estimate["x"] == pytest.approx(0.4, abs=0.05)


def test_trials_given_as_an_offset_are_refused():
    rows = counts(5, 60)
    with refused("is added to the log odds. Trials go in weights="):
        linear(rows.assign(y=rows.y > 12), family="binomial", offset="days")


def with_wild_weights(*, true):
    """Return a panel whose weights span twelve orders of magnitude, and are precisions or not."""
    data = dstvc.simulate(30, 20, period=None, truth="S", mean=(1, 2), sd=(1, 1)).compute()
    random = np.random.default_rng(0)
    weight = 10 ** random.uniform(-12, 0, data.y.shape)
    noise = random.normal(size=weight.shape) / np.sqrt(weight if true else 1)
    y = data.beta[0] + data.beta[1] * data.x2 + 0.5 * noise
    return data.assign(y=y.drop_vars("covariate", errors="ignore"), w=(y.dims, weight))


WILD = {"y": "y", "x": "x2", "space": ("east", "north"), "time": "time", "terms": "S"}


def test_weights_that_the_scatter_refutes_are_cut_back(tmp_path):
    data = with_wild_weights(true=False)
    with pytest.warns(dstvc.FitWarning, match="cannot all be precisions"):
        fit = dstvc.fit(data, weights="w", **WILD)

    def error(one):
        return float(np.sqrt(((one.coefficients().estimate - data.beta) ** 2).mean()))

    assert error(fit) < 1.5 * error(dstvc.fit(data, **WILD))
    fit.save(tmp_path / "fit.zarr")
    bounds = dstvc.load(tmp_path / "fit.zarr").interval(data).compute()
    heavy = data.w > 1e-6
    assert ((bounds.lower < data.y) & (data.y < bounds.upper)).where(heavy).mean() > 0.88


def test_wild_weights_that_are_precisions_are_kept():
    fit = dstvc.fit(with_wild_weights(true=True), weights="w", **WILD)
    assert fit.sigma == pytest.approx(0.5, rel=0.1)
