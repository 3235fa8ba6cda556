"""Stores of format 2, with what was computed before saving. Never write them anew."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dstvc
from tests.panels import independent

FOLDER = Path(__file__).parent / "format_2"
MODEL = {
    "y": "y",
    "x": ["x", "soil"],
    "space": dstvc.Space("east", "north", rank=8),
    "time": dstvc.Linear("date", rank=6),
    "weights": "weight",
}
# Two fitted sites and a new one.
ROWS = pd.DataFrame(
    {
        "east": [0.0, 3.0, 2.4],
        "north": [0.0, 2.0, 1.3],
        "date": pd.to_datetime(["2020-01-03", "2020-01-20", "2020-01-26"]),
        "x": [4.5, 6.0, 5.2],
        "soil": ["clay", "sand", "clay"],
        "weight": [1.0, 2.0, 0.5],
    }
)


def results(fit):
    fields = fit.coefficients(ROWS)
    return {
        "figures": [fit.nobs, fit.loglik, fit.bic, fit.aic, fit.sigma, fit.r2_adj, fit.edf],
        "terms": fit.terms[["selected", "tau2", "p_value"]].astype(float),
        "fixed": fit.fixed[["estimate", "std_error", "p_value", "lower", "upper"]],
        "noise": fit.noise[["serial_correlation", "level_sd", "sd_ratio"]].to_dataarray(),
        "effective observations": fit.noise.effective_observations,
        "estimate": fields["estimate"],
        "std_error": fields["std_error"],
        "lower": fields["lower"],
        "own cells": fit.coefficients()["estimate"].iloc[::97],
        "prediction": fit.predict(ROWS),
        "interval": fit.interval(ROWS),
    }


def statistics_results(statistics):
    constant, tile = statistics.fit(terms="LM", options=independent()), statistics._sample.tile
    rows = [*tile.sites[tile.cells[0]].T, *(tile.values[n] for n in ("y", "x", "soil", "weight"))]
    return {
        "constant model": [statistics.nobs, constant.loglik, *constant.fixed["estimate"]],
        "sample": np.column_stack(rows)[::41],
    }


@pytest.fixture(scope="module")
def expected():
    return json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def fit():
    return dstvc.load(f"zip::{FOLDER / 'fit.zip'}")


@pytest.fixture(scope="module")
def statistics():
    return dstvc.load(f"zip::{FOLDER / 'statistics.zip'}")


def test_a_fit_of_format_2_gives_what_it_gave(fit, expected):
    for name, values in results(fit).items():
        # A tail's share of a variance is summed in float32.
        tolerance = 1e-5 if name in ("std_error", "lower", "interval") else 1e-9
        np.testing.assert_allclose(np.ravel(values), expected[name], tolerance, err_msg=name)


def test_a_fit_of_format_2_knows_its_noise_and_its_extent(fit):
    assert fit.noise.attrs["kind"] == "auto"
    assert fit.noise.level_sd > 0
    assert fit.noise.sd_ratio > 1
    assert fit.noise.effective_observations.sel(covariate="x") < fit.nobs
    assert "Left out: 12 of 720 responses" in str(fit.summary())
    with pytest.warns(dstvc.FitWarning, match="'x' lies far outside"):
        fit.predict(ROWS.assign(x=1000.0))


def test_statistics_of_format_2_give_what_they_gave_and_take_new_parts(statistics, expected):
    for name, values in statistics_results(statistics).items():
        np.testing.assert_allclose(np.ravel(values), expected[name], 1e-9, err_msg=name)
    part = dstvc.accumulate(ROWS.assign(y=5.0), **MODEL, like=statistics)
    assert (statistics + part).fit(terms="LM").nobs == statistics.nobs + 3


def test_statistics_of_format_2_calibrate_without_the_data(statistics):
    # The calibration may improve, so the measure is today's fit of the rows that they keep.
    tile = statistics._sample.tile
    (east, north), days = tile.sites[tile.cells[0]].T, tile.times[tile.cells[1], 0]
    rows = pd.DataFrame(tile.values).assign(
        east=east,
        north=north,
        date=pd.to_datetime(days, unit="D"),
        soil=np.array(tile.levels["soil"])[tile.values["soil"]],
    )
    # Their bases have no budget, as if the range had been given.
    bases = statistics._design.bases
    given = {
        "space": replace(MODEL["space"], range=bases.space.range),
        "time": replace(MODEL["time"], range=pd.Timedelta(days=bases.time[0].range)),
    }
    found, wanted = statistics.fit(), dstvc.fit(rows, **MODEL | given).coefficients(ROWS)
    assert found.noise.attrs["kind"] == "auto"
    assert found.noise.level_sd > 0
    shift = (found.coefficients(ROWS)["estimate"] - wanted["estimate"]) / wanted["std_error"]
    assert shift.abs().max(axis=None) < 0.01
    # They were drawn with this slope, which large levels hide until the sites have their own.
    assert np.abs(wanted["estimate", "x"] - 1 - np.sin(ROWS.east)).max() < 0.3
