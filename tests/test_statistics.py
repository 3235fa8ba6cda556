import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dstvc
from tests.panels import independent
from tests.store.panels import COARSE, COARSE_MESH, MODEL, assert_agree, assert_identical, panel

FULL = MODEL | {"x": ["x", "soil"], "weights": "weight", "offset": "known"}


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.fixture(scope="module")
def whole(data):
    return dstvc.accumulate(data, **FULL)


@pytest.fixture(scope="module")
def reference(data):
    return dstvc.fit(data, **FULL)


def parts_of(pieces, like, model=FULL):
    return [dstvc.accumulate(piece, **model, like=like) for piece in pieces]


def test_statistics_give_the_fit_without_the_data(whole, reference):
    assert_agree(whole.fit(), reference, 1e-9)
    assert repr(whole) == f"<dstvc.Statistics of 'y' on ['x', 'soil'], {whole.nobs} observations>"


@pytest.mark.parametrize("terms", ["LM", "S", {"x": "ST_int", ...: "LM"}])
def test_other_terms_give_what_a_fit_from_the_start_gives(data, whole, terms):
    expected = dstvc.fit(data, **FULL, terms=terms, options=independent())
    found = whole.fit(data, terms=terms, options=independent())
    assert_agree(found, expected)
    assert found.bic == pytest.approx(expected.bic, abs=1e-5)


@pytest.mark.parametrize("terms", ["STc", {"x": "S", "soil": "LM", ...: "STc_int"}])
def test_other_terms_on_the_same_axes_are_calibrated_as_from_the_start(data, whole, terms):
    assert_agree(whole.fit(data, terms=terms), dstvc.fit(data, **FULL, terms=terms))


def test_the_constant_model_is_weighted_least_squares_on_the_rows_of_all_parts(data):
    first = dstvc.accumulate(data.isel(time=slice(9)), **FULL)
    fit = (first + parts_of([data.isel(time=slice(9, None))], first)[0]).fit(terms="LM")
    rows = data.to_dataframe().dropna()
    x = np.column_stack([np.ones(len(rows)), rows.x, rows.soil == "loam", rows.soil == "sand"])
    root = np.sqrt(rows.weight.to_numpy())
    estimate, squares, *_ = np.linalg.lstsq(root[:, None] * x, root * (rows.y - rows.known))
    np.testing.assert_allclose(fit.fixed["estimate"], estimate, rtol=1e-9)
    assert (fit.nobs, fit.deviance) == (len(rows), pytest.approx(squares[0], rel=1e-9))


SPLITS = {
    "times": lambda d: [d.isel(time=slice(7, None)), d.isel(time=slice(7))],
    "interleaved sites": lambda d: [d.isel(site=slice(i, None, 3)) for i in range(3)],
    "cells": lambda d: [d.assign(y=d.y.where(side)) for side in (d.x > 0, d.x <= 0)],
    "transposed": lambda d: [d.isel(site=slice(9)), d.isel(site=slice(9, None)).transpose()],
}


@pytest.mark.parametrize("split", SPLITS.values(), ids=SPLITS)
def test_parts_add_up_to_the_whole_and_its_cube(data, whole, reference, split):
    fit = sum(parts_of(split(data), whole)).fit()
    assert_agree(fit, reference)
    assert fit.loglik == pytest.approx(reference.loglik, abs=1e-6)


def test_a_table_adds_to_a_cube_and_the_sum_needs_at(data, whole, reference):
    table = data.isel(time=slice(9, None)).to_dataframe().reset_index()
    fit = sum(parts_of([data.isel(time=slice(9)), table], whole)).fit()
    assert_agree(fit, reference, at=data)
    with pytest.raises(dstvc.InputError, match="at="):
        fit.coefficients()


def test_saved_parts_add_up_and_fit_identically(data, whole, tmp_path):
    whole.save(tmp_path / "whole")
    parts = parts_of(SPLITS["times"](data), dstvc.load(tmp_path / "whole"))
    parts[0].save(tmp_path / "part")
    assert_identical((dstvc.load(tmp_path / "part") + parts[1]).fit(), sum(parts).fit(), data)


def test_a_covariate_accumulated_as_constant_needs_the_same_data_to_vary(data, reference):
    statistics = dstvc.accumulate(data, **FULL, terms="LM")
    terms = {"soil": "LM", ...: "STc_int"}
    with pytest.raises(dstvc.InputError, match=r"another pass.*let 'x' vary"):
        statistics.fit(terms=terms)
    with pytest.raises(dstvc.InputError, match="complete cells"):
        statistics.fit(data.isel(time=slice(1, None)), terms=terms)
    for changed in data.assign(y=data.y + 0.01), data.assign(x=-data.x):
        with pytest.raises(dstvc.InputError, match="or its covariates differ"):
            statistics.fit(changed, terms=terms)
    assert_agree(statistics.fit(data, terms=terms), reference)


def test_a_covariate_that_differs_only_in_its_own_squares_is_refused():
    data, model = panel(sites=40, times=12).fillna(0.0), {"y": "y", "x": ["x"]}
    model = {name: COARSE[name] for name in ("space", "time")} | model
    statistics = dstvc.accumulate(data, **model, terms="LM")
    y, x = xr.broadcast(data.y, data.x)
    kept = np.column_stack([np.ones(y.size), y.values.ravel()])
    change = np.random.default_rng(0).normal(size=y.size)
    change -= kept @ np.linalg.lstsq(kept, change, rcond=None)[0]
    with pytest.raises(dstvc.InputError, match="or its covariates differ"):
        statistics.fit(data.assign(x=x + change.reshape(y.shape)), terms="S")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": ["soil", "x"]}, "its x is"),
        ({"weights": None}, "its weights"),
        ({"time": [dstvc.Linear("time"), dstvc.Cyclic("time", 7)]}, "its axes"),
        ({"space": ("north", "east")}, "its east"),
    ],
)
def test_a_part_that_is_described_otherwise_is_refused(data, whole, change, message):
    with pytest.raises(dstvc.InputError, match=message):
        dstvc.accumulate(data, **FULL | change, like=whole)


def test_a_part_with_other_units_or_a_new_level_is_refused(data, whole):
    with pytest.raises(dstvc.InputError, match="units"):
        parts_of([data.assign(y=data.y.assign_attrs(units="degC"))], whole)
    with pytest.raises(dstvc.InputError, match="'peat'"):
        parts_of([data.assign(soil=data.soil.where(data.site > 0, "peat"))], whole)


@pytest.mark.parametrize(
    ("other", "change", "message"),
    [
        (lambda d: d, {"offset": None}, "variables or axes"),
        (lambda d: d.assign(soil=d.soil.str.upper()), {}, "levels"),
        (lambda d: d.isel(time=slice(9)), {}, "bases"),
        (lambda d: d.assign(x=d.x + 1), {}, "centrings"),
        (lambda d: d, {"terms": "LM"}, "varying covariates"),
    ],
)
def test_statistics_that_do_not_match_cannot_be_added(data, whole, other, change, message):
    with pytest.raises(dstvc.InputError, match=f"their {message} differ.*like="):
        whole + dstvc.accumulate(other(data), **FULL | change)


def test_only_statistics_add_to_statistics(whole):
    with pytest.raises(TypeError):
        whole + 1
    with pytest.raises(TypeError):
        1 + whole


def test_fitting_and_adding_change_no_part(data, whole):
    a, b = parts_of(SPLITS["cells"](data), whole)
    terms = {"soil": "LM", ...: "S"}
    before = a.fit(terms=terms).bic, (a + b).fit(terms=terms).bic
    assert (a.fit(terms=terms).bic, (a + b).fit(terms=terms).bic) == before


class TestOnACoarseMesh:
    @pytest.fixture(scope="class")
    @staticmethod
    def case():
        data = panel(sites=900, times=12)
        exact = dstvc.fit(data, **COARSE)
        with COARSE_MESH.in_force():
            whole = dstvc.accumulate(data, **COARSE)
            halves = parts_of([data.isel(site=slice(i, None, 2)) for i in (0, 1)], whole, COARSE)
            yield data, exact, whole, sum(halves)

    def test_a_fit_asks_for_the_data(self, case):
        for statistics in case[2:]:
            with pytest.raises(dstvc.InputError, match=r"another pass.*coarse mesh"):
                statistics.fit()

    def test_the_whole_and_the_saved_sum_of_parts_come_close_to_the_exact_fit(self, case, tmp_path):
        data, exact, whole, added = case
        added.save(tmp_path)
        wanted = exact.coefficients().compute()
        for statistics in whole, dstvc.load(tmp_path):
            fit = statistics.fit(data)
            pd.testing.assert_series_equal(fit.terms["selected"], exact.terms["selected"])
            found = fit.coefficients().estimate.compute()
            xr.testing.assert_equal(found.isnull(), wanted.estimate.isnull())
            assert (((found - wanted.estimate) / wanted.std_error) ** 2).mean() < 0.1**2

    def test_statistics_pickle_after_a_fit(self, case):
        data, _, whole, _ = case
        fit = whole.fit(data, terms="S")
        assert pickle.loads(pickle.dumps(whole)).fit(data, terms="S").bic == fit.bic

    def test_other_data_is_refused(self, case):
        data, _, whole, _ = case
        with pytest.raises(dstvc.InputError, match="complete cells"):
            whole.fit(data.isel(time=slice(1, None)))
        with pytest.raises(dstvc.InputError, match="differ"):
            whole.fit(data.assign(y=data.y + 0.1))
