"""A covariate's effect, as a curve with a band."""

from typing import Any

from dstvc.plots.canvas import label, panels
from dstvc.results.fit import Fitted
from dstvc.results.labels import with_units


def effect_curve(fit: Fitted, name: str, at: Any, level: float, ax: Any) -> Any:
    found, schema = fit.effect(name, at, level=level), fit._model.design.coding.schema
    (dim,) = found.dims
    found = found.dropna(dim).sortby(dim)
    x, units = found[dim].to_numpy(), found["estimate"].attrs.get("units")
    (ax,) = panels(ax, 1, 1, (6.8, 3.8))
    (line,) = ax.plot(x, found["estimate"].to_numpy())
    band = found["lower"].to_numpy(), found["upper"].to_numpy()
    ax.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.axhline(0, color="0.5", linewidth=0.8, zorder=1)
    edf = found.attrs["edf"]
    shape = "a line" if edf == 1 else f"{edf:.1f} effective parameters"
    above = f"effect on {schema.y}" + f" ({units})" * bool(units)
    label(ax, f"{shape}; {100 * level:g}% band", with_units(schema, name), above)
    return ax
