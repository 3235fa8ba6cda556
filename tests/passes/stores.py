"""Data whose reads can be counted, made to fail, or made to change."""

import logging
from contextlib import contextmanager

import numpy as np
import xarray as xr


def netcdf_files(data, folder):
    for start in range(0, len(data.time), 2):
        data.isel(time=slice(start, start + 2)).to_netcdf(folder / f"{start:02}.nc")
    options = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    return xr.open_mfdataset(sorted(folder.glob("*.nc")), **options)


def hooked(data, hook, names=("y", "x"), **chunks):
    """Return the data in chunks, each read of which first calls `hook(name, number)`."""

    def read(block, name, block_id=None):
        hook(name, block_id)
        return block

    lazy = data.chunk(chunks or {"site": 6, "time": 6})
    for name in names:
        lazy[name].data = lazy[name].data.map_blocks(read, name, meta=np.empty((0, 0)))
    return lazy


@contextmanager
def at_stage(stage, action):
    """Call `action` when a fit begins the stage."""

    def notice(record):
        if record.getMessage().startswith(stage):
            action()
        return True

    logger = logging.getLogger("dstvc")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(notice)
    try:
        yield
    finally:
        logger.removeFilter(notice)
        logger.setLevel(level)
