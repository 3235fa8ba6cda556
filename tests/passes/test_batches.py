"""A cube of very many tiles is read by few tasks, with the same result."""

import pytest
import xarray as xr
from dask.callbacks import Callback

from dstvc.api import schema_of
from dstvc.data.panel import observations_of
from dstvc.fitting.surveying import survey_of
from dstvc.runtime.progress import Progress
from tests.noise.panels import Draws


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Return a cube in a store of 8 chunks, and in memory."""
    path, draws = tmp_path_factory.mktemp("batches") / "cube.zarr", Draws(40, 20)
    data = draws.cube(y=draws.field()).astype("float32")
    data.chunk(site=10, time=10).to_zarr(path, consolidated=False)
    return xr.open_zarr(path, consolidated=False), data


def test_batches_give_the_survey_of_single_tiles_in_fewer_tasks(stored, planned):
    data, observed = stored
    schema = schema_of(data, "y", (), ("east", "north"), "time", None, None, "gaussian")
    panel, sizes = observations_of(data, schema), []
    planned(pass_tasks=2, tile_cells=100)
    with Callback(start=lambda graph: sizes.append(len(graph))):
        survey = survey_of(panel, Progress(False), previewed=False)
    assert sizes[0] < 8 == len(survey.seen)
    assert survey.count == observed.y.size
    assert survey.moments["y"].mean == pytest.approx(float(observed.y.astype(float).mean()))
    assert panel.sites_seen(survey.seen_by_tile()).all()
    assert not observations_of(data.shift(site=1), schema).batches().separable
