"""A local cluster, and what a piece of work costs on it."""

import logging
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise

import psutil
from distributed import Client, LocalCluster, get_task_stream


@contextmanager
def cluster(workers=2):
    settings = {"threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
    with (
        LocalCluster(n_workers=workers, host="127.0.0.1", **settings) as local,
        Client(local) as client,
    ):
        # Importing is a cost of starting a worker, and not of the first fit on it.
        client.run(lambda: __import__("dstvc") and None)
        yield client


@dataclass
class Cost:
    """Peak memory is in GB, sampled every 50 ms. The driver's includes the scheduler."""

    seconds: float = 0.0
    cpu: float = 0.0
    tasks: int = 0
    driver: float = 0.0
    worker: float = 0.0
    restarts: int = 0
    stages: list = field(default_factory=list)

    @property
    def passes(self):
        return [seconds for name, seconds in self.stages if name.startswith(("Survey", "Pass"))]

    def __str__(self):
        text = f"{self.seconds:.1f} s, {self.cpu:.0f} CPU s, {self.tasks:,} tasks"
        if self.passes:
            each = " + ".join(f"{seconds:.1f}" for seconds in self.passes)
            share = 1 - sum(self.passes) / self.seconds
            text += f", {len(self.passes)} passes ({each} s), driver's share {share:.0%}"
        memory = f"worker {self.worker:.2f} GB, driver {self.driver:.2f} GB"
        return f"{text}, {memory}, {self.restarts} restarts"


class _Stages(logging.Handler):
    def __init__(self):
        super().__init__()
        self.starts = []

    def emit(self, record):
        self.starts.append((record.getMessage(), time.perf_counter()))


@contextmanager
def measured(client):
    cost, done, stages, logger = Cost(), threading.Event(), _Stages(), logging.getLogger("dstvc")
    before = set(client.run(lambda: psutil.Process().pid).values())
    driver, workers = psutil.Process(), [psutil.Process(pid) for pid in before]

    def cpu():
        return sum(sum(one.cpu_times()[:2]) for one in (driver, *workers) if one.is_running())

    def watch():
        while not done.wait(0.05):
            cost.driver = max(cost.driver, driver.memory_info().rss / 1e9)
            sizes = [worker.memory_info().rss / 1e9 for worker in workers if worker.is_running()]
            cost.worker = max([cost.worker, *sizes])

    threading.Thread(target=watch, daemon=True).start()
    logger.setLevel(logging.INFO)
    logger.addHandler(stages)
    with get_task_stream(client) as stream:
        start, used = time.perf_counter(), cpu()
        yield cost
        end, cost.cpu = time.perf_counter(), cpu() - used
    done.set()
    logger.removeHandler(stages)
    cost.seconds, cost.tasks = end - start, len(stream.data)
    cost.stages = [(a[0], b[1] - a[1]) for a, b in pairwise([*stages.starts, ("", end)])]
    cost.restarts = len(before - set(client.run(lambda: psutil.Process().pid).values()))


def floor(client, data, repeats=2):
    """Return the best time in which the data is read and summed."""
    times = []
    for _ in range(repeats):
        with measured(client) as cost:
            data.sum().compute()
        times.append(cost.seconds)
    return min(times)
