import logging
import os
import pty
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from jupyter_client.manager import run_kernel

import dstvc
from dstvc.runtime.progress import Progress
from tests.panels import MATRIX_FREE, independent
from tests.store.panels import MODEL, panel

ROOT = Path(__file__).parents[1]
SET_UP = "import dstvc; from tests.store.panels import MODEL, panel\n"
STAGES = ["Surveying", "Building bases", "Pass 1", "Selecting terms", "Measuring uncertainty"]


def in_order(text):
    places = [text.find(stage) for stage in STAGES]
    return min(places) >= 0 and places == sorted(places)


def test_a_fit_is_silent_off_a_terminal_and_logs_its_stages(capfd, caplog):
    with caplog.at_level(logging.INFO, "dstvc"):
        dstvc.fit(panel(), **MODEL, terms="S")
    assert capfd.readouterr() == ("", "")
    assert in_order(caplog.text)


def test_progress_that_is_asked_for_shows_anywhere(capfd):
    dstvc.fit(panel(), **MODEL, terms="S", progress=True)
    out, err = capfd.readouterr()
    assert in_order(err)
    assert "Surveying: 100%" in err
    assert not out


def test_a_stage_counts_the_steps_of_the_iterative_solver(capfd):
    with MATRIX_FREE.in_force():
        dstvc.fit(panel(), **MODEL, options=independent(criterion=None), progress=True)
    steps = re.findall(r"Measuring uncertainty \[.*?, (\d+) steps", capfd.readouterr().err)
    assert int(steps[0]) == 0 < int(steps[-1])


def test_a_bar_counts_the_steps_of_a_pass_on_threads(monkeypatch, planned):
    steps, update = [], dstvc.runtime.progress.tqdm.update

    def counted(bar, n=1):
        steps.append((bar.desc, n, bar.total))
        update(bar, n)

    monkeypatch.setattr(dstvc.runtime.progress.tqdm, "update", counted)
    planned(tile_bytes=2**10)
    dstvc.accumulate(panel().chunk(site=8, time=6), **MODEL, progress=True)
    assert [step[1:] for step in steps if step[0] == "Surveying"] == [(1, 3)] * 3 + [(0, 3)]


def test_the_clock_runs_during_a_long_stage(monkeypatch, planned):
    redrawn = threading.Semaphore(0)
    monkeypatch.setattr("dstvc.runtime.progress._in_terminal", lambda: True)
    planned(redraw_wait=0.001)
    monkeypatch.setattr(dstvc.runtime.progress.tqdm, "refresh", lambda *_, **__: redrawn.release())
    with Progress(None).stage("Thinking"):
        assert all(redrawn.acquire(timeout=60) for _ in range(5))


def test_progress_is_a_boolean():
    with pytest.raises(dstvc.InputError, match="progress is 'no'"):
        dstvc.fit(panel(), **MODEL, progress="no")


IN_TERMINAL = """
import os, signal, threading, numpy as np
from distributed import Client, Event

def slow(block):
    Event("reached").set()
    Event("go").wait(300)
    return block

def announce():
    Event("reached").wait(300)
    print("<waiting>", flush=True)

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    dstvc.fit(panel(), **MODEL, terms="S", progress=False)
    print("<quiet>", flush=True)
    dstvc.fit(panel(), **MODEL, terms="S")
    print("<threads>", flush=True)
    with Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False}, worker_dashboard_address="127.0.0.1:0",
    ) as client:
        state = lambda: client.run(lambda: (os.getpid(), id(signal.getsignal(signal.SIGINT))))
        before = state()
        data = panel().chunk()
        data.y.data = data.y.data.map_blocks(slow, meta=np.empty((0, 0)))
        threading.Thread(target=announce).start()
        try:
            dstvc.fit(data, **MODEL, terms="S")
        except KeyboardInterrupt:
            print("<interrupted>", flush=True)
        Event("go").set()
        dstvc.fit(panel(), **MODEL, terms="S")
        assert state() == before
        print("<cluster>", flush=True)
"""


def test_a_terminal_shows_progress_and_its_ctrl_c_spares_a_local_cluster(tmp_path):
    (tmp_path / "script.py").write_text(SET_UP + IN_TERMINAL)
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, tmp_path / "script.py"], stdout=theirs, stderr=theirs,
        env=os.environ | {"PYTHONPATH": str(ROOT)}, start_new_session=True,
    )  # fmt: skip
    os.close(theirs)
    watchdog = threading.Timer(300, os.killpg, (process.pid, signal.SIGKILL))
    watchdog.start()
    screen = bytearray()

    def up_to(mark):
        while mark not in screen:
            try:
                screen.extend(os.read(ours, 4096))
            except OSError:
                pytest.fail(screen.decode())
        before, _, screen[:] = screen.partition(mark)
        return before.decode()

    try:
        assert up_to(b"<quiet>") == ""
        shown = up_to(b"<threads>").lstrip("\r\n")
        assert in_order(shown)
        assert "\n" not in shown
        assert shown.endswith(" \r")
        up_to(b"<waiting>")
        os.killpg(process.pid, signal.SIGINT)  # a terminal signals the whole group
        up_to(b"<interrupted>")
        assert in_order(up_to(b"<cluster>"))
        assert process.wait() == 0
    finally:
        watchdog.cancel()
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        os.close(ours)


def test_a_notebook_shows_progress_in_one_output_without_widgets(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    with run_kernel(cwd=ROOT, startup_timeout=300) as kernel:

        def outputs(progress):
            messages = []
            code = SET_UP + f"_ = dstvc.fit(panel(), **MODEL, terms='S', progress={progress})"
            kernel.execute_interactive(code, output_hook=messages.append, timeout=300)
            shown = [m for m in messages if m["msg_type"] not in ("status", "execute_input")]
            texts = [m["content"].get("data", {}).get("text/plain") for m in shown]
            return [m["msg_type"] for m in shown], texts

        kinds, texts = outputs(None)
        assert kinds == ["display_data"] + ["update_display_data"] * (len(kinds) - 1)
        assert in_order("".join(texts))
        assert texts[-1] == ""
        assert in_order(outputs(True)[1][-1])
        assert outputs(False) == ([], [])
