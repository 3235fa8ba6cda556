"""The sample, and the fit that rests on it, do not depend on how the data is cut or ordered."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dstvc
from tests.noise.panels import MODEL, SMALL, Draws, coverage, inflation, regional, varying
from tests.store.panels import assert_agree


@pytest.fixture
def small_tiles(planned):
    planned(tile_bytes=2**15, tile_rows=3000)


def forms(data):
    rows = data.to_dataframe().reset_index().sample(frac=1, random_state=0, ignore_index=True)
    backwards = data.isel(site=slice(None, None, -1)).transpose().chunk(site=23, time=11)
    return backwards, rows, dd.from_pandas(rows, npartitions=3)


@pytest.mark.parametrize(
    ("shape", "most"),
    [((30, 20), 2**20), ((300, 20), 2000), ((10, 1200), 4000), ((60, 60), 1000)],
    ids=["whole", "some sites", "windows", "some rows"],
)
def test_the_sample_has_the_same_rows_of_the_data_in_any_form(shape, most, planned, request):
    planned(sample_cells=most)
    draws = Draws(*shape)
    x = draws.field()
    data = draws.cube(y=np.where(x > 1.5, np.nan, draws.field()), x=x)
    first = dstvc.accumulate(data, **MODEL, terms="LM")
    tile = first._sample.tile
    assert len(first._sample) == pytest.approx(min(most, first.nobs), rel=0.25)
    rows = data.to_dataframe().reset_index().set_index("x").loc[tile.values["x"]]
    assert_array_equal(rows.y, tile.values["y"])
    assert_array_equal(rows[["east", "north"]], tile.sites[tile.cells[0]])
    assert_array_equal(rows[["time"]], tile.times[tile.cells[1]])
    request.getfixturevalue("small_tiles")
    for form in forms(data):
        other = dstvc.accumulate(form, **MODEL, terms="LM")._sample.tile
        assert_array_equal(other.values["x"], tile.values["x"])


@pytest.mark.parametrize("most", [2**20, 1800], ids=["whole", "thinned"])
def test_a_calibrated_fit_is_the_same_in_any_form_and_from_statistics(most, planned, request):
    planned(sample_cells=most)
    data = regional(130, 24)[["y", "x"]]
    reference = dstvc.fit(data, **SMALL)
    assert inflation(reference) > 1.5
    assert reference.noise.level_sd > 0.5
    request.getfixturevalue("small_tiles")
    for form in forms(data)[::2]:
        assert_agree(dstvc.fit(form, **SMALL), reference, at=data)
    assert_agree(dstvc.accumulate(data, **SMALL).fit(data), reference)


def test_parts_of_a_dependent_panel_add_up_to_its_fit():
    data = regional()[["y", "x"]]
    whole = dstvc.accumulate(data, **SMALL)
    parts = data.isel(time=slice(11, None)), data.isel(time=slice(11))
    fit = sum(dstvc.accumulate(part, **SMALL, like=whole) for part in parts).fit()
    assert inflation(fit) > 1.3
    assert_agree(fit, dstvc.fit(data, **SMALL))


def test_statistics_with_a_thinned_sample_calibrate_alone_but_need_the_data_for_levels(planned):
    planned(sample_cells=1800)
    data = regional(130, 24)
    statistics = dstvc.accumulate(data, **SMALL, terms="S")
    alone = statistics.fit()
    assert inflation(alone) > 1.5
    assert alone.noise.level_sd == 0
    assert statistics.fit(data).noise.level_sd > 0.5


def test_a_thinned_sample_gives_the_errors_of_the_whole_and_still_covers(planned):
    model = SMALL | {"x": ["x", "null"], "space": dstvc.Space("east", "north", rank=30)}
    ratios, covered = [], []
    for seed in range(10):
        data, errors = regional(200, 30, seed), []
        for most in 2**20, 2500:
            planned(sample_cells=most)
            fit = dstvc.fit(data, **model)
            errors.append(float(fit.coefficients().std_error.sel(covariate="x").mean()))
        assert varying(fit) == {"space"}
        assert not varying(fit, "null")
        ratios.append(errors[1] / errors[0])
        covered.append(coverage(fit, data))
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)
    assert np.mean(covered) > 0.8
