"""Clusters that lack the package, or workers."""

import logging

import dask.dataframe as dd
import pytest
from distributed import Client

import dstvc
from tests.passes.stores import at_stage
from tests.store.panels import MODEL, panel

WITHOUT_DSTVC = "--preload", "import sys; sys.modules['dstvc'] = None"


def test_workers_and_a_scheduler_that_lack_the_package_are_named(unstarted):
    unstarted.start(*WITHOUT_DSTVC)
    unstarted.add_worker(*WITHOUT_DSTVC)
    data, model = panel(), MODEL | {"x": ["x", "soil"]}
    table = dd.from_pandas(data.to_dataframe().reset_index(), npartitions=2)
    with Client(unstarted.address) as client:
        client.wait_for_workers(1, timeout=300)
        for given in data.chunk(), table.astype({"soil": "category"}):
            with pytest.raises(dstvc.InputError, match="Install dstvc") as caught:
                dstvc.fit(given, **model)
            for place in f"worker {min(client.nthreads())!r}", "scheduler":
                assert f"On the {place}, dstvc cannot be imported (Module" in str(caught.value)


def test_a_wait_for_workers_is_logged_and_one_that_lacks_the_package_is_named(
    unstarted, caplog, planned
):
    planned(worker_wait=0.02)
    unstarted.start()
    with (
        Client(unstarted.address),
        at_stage("The cluster has no workers", lambda: unstarted.add_worker(*WITHOUT_DSTVC)),
        pytest.raises(dstvc.InputError, match=r"On the worker '.*', dstvc cannot be imported"),
    ):
        dstvc.fit(panel(), **MODEL)
    assert [r.levelno for r in caplog.records if "no workers" in r.message] == [logging.WARNING]
