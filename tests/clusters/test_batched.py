import pytest
import xarray as xr

import dstvc


def test_workers_read_runs_of_tiles_as_they_do_single_ones(client, planned, tmp_path):
    data = dstvc.simulate(40, 20, period=None)[["y", "x2"]].compute()
    data.chunk(site=10, time=10).to_zarr(tmp_path, consolidated=False)
    model = {"space": ("east", "north"), "time": "time", "terms": "LM"}
    wanted = dstvc.fit(data, "y", "x2", **model)
    planned(pass_tasks=3, tile_cells=100)
    found = dstvc.fit(xr.open_zarr(tmp_path, consolidated=False), "y", "x2", **model)
    assert found.loglik == pytest.approx(wanted.loglik)
