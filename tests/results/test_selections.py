"""A selection from a lazy result evaluates its own cells, and gets the values of the whole."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from numpy.testing import assert_allclose

import dstvc
from dstvc.plan import Plan
from dstvc.results import evaluate

TIME = [dstvc.Linear("time", rank=20), dstvc.Cyclic("time", 10)]


@pytest.fixture(scope="module")
def data():
    data = dstvc.simulate(30, 40, noise={"levels": 3}, covariates="weather").compute()
    return data.assign(y=data.y.where(data.site != 4))


@pytest.fixture(scope="module")
def fit(data):
    """It has levels, a φ and a tail, which are all the parts of a standard error."""
    keep = {"x2": ["space", "time", "space:time"], "Intercept": ["space", "time_10"]}
    with Plan(dense_columns=100, search_columns=100, interaction_head=30).in_force():
        fit = dstvc.fit(
            data, "y", ["x2", "x3"], space=dstvc.Space("east", "north", rank=8), time=TIME,
            terms=keep | {"x3": "LM"}, options=dstvc.Options(keep=keep),
        )  # fmt: skip
    model = fit._model
    assert model.level_variance
    assert len(model.posterior.draws)
    assert model.split[1] is not None
    return fit


@pytest.fixture
def cells(monkeypatch):
    """The number of cells in each tile whose standard errors are evaluated."""
    counts, errors = [], evaluate.std_errors

    def counted(covariates, tile, model):
        counts.append(np.prod(tile.shape))
        return errors(covariates, tile, model)

    monkeypatch.setattr(evaluate, "std_errors", counted)
    return counts


def test_a_series_or_a_map_evaluates_its_cells_once_for_all_variables(fit, cells):
    with Plan(chunk_numbers=400).in_force():
        fields = fit.coefficients()
    for selection, count in ({"site": 7}, 40), ({"time": 3}, 30), ({"time": slice(5, 30, 5)}, 150):
        cells.clear()
        fields.isel(covariate=1, **selection).compute()
        assert sum(cells) == count
    cells.clear()
    fields.estimate.compute()
    assert not cells


@pytest.mark.parametrize(
    "selection",
    [
        {"site": 4},
        {"site": -1, "time": 39},
        {"site": slice(None, None, -3), "time": slice(2, 33, 7)},
        {"site": [9, 4, 22], "time": 5},
        {"site": slice(0)},
        {"site": xr.Variable("point", [1, 20]), "time": xr.Variable("point", [30, 2])},
    ],
    ids=str,
)
def test_any_selection_has_the_values_of_the_whole(fit, data, selection):
    def results():
        return fit.coefficients(), fit.sample(3, seed=0), fit.interval(data)

    with Plan(chunk_numbers=1500).in_force():
        lazy = results()
    for part, whole in zip(lazy, results(), strict=True):
        expected = whole.compute().isel(selection).expand_dims("new")
        xr.testing.assert_allclose(part.isel(selection).expand_dims("new"), expected, atol=1e-6)


def test_a_large_grid_has_the_values_of_its_rows(fit, data):
    """It is evaluated in pieces, and from anchors in time. Rows are evaluated one by one."""
    sites = data.coords.to_dataset()[["east", "north"]]
    sites = xr.concat([sites, sites.assign_coords(east=sites.east + 0.1)] * 4, "site")
    at = sites.assign_coords(time=np.linspace(11, 19, 2300))
    found = pickle.loads(pickle.dumps(fit.coefficients(at))).compute()
    rows = found.isel(site=slice(None, None, 17), time=slice(None, None, 190))
    expected = fit.coefficients(rows.drop_dims("covariate").to_dataframe().reset_index())
    for name in "estimate", "std_error":
        assert_allclose(rows[name].values.reshape(3, -1).T, expected[name], rtol=2e-5)
    series = fit.coefficients(at).isel(site=17).compute()
    xr.testing.assert_allclose(series, found.isel(site=17), rtol=2e-5, atol=1e-5)


def test_a_tail_without_variance_adds_none(fit):
    posterior = fit._model.posterior
    empty = {name: getattr(posterior, name)[:0] for name in ("draws", "signs")}
    still, absent = (
        replace(fit, _model=replace(fit._model, posterior=replace(posterior, **change)))
        for change in ({"draws": 0 * posterior.draws}, empty)
    )
    assert_allclose(still.coefficients().std_error, absent.coefficients().std_error)


def test_a_result_spells_out_no_task_for_each_chunk(fit):
    with Plan(chunk_numbers=30).in_force():
        draws = fit.sample(3, seed=0).data
    spelt = sum(len(layer) for layer in draws.dask.layers.values() if layer.is_materialized())
    assert spelt < draws.npartitions / 2


@pytest.mark.parametrize("times", [40, 100_000])
def test_a_selection_does_not_list_the_chunks_of_the_whole(fit, data, times, monkeypatch):
    at = data.coords.to_dataset()[["east", "north"]].assign_coords(time=np.linspace(0, 39, times))
    whole = fit.coefficients(at).estimate
    monkeypatch.setattr(HighLevelGraph, "get_all_external_keys", lambda _: pytest.fail("listed"))
    assert np.isfinite(whole.isel(site=2, time=3).compute()).all()


@pytest.mark.parametrize("times", [[3.0], [3.0, 17.5], [55.0]], ids=str)
def test_maps_are_the_values_at_their_rows(fit, data, times):
    for shift in 0, 0.01:  # The second must not get what was kept for the first.
        sites = data.coords.to_dataset()[["east", "north"]]
        at = sites.assign_coords(east=sites.east + shift, time=np.add(times, shift))
        found = fit.coefficients(at).transpose("site", "time", "covariate").compute()
        expected = fit.coefficients(at.to_dataframe(["site", "time"]).reset_index())
        for name in "estimate", "std_error":
            assert_allclose(found[name].values.reshape(-1, 3), expected[name], rtol=2e-5)


@pytest.mark.parametrize("sites", [slice(1), slice(None)])
@pytest.mark.parametrize("times", [1, 3, 40])
def test_draws_on_thin_grids_are_those_at_their_rows(fit, data, sites, times):
    for start in 0, 5:  # The second must not get what was kept for the first.
        at = data.coords.to_dataset().drop_dims("covariate").roll(site=start, roll_coords=True)
        at = at.isel(site=sites, time=slice(start, start + times))
        found = fit.sample(3, at, seed=0).transpose("site", "time", "draw", "covariate")
        expected = fit.sample(3, at.to_dataframe(["site", "time"]).reset_index(), seed=0)
        assert_allclose(found.values.reshape(expected.shape), expected, atol=1e-9)
