"""Covariates that say nothing in a part of the panel, or far more at some sites than at others."""

from dataclasses import replace

import numpy as np
import pytest

import dstvc
from dstvc.passes.edges import flat_part
from tests.panels import MATRIX_FREE, independent

COARSE = {
    "cheap_product": 0, "sparse_observations": 0, "coarse_cells": 0, "coarse_nodes": (64, 64),
    "sample_cells": 2**15, "preview_rows": 2**15, "passes": 30,
}  # fmt: skip


def panel(kind, sites, times):
    """Return one whose y is white noise."""
    data = dstvc.simulate(sites, times, period=None, truth="LM", mean=(0, 0), sd=(0, 0)).compute()
    x, time = data.x2, data.time / times
    size = data.east.copy(data=np.random.default_rng(0).lognormal(0, 1.2, sites))
    kinds = {
        "region": x * (data.east > 0.6),
        "amount": np.exp(x / 2) * (data.east > 0.6),
        "snow": (x / 2 + 4 * data.north - 2 + np.cos(6 * time)).clip(0),
        "late": np.exp(x / 2) * (time > 0.6),
        "event": 1.0 * (x > 3),
        "size": (3 + x / 3) * size / 5,
    }
    return data.assign(x2=kinds[kind])


def gaps(fit, exact, at):
    """Return the root mean square gaps of estimates in standard errors, and of those."""
    found, truth = (one.coefficients(at).compute() for one in (fit, exact))
    shift = (found.estimate - truth.estimate) / truth.std_error
    return (
        float(np.sqrt((one**2).mean())) for one in (shift, found.std_error / truth.std_error - 1)
    )


def assert_few_steps_and_right_intervals(data, rank):
    field = np.sin(9 * data.east + data.time / 3) * np.cos(7 * data.north - data.time / 2)
    data["y"] = field + data.x2 * field.roll(time=7) + 0.03 * data.y
    model = {
        "space": dstvc.Space("east", "north", rank=rank, spectrum="full"),
        "time": dstvc.Linear("time", spectrum="full"),
        "terms": "ST_int",
        "options": independent(criterion=None),
    }
    with replace(MATRIX_FREE, krylov_steps=70).in_force():
        fit = dstvc.fit(data, "y", "x2", **model)
    shift, ratio = gaps(fit, dstvc.fit(data, "y", "x2", **model), data)
    assert fit.converged
    assert shift < 0.15
    assert ratio < 0.12


@pytest.mark.parametrize("kind", ["region", "amount", "snow"])
def test_a_flat_part_costs_few_steps_and_leaves_the_intervals_right(kind):
    """Patches alone need over 100 steps."""
    assert_few_steps_and_right_intervals(panel(kind, 300, 24), rank=32)


def test_so_does_a_flat_period_whose_slots_are_too_many_for_one_patch(monkeypatch):
    monkeypatch.setattr("dstvc.reml.patches._WIDEST", 32)
    assert_few_steps_and_right_intervals(panel("late", 150, 64), rank=16)


def large(kind):
    """Return a panel with its true slope, and its model."""
    data = panel(kind, 600, 1000)
    time = data.time / 1000
    data["slope"] = 3 * np.cos(5 * data.north - 7 * time + 4 * data.east)
    data["y"] = np.sin(4 * data.east + 5 * time) + data.slope * (1 + data.x2) + 0.3 * data.y
    space, axis = dstvc.Space("east", "north", rank=30, range=1.0), dstvc.Linear("time", rank=16)
    return data, {"y": "y", "x": "x2", "space": space, "time": axis}


@pytest.mark.filterwarnings("ignore:Two parts of the fit cancel")
@pytest.mark.parametrize("preview", [2**15, 2**20])
@pytest.mark.parametrize(
    ("kind", "passes"), [("region", 30), ("amount", 30), ("late", 6), ("size", 6)]
)
def test_a_coarse_mesh_gives_the_exact_fit(kind, passes, preview, planned):
    data, model = large(kind)
    exact = dstvc.fit(data, **model, options=independent())
    planned(**COARSE | {"preview_rows": preview, "passes": passes})
    fit = dstvc.fit(data, **model, options=independent())
    shift, ratio = gaps(fit, exact, data.isel(time=slice(None, None, 23)))
    assert fit.converged
    assert 0 < shift < 0.2
    assert ratio < 0.12


@pytest.mark.parametrize("kind", ["region", "amount", "late"])
def test_a_coarse_mesh_finds_the_slope_where_the_noise_is_measured(kind, planned):
    data, model = large(kind)
    planned(**COARSE)
    fit, at = dstvc.fit(data, **model), data.isel(time=slice(None, None, 23))
    errors = fit.coefficients(at).estimate.sel(covariate="x2") - at.slope
    assert fit.converged
    assert np.sqrt((errors.where(at.x2 != 0) ** 2).mean()) < 0.25


def test_an_event_whose_cells_are_all_too_heavy_for_the_mesh_gives_the_exact_fit(planned):
    data, model = large("event")
    model["options"] = independent(criterion=None)
    exact = dstvc.fit(data, **model)
    planned(**COARSE, search_columns=0, dense_columns=0, interaction_head=20)
    shift, ratio = gaps(dstvc.fit(data, **model), exact, data.isel(time=slice(None, None, 23)))
    assert shift < 0.2
    assert ratio < 0.12


def test_only_a_part_that_keeps_one_value_is_flat():
    def flat(x):
        sums = [(x**power).reshape(20, 30, 10).sum(axis=2) for power in range(3)]
        return flat_part(*sums, x.size)

    x = np.random.default_rng(0).normal(size=(20, 300))
    assert not flat(x).any()
    assert not flat(0 * x + x[:, :1]).any()
    x[:8, :100], x[-2:, -50:] = 3.0, 4.0
    assert np.array_equal(flat(x), x[:, ::10] == 3)
