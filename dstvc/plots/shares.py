"""What each coefficient varies over."""

from typing import Any

from matplotlib import colormaps
from matplotlib.ticker import PercentFormatter

from dstvc.model.candidates import processes
from dstvc.plots.canvas import LITERAL, label, legend, panels
from dstvc.results.fit import Fitted
from dstvc.results.profile import spreads

_ROOM_FOR_TEXT = 0.07


def variance_shares(fit: Fitted, ax: Any) -> Any:
    names, terms = list(fit.fixed.index), fit.terms
    terms = terms[terms["selected"]]
    (ax,) = panels(ax, 1, 1, (7.5, 1.3 + 0.45 * len(names)))
    filled, entries = [0.0] * len(names), {}
    for process, axes in processes(fit._model.design.coding.schema).items():
        # An interaction has the paler shade of its time axis's colour.
        colour = colormaps["tab20"]((2 * (axes[-1] + 1) + len(axes) - 1) % 20)
        for term in terms[terms["process"] == process].itertuples():
            row, share = names.index(term.covariate), term.variance_share
            entries[process] = ax.barh(row, share, 0.7, filled[row], color=colour, edgecolor="w")
            if share > _ROOM_FOR_TEXT:
                ink = "black" if len(axes) == 2 or axes == (0,) else "white"
                middle = filled[row] + share / 2
                ax.text(middle, row, f"{share:.0%}", ha="center", va="center", color=ink, **LITERAL)
            filled[row] += share
    varying = set(terms["covariate"])
    for row, name in enumerate(names):
        if name not in varying:
            ax.text(0.01, row, "constant", va="center", color="0.45")
    ticks = [
        f"{name} (sd {sd:.3g})" if name in varying else name
        for name, sd in zip(names, spreads(fit._model), strict=True)
    ]
    ax.set_yticks(range(len(names)), ticks, **LITERAL)
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    label(ax, x="share of the coefficient's variance")
    if entries:
        legend(ax, entries, loc="center left", bbox_to_anchor=(1.01, 0.5))
    return ax
