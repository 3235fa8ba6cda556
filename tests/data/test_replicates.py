import numpy as np
import pytest
import xarray as xr

import dstvc
from tests.data.panels import assert_least_squares, assert_same_fit, cube, fit, linear, refused

MODEL = {"y": "y", "x": "x", "space": ("east", "north"), "time": "t", "replicates": "member"}


@pytest.fixture(scope="module")
def ensemble():
    """Three members with gaps of their own, and one covariate for all."""
    data, rng = cube(), np.random.default_rng(1)
    noise = xr.DataArray(rng.normal(0, 0.3, (3, 24, 8)), dims=("member", "site", "t"))
    y = (noise + data.y).where(noise < 0.4).where(data.site > 0)
    return data.assign(y=y).assign_coords(member=["r1", "r2", "r3"], seed=("member", [5, 6, 7]))


@pytest.fixture(scope="module")
def fitted(ensemble):
    return fit(ensemble, replicates="member")


def test_a_replicated_cube_gives_the_fit_of_its_table(ensemble, fitted):
    rows = ensemble.to_dataframe().reset_index()
    expected = fit(rows, replicates="member")
    assert_same_fit(fitted, expected)
    turned = ensemble.transpose("t", "member", "site").chunk(member=2, site=10)
    assert_same_fit(fit(turned, replicates=["member"]), expected)
    found = fitted.residuals(ensemble).to_dataframe(dim_order=list(ensemble.dims)).residual
    np.testing.assert_allclose(found, expected.residuals(rows), atol=1e-4)


def test_the_fit_keeps_its_cube_without_the_members(ensemble, fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    for copy in fitted, dstvc.load(tmp_path / "fit"):
        field = copy.coefficients().estimate.compute()
        assert field.dims == ("covariate", "site", "t")
        assert not {"member", "seed"} & set(field.coords)
        assert field.isnull().any(["covariate", "t"]).values.tolist() == [True] + 23 * [False]
        assert copy.diagnose(ensemble).count_by_site.sum() == fitted.nobs


def test_members_may_lie_on_several_dimensions_and_have_covariates_of_their_own():
    dims, noise = ("model", "site", "run", "t"), np.random.default_rng(0).normal(size=(2, 24, 3, 8))
    data = cube().assign(x=(dims, noise))
    data["y"] = data.x**3 + data.y
    assert_least_squares(linear(data, replicates=("run", "model")), data.y, data.x)
    one_map = data.isel(t=0)
    assert_least_squares(
        linear(one_map, time=(), replicates=("run", "model")), one_map.y, one_map.x
    )


def test_members_accumulate_together_or_apart(ensemble):
    whole = dstvc.accumulate(ensemble, **MODEL, terms="S")
    first = dstvc.accumulate(ensemble.isel(member=[0, 1]), **MODEL, like=whole)
    last = dstvc.accumulate(ensemble.isel(member=2), **MODEL, like=whole)
    assert_same_fit((first + last).fit(), whole.fit())
    assert (first + last).fit().coefficients().sizes == {"covariate": 2, "site": 24, "t": 8}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("members", "replicates: 'members'. Did you mean 'member'"),
        (["member", "t"], "'t' is in replicates=, but the coordinates of space or time change"),
        ((), "neither space nor time.*give replicates='member'"),
    ],
)
def test_what_repeats_no_cell_is_refused(ensemble, names, message):
    with refused(message):
        fit(ensemble, replicates=names)
