"""Figures, axes and text."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dstvc.arrays import Array
from dstvc.errors import InputError

# Users' names are never read as formulas.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def panels(ax: Any, count: int, columns: int, size: tuple[float, float]) -> Array:
    """Return `count` axes in a flat array: those given, or new ones of this size in inches."""
    if ax is not None:
        given = np.ravel(np.array(ax, object))
        if len(given) != count or not all(isinstance(one, Axes) for one in given):
            raise InputError(
                f"This picture needs {count} matplotlib Axes, and ax holds {len(given)} "
                f"{type(given[0]).__name__ if len(given) else 'items'}. Give as many, or none."
            )
        return given
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], object)


def label(ax: Any, title: str = "", x: str = "", y: str = "") -> None:
    ax.set_title(title, fontsize="medium", **LITERAL)
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def room_for_ticks(ax: Any, letters: int) -> int:
    """Return how many labels of so many letters stand side by side on the x axis."""
    # get_tick_space counts labels that are three times as wide as they are high.
    return int(np.clip(ax.xaxis.get_tick_space() * 3 / (0.65 * letters + 2), 2, 9))


def ticks_that_fit(ax: Any, letters: int, *, whole: bool = False) -> None:
    """Give the x axis round ticks that do not collide, however wide the axes end up."""
    ax.xaxis.set_major_locator(_Roomy(letters, whole))


class _Roomy(MaxNLocator):
    def __init__(self, letters: int, whole: bool) -> None:
        super().__init__(steps=[1, 2, 5, 10], integer=whole)
        self._letters = letters

    def __call__(self) -> Any:
        assert self.axis is not None
        self.set_params(nbins=room_for_ticks(self.axis.axes, self._letters))  # type: ignore[union-attr]
        return super().__call__()


def legend(ax: Any, entries: dict[str, Any], **options: Any) -> None:
    # Names go in afterwards, or those that start with an underscore would be left out.
    box = ax.legend(entries.values(), ["name"] * len(entries), frameon=False, **options)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, **LITERAL)


def say(ax: Any, text: str) -> None:
    """Write why a panel is empty."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, **LITERAL)
    ax.set_axis_off()
