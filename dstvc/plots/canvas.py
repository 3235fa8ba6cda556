"""Figures, axes and text."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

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


def legend(ax: Any, entries: dict[str, Any], **options: Any) -> None:
    # Names go in afterwards, or those that start with an underscore would be left out.
    box = ax.legend(entries.values(), ["name"] * len(entries), frameon=False, **options)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, **LITERAL)


def say(ax: Any, text: str) -> None:
    """Write why a panel is empty."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, **LITERAL)
    ax.set_axis_off()
