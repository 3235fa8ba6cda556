"""The stage that a fit is in, and a bar for each pass."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

logger = logging.getLogger("dstvc")


class Progress:
    """`wanted` is True, False, or None to show progress in a terminal or a notebook alone."""

    def __init__(self, wanted: bool | None) -> None:
        self._shown = _interactive() if wanted is None else wanted
        self._stays = bool(wanted)

    @contextmanager
    def bar(self, stage: str, steps: int) -> Iterator[Callable[[], None] | None]:
        """Yield a function to call after each step, or None if nothing is shown."""
        logger.info("%s", stage)
        if not self._shown:
            yield None
            return
        with tqdm(desc=stage, total=steps, leave=self._stays, bar_format=_BAR) as bar:
            yield lambda: bar.update() and None
            bar.update(steps - bar.n)

    @contextmanager
    def stage(self, stage: str) -> Iterator[None]:
        """Show work on the driver, whose length is not known."""
        logger.info("%s", stage)
        if not self._shown:
            yield
            return
        with tqdm(desc=stage, total=1, leave=self._stays, bar_format="{desc} [{elapsed}]") as bar:
            yield
            bar.update()


_BAR = "{l_bar}{bar}| [{elapsed}<{remaining}]"


def _interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
