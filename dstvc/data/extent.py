"""What a fit remembers of its panel, which is no part of the model."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dstvc.data.roster import MOST_ROWS
from dstvc.data.schema import Schema
from dstvc.data.shapes import from_wkb
from dstvc.data.template import Template


@dataclass(frozen=True)
class Extent:
    """`template` is the fitted cube, if there is one.

    A table leaves its distinct `sites` and `times` instead, where they are few, with a column for
    each coordinate. Polygons are a column of WKB. `responses` counts the cells that have one, or
    is 0 if that is not known, and `left_out` how many of them lack each other variable.
    """

    template: Template | None
    sites: pd.DataFrame | None = None
    times: pd.DataFrame | None = None
    responses: int = 0
    left_out: dict[str, int] = field(default_factory=dict)

    def places(self, schema: Schema) -> Any:
        """Return the sites, as a GeoDataFrame if their shapes were kept."""
        if self.sites is None or schema.geometry not in self.sites.columns:
            return self.sites
        return from_wkb(self.sites, schema)

    def joined(self, other: "Extent", schema: Schema) -> "Extent":
        """Return the extent of two parts of one panel."""
        place, clocks = [schema.east, schema.north], [axis.coord for axis in schema.axes]
        template = None
        if self.template is not None and other.template is not None:
            template = self.template.joined(other.template, place + clocks)
        sites = _union(self.sites, other.sites, place)
        times = _union(self.times, other.times, clocks)
        if times is not None:
            times = times.sort_values(list(times.columns), ignore_index=True)
        if not (self.responses and other.responses):
            return Extent(template, sites, times)
        left_out = dict((Counter(self.left_out) + Counter(other.left_out)).most_common())
        return Extent(template, sites, times, self.responses + other.responses, left_out)


def _union(a: pd.DataFrame | None, b: pd.DataFrame | None, keys: list[str]) -> pd.DataFrame | None:
    if a is None or b is None:
        return None
    both = pd.concat([a, b], join="inner").drop_duplicates(keys, ignore_index=True)
    return both if len(both) <= MOST_ROWS else None
