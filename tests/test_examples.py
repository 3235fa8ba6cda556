import re
import runpy
import subprocess
from contextlib import nullcontext
from pathlib import Path

import geopandas
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import dstvc

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    def printed(name):
        monkeypatch.setattr("sys.argv", [name, str(tmp_path)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert pyplot.imread(tmp_path / f"{name}.png").std() > 0.05
        return capsys.readouterr().out

    matplotlib.use("agg")
    yield printed
    pyplot.close("all")


@pytest.mark.parametrize(("name", "most"), [("stations", 0.15), ("counts", 0.35)])
def test_the_example_recovers_its_slope(run, name, most):
    error, sd = re.search(r"slope: ([\d.]+), against its sd of ([\d.]+)", run(name)).groups()
    assert float(error) < most * float(sd)


def test_the_grid_example_covers_new_sites_and_writes_its_predictions(run, tmp_path):
    assert 92 <= float(re.search(r"cover ([\d.]+)%", run("grid"))[1]) <= 98
    written = xr.open_zarr(tmp_path / "grid.zarr", consolidated=False)
    assert ((written.lower < written.prediction) & (written.prediction < written.upper)).all()


def test_the_sea_example_joins_the_index_by_year_and_month(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "sea.py"))
    example["write_cube"](tmp_path / "sea.zarr")
    cube = xr.open_zarr(tmp_path / "sea.zarr", consolidated=False)
    index = xr.load_dataset(Path(example["iris_sample_data"].path) / "SOI_Darwin.nc").SOI_Darwin
    assert (cube.soi.values == index.sel(time=slice("2006-04", "2010-09")).values).all()
    assert cube.temperature.count() == 5721 * 54


def test_the_sea_example_finds_el_nino_in_the_pacific_alone(tmp_path, monkeypatch):
    fit, fits = dstvc.fit, []

    def thinned(cube, **model):
        some = cube.isel(longitude=slice(None, None, 6), latitude=slice(None, None, 3))
        fits.append(fit(some, **model))
        return fits[0]

    matplotlib.use("agg")
    monkeypatch.setattr(dstvc, "fit", thinned)
    main = runpy.run_path(str(EXAMPLES / "sea.py"))["main"]
    main.__globals__["Client"] = lambda **_: nullcontext()
    main(tmp_path)
    pyplot.close("all")
    assert pyplot.imread(tmp_path / "el-nino.png").std() > 0.05
    slope = fits[0].coefficients().sel(covariate="soi").isel(time=8).compute()  # December
    assert (slope.upper.sel(longitude=slice(190, 240)) < 0).all()
    assert (slope.p_value.sel(longitude=slice(325, 360)) < 0.05).mean() < 0.1


def test_the_whole_sea_follows_the_index_more_in_some_seasons(tmp_path):
    """That term first gains about its price. Once left out, it would pass for noise."""
    runpy.run_path(str(EXAMPLES / "sea.py"))["write_cube"](tmp_path / "sea.zarr")
    cube = xr.open_zarr(tmp_path / "sea.zarr", consolidated=False).load()
    axes = [dstvc.Linear("time"), dstvc.Cyclic("time", "year")]
    fit = dstvc.fit(cube, "temperature", "soi", space=("longitude", "latitude"), time=axes)
    assert "space:time_year" in fit.terms.query("covariate == 'soi' and selected").process.values


def test_the_income_example_finds_the_trends_of_least_squares_in_real_polygons(run, tmp_path):
    run("income")
    table = runpy.run_path(str(EXAMPLES / "income.py"))["incomes"]()
    wide = table.pivot(index="decade", columns="state", values="income")
    plain = pd.Series(np.polyfit(wide.index, wide, 1)[0], wide.columns)
    states = geopandas.read_file(tmp_path / "income-states.gpkg").set_index("state")
    assert (len(states), states.crs) == (48, 5070)
    assert states["estimate"].corr(plain) > 0.85
    divisions = pd.read_csv(tmp_path / "income-divisions.csv", index_col="division")["estimate"]
    means = states.groupby("division")["estimate"].mean()
    np.testing.assert_allclose(divisions.sort_index(), means, atol=1e-8)


def test_an_unknown_example_is_refused_with_the_choices():
    done = subprocess.run([EXAMPLES / "run", "ocean"], capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "counts grid income sea stations" in done.stderr
