"""A scheduler and workers as processes of their own, and a mock of S3, all on loopback."""

import json
import subprocess
import sys
import time

import pytest
from distributed import Client


class Cluster:
    """Each process has a folder to itself, so no relative path can stand in for a shared disk."""

    def __init__(self, folders):
        self._folders, self._processes, self.workers = folders, [], {}

    def start(self, *options):
        file = self._folders.mktemp("address") / "scheduler.json"
        scheduler = self._run("scheduler", "--port", "0", "--scheduler-file", str(file), *options)
        while not (file.exists() and file.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        self.address = json.loads(file.read_text())["address"]

    def add_worker(self, *more):
        name = f"worker-{len(self._processes)}"
        options = "--name", name, "--nthreads", "1", "--no-nanny", "--memory-limit", "0"
        self.workers[name] = self._run("worker", self.address, *options, *more)
        return name

    def kill(self, name):
        process = self.workers.pop(name)
        process.kill()
        process.wait()

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()

    def _run(self, *arguments):
        folder = self._folders.mktemp(arguments[0])
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        with open(folder / "log", "w") as log:
            command = [sys.executable, "-m", "dask", *arguments, *local]
            self._processes.append(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log))
        return self._processes[-1]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory)
    try:
        cluster.start()
        cluster.add_worker(), cluster.add_worker()
        yield cluster
    finally:
        cluster.close()


@pytest.fixture
def unstarted(tmp_path_factory):
    cluster = Cluster(tmp_path_factory)
    yield cluster
    cluster.close()


@pytest.fixture
def client(cluster):
    with Client(cluster.address) as client:
        client.wait_for_workers(len(cluster.workers), timeout=300)
        yield client


@pytest.fixture(scope="module")
def s3():
    """Return the storage options for a server that has the bucket 'bucket'."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "key": "testing",
        "secret": "testing",
        "client_kwargs": {"region_name": "us-east-1"},
        "config_kwargs": {"proxies": {}},
    }
    try:
        s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket="bucket")
        yield options
    finally:
        server.stop()
