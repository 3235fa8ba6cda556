"""The stage that a fit is in, and a bar for each pass."""

import logging
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from tqdm import tqdm

from dstvc.errors import InputError
from dstvc.plan import plan

logger = logging.getLogger("dstvc")

_BAR = "{l_bar}{bar}| [{elapsed}<{remaining}]"

_on_step: ContextVar[Callable[[], object] | None] = ContextVar("on_step", default=None)


def count_step() -> None:
    """Add a step of an iterative solver to the stage that is on show."""
    if advance := _on_step.get():
        advance()


class Progress:
    """`wanted` is True, False, or None to show progress in a terminal or a notebook alone.

    Progress that was asked for stays on show. Otherwise each stage clears its line.
    """

    def __init__(self, wanted: bool | None) -> None:
        if not isinstance(wanted, bool | np.bool_ | None):
            raise InputError(f"progress is {wanted!r}. Give True, False or None.")
        self._cell = _Cell() if _in_notebook() else None
        self._shown = (self._cell is not None or _in_terminal()) if wanted is None else wanted
        self._stays = bool(wanted)

    @contextmanager
    def bar(self, stage: str, steps: int) -> Iterator[Callable[[], object] | None]:
        """Yield a function to call after each step, or None if nothing is shown."""
        with self._line(stage, steps, _BAR) as advance:
            yield advance

    @contextmanager
    def stage(self, stage: str) -> Iterator[None]:
        """Show work on the driver, whose length is not known, with the solver's steps."""
        with self._line(stage, None, "{desc} [{elapsed}, {n} steps]") as advance:
            token = _on_step.set(advance)
            try:
                yield
            finally:
                _on_step.reset(token)

    @contextmanager
    def _line(
        self, stage: str, steps: int | None, form: str
    ) -> Iterator[Callable[[], object] | None]:
        logger.info("%s", stage)
        if not self._shown:
            yield None
            return
        # Left to itself, tqdm draws nothing in a terminal that reports no size.
        width = min(shutil.get_terminal_size().columns, 80) - 1
        with tqdm(
            desc=stage, total=steps, leave=self._stays, bar_format=form, file=self._cell,
            ncols=width, nrows=24,
        ) as bar:  # fmt: skip
            done, wait = threading.Event(), plan().redraw_wait

            def tick() -> None:
                while not done.wait(wait):
                    bar.refresh()

            clock = threading.Thread(target=tick, daemon=True)
            if self._cell is not None or _in_terminal():
                clock.start()
            try:
                yield bar.update
                bar.update((steps or bar.n) - bar.n)
            finally:
                done.set()
                if clock.is_alive():
                    clock.join()


class _Cell:
    """A file for tqdm that redraws one output of a notebook's cell, which takes no widgets."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._lines = [""]
        self._output: Any = None

    def write(self, text: str) -> None:
        if text == "\n":
            self._lines.append("")
        elif text.strip("\r"):
            self._lines[-1] = text.strip()
            shown = "\n".join(self._lines).strip()
            content = {"text/plain": shown}
            if self._output is None:
                display = sys.modules["IPython.display"].display
                self._output = display(content, raw=True, display_id=True)
            else:
                self._output.update(content, raw=True)

    def flush(self) -> None:
        pass


def _in_notebook() -> bool:
    shell: Any = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _in_terminal() -> bool:
    return bool(getattr(sys.stderr, "isatty", bool)())
