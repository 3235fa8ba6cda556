"""A large Gaussian panel is read twice, and its fit is that of the exact mesh."""

import logging
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dstvc
from dstvc.api import schema_of
from dstvc.fitting.prepare import coding_of
from dstvc.fitting.surveying import surveyed
from dstvc.runtime.progress import Progress
from tests.noise.panels import SMALL, Draws

MODEL = SMALL | {"terms": {"Intercept": "ST_int", "x": "S"}}


def panel(sites, times, *, levels=0.0, uneven=0.0):
    draws = Draws(sites, times)
    x, wave = draws.field(), np.cos(3 * np.arange(times) / times)
    noise = draws.field() * np.exp(uneven * draws.north) + levels * draws.by_site()
    ripple = 0.3 * np.sin(6 * draws.east + 12 * np.arange(times) / times)
    y = (1 + np.cos(3 * draws.east)) * x + wave * (1 + draws.north) + ripple + noise
    return draws.cube(y=np.where(draws.field() > 1.3, np.nan, y), x=x)


def counted(caplog, data, **model):
    """Return the fit, and how often it read the data."""
    caplog.clear()
    with caplog.at_level(logging.INFO, "dstvc"):
        fit = dstvc.fit(data, **model)
    return fit, sum(text.startswith(("Survey", "Pass")) for text in caplog.messages)


@pytest.mark.parametrize(
    ("noise", "rows", "passes"),
    [({}, 2**16, 2), ({"levels": 0.7, "uneven": 1.0}, 2**17, 2), ({"levels": 0.7}, 2**12, 3)],
    ids=["white", "sites differ", "a preview too thin"],
)
def test_a_fit_from_a_preview_is_that_of_the_exact_mesh(noise, rows, passes, planned, caplog):
    data = panel(500, 600, **noise)
    exact, at = dstvc.fit(data, **MODEL), data.isel(time=slice(None, None, 60))
    planned(mesh_sums=2**10, sample_cells=2**14, preview_rows=rows)
    fit, read = counted(caplog, data, **MODEL)
    assert read == passes
    assert fit.converged
    assert fit.terms["selected"].equals(exact.terms["selected"])
    found, truth = fit.coefficients(at).compute(), exact.coefficients(at).compute()
    shift = (found.estimate - truth.estimate) / truth.std_error
    assert (np.sqrt((shift**2).mean(["site", "time"])) < 0.15).all()
    for name in "level_sd", "sd_ratio":
        assert_allclose(fit.noise[name], exact.noise[name], rtol=0.05)
    assert_allclose([fit.sigma, fit.deviance], [exact.sigma, exact.deviance], rtol=0.01)
    assert fit._figures.null_deviance == pytest.approx(exact._figures.null_deviance, rel=1e-9)


def preview_of(data):
    schema = schema_of(data, "y", "x", ("east", "north"), "time", None, None, "gaussian")
    read, survey = surveyed(data, schema, Progress(False), previewed=True)
    return survey.preview.sample(coding_of(survey, read), len(survey.times)).tile


@pytest.mark.parametrize("shape", [(60, 400), (20_000, 3)], ids=["long", "wide"])
def test_the_preview_has_the_same_rows_in_any_form(shape, planned):
    planned(preview_rows=3000)
    data = panel(*shape)
    first, rows = preview_of(data), data.to_dataframe().reset_index()
    assert first.shape[0] == pytest.approx(3000, rel=0.2)
    assert len(first.times) > 0.9 * shape[1]
    for form in data.transpose().chunk(time=70), dd.from_pandas(rows, npartitions=6):
        assert_array_equal(preview_of(form).values["x"], first.values["x"])


@pytest.mark.parametrize("compiled", [0, 2**30])
def test_a_large_cube_starts_from_more_cells_whatever_its_chunks(compiled, planned):
    planned(preview_rows=2**12, sample_cells=2**14, mesh_sums=2**10, compiled_cells=compiled)
    data, found = panel(600, 500), []
    for form in data, data.transpose().chunk(time=70, site=250):
        planned(tile_cells=2**23 if form is data else 2**14)
        schema = schema_of(form, "y", "x", ("east", "north"), "time", None, None, "gaussian")
        grids = surveyed(form, schema, Progress(False), previewed=True)[1].preview.grids()
        assert len(grids) == 16
        cells = np.sort(np.concatenate([grid.values["x"].ravel() for grid in grids]))
        found.append((cells, dstvc.fit(form, **MODEL).fixed))
    assert len(found[0][0]) == pytest.approx(data.y.size / 24, rel=0.1)
    assert_array_equal(found[0][0], found[1][0])
    assert_allclose(found[0][1]["estimate"], found[1][1]["estimate"], rtol=1e-6)


def test_a_category_that_the_preview_lacks_is_still_fitted(planned):
    rows = panel(300, 200).to_dataframe().reset_index().dropna()
    rows["rare"] = np.arange(len(rows)) % 30_000 == 7
    rows["y"] += 50 * rows["rare"]
    model = MODEL | {"x": ["x", "rare"], "terms": MODEL["terms"] | {"rare": "LM"}}
    model["options"] = dstvc.Options(noise="independent")
    exact = dstvc.fit(rows, **model).fixed
    planned(mesh_sums=2**10, preview_rows=2**11)
    found = dstvc.fit(rows, **model).fixed
    assert (abs(found["estimate"] - exact["estimate"]) < 0.15 * exact["std_error"]).all()


@pytest.mark.parametrize("layout", ["crossed", "nested"])
def test_groups_from_a_preview_give_the_exact_fit(layout, planned, caplog):
    rows, random = panel(420, 100).to_dataframe().reset_index(), np.random.default_rng(1)
    label = random.integers(840, size=len(rows))
    label = label if layout == "crossed" else 2 * rows["site"] + label % 2
    rows = rows.assign(label=label, y=rows["y"] + 0.7 * random.normal(size=840)[label]).dropna()
    model = MODEL | {"groups": "label", "options": dstvc.Options(noise="independent")}
    exact = dstvc.fit(rows, **model)
    planned(mesh_sums=2**10, preview_rows=2**13, gram_rows=2**14)
    fit, read = counted(caplog, rows, **model)
    assert fit.converged
    # Labels that lie all over the panel need no pass for their effects alone.
    assert (read == 3) == (layout == "crossed")
    for ours, theirs in (
        (fit.coefficients(rows[::50]), exact.coefficients(rows[::50])),
        (fit.group_effects("label"), exact.group_effects("label")),
    ):
        shift = (ours["estimate"] - theirs["estimate"]) / theirs["std_error"]
        assert np.sqrt(np.mean(shift.to_numpy() ** 2)) < 0.15
        assert_allclose((ours["std_error"] / theirs["std_error"]).mean(), 1, atol=0.06)


@pytest.mark.parametrize("level", [0.02, 0.1])
def test_levels_that_only_the_preview_shows_cost_no_pass(level, planned, caplog, monkeypatch):
    def misled(alike, now):
        error = np.full(len(alike.level), 1e-3)
        levels = level * np.random.default_rng(0).normal(size=len(error))
        return replace(alike, level=levels, error=error, ridge=100.0, means=alike.means + 0.1)

    data = panel(500, 600).assign(z=lambda data: data.x.roll(time=1))
    model, at = MODEL | {"x": ["x", "z"], "terms": MODEL["terms"] | {"z": "LM"}}, data.isel(time=9)
    planned(mesh_sums=2**10, sample_cells=2**14, preview_rows=2**16)
    plain = dstvc.fit(data, **model)
    monkeypatch.setattr("dstvc.fitting.start._learned", misled)
    fit, read = counted(caplog, data, **model)
    assert read == 2
    assert fit.noise["level_sd"] == plain.noise["level_sd"] == 0
    found, truth = fit.coefficients(at).compute(), plain.coefficients(at).compute()
    assert (np.sqrt((((found - truth).estimate / truth.std_error) ** 2).mean("site")) < 0.15).all()
    assert_allclose([fit.sigma, fit.deviance], [plain.sigma, plain.deviance], rtol=1e-3)


def test_records_without_noise_give_no_site_a_wild_weight(planned):
    random, cell = np.random.default_rng(0), ("site", "t")
    (east, north), x = random.random((2, 700)), random.normal(size=(700, 120))
    data = xr.Dataset(
        {"y": (cell, np.sin(5 * east[:, None]) + 0 * x), "x": (cell, x)},
        {"east": ("site", east), "north": ("site", north), "t": np.arange(120)},
    )
    planned(
        preview_rows=2**13, sample_cells=2**13, small_sample=2**12, mesh_sums=2**15,
        cheap_product=0, coarse_cells=2**12, coarse_nodes=(32, 128), sparse_observations=0,
        dense_columns=0, search_columns=0, interaction_head=40,
    )  # fmt: skip
    space, time = dstvc.Space("east", "north", rank=15), dstvc.Linear("t", rank=12)
    fit = dstvc.fit(data, "y", "x", space=space, time=time)
    assert fit.converged
    assert np.abs(fit.predict(data) - data.y).mean() < 0.05
    assert abs(fit.fixed.estimate["x"]) < 1e-3
