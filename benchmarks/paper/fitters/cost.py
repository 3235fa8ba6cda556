"""The time and memory of a fit. Only the standard library is used: the peers import this too."""

import json
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def measured(folder: Path) -> Iterator[dict[str, object]]:
    """Write the cost of the block to cost.json, with whatever it adds to the dictionary."""
    notes: dict[str, object] = {}
    wall, cpu = time.perf_counter(), time.process_time()
    yield notes
    cost = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    (folder / "cost.json").write_text(json.dumps(notes | cost | {"peak_gb": _peak_gb()}))


def _peak_gb() -> float | None:
    # getrusage would count the memory of the process that started this one.
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else None
