"""The first pass, and what it settles about how the panel is read."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from dstvc.data.cube import Cube
from dstvc.data.panel import Panel, observations_of
from dstvc.data.schema import Schema
from dstvc.errors import warn
from dstvc.families import FAMILIES
from dstvc.fitting import checks
from dstvc.fitting.doubts import warn_of_doubts
from dstvc.graphs.graph import run_pass
from dstvc.passes.preview import Shares
from dstvc.passes.survey import MOST_CODES, Survey, merge_surveys, survey_tile
from dstvc.plan import plan
from dstvc.runtime.progress import Progress

# In binary digits below a typical weight: rounding in float32 and in float64, and a clear gap.
_SINGLE, _DOUBLE, _GAP = 21, 44, 10
_FEW_OUTSIDE = 0.01


def survey_of(panel: Panel, progress: Progress, *, previewed: bool) -> Survey:
    """Run the first pass. Only a Gaussian response has any use for a preview."""
    shares = None
    if previewed and FAMILIES[panel.schema.family].linear:
        shares = Shares(plan().preview_rows)
        if isinstance(panel, Cube) and not panel.listed:
            sides = panel.space, panel.time
            shares = Shares.of_grid(
                shares.size, *(prod(panel.data.sizes[d] for d in dims) for dims in sides)
            )
    task = partial(survey_tile, shares=shares)
    return run_pass(panel, task, panel.schema, merge_surveys, progress, "Surveying")


def surveyed(
    data: Any, schema: Schema, progress: Progress, *, previewed: bool
) -> tuple[Panel, Survey]:
    """Return the panel and its survey, which is taken again if it changes which cells count."""

    def read(schema: Schema) -> tuple[Panel, Survey]:
        panel = observations_of(data, schema)
        return panel, survey_of(panel, progress, previewed=previewed)

    panel, survey = read(schema)
    if stale := _stale_ranges(survey):
        schema = replace(schema, unranged=(*schema.unranged, *stale))
        panel, survey = read(schema)
    if survey.weight_sizes:
        schema = replace(
            schema, least_weight=max(schema.least_weight, _least_weight(survey, schema))
        )
        if 2.0 ** min(survey.weight_sizes) <= schema.least_weight:
            panel, survey = read(schema)
        else:
            panel.schema = schema  # its tiles stay the same
    checks.check_values(survey, schema, panel)
    if isinstance(panel, Cube):
        checks.check_flags(survey, schema)
    warn_of_doubts(survey, panel)
    return panel, survey


def _stale_ranges(survey: Survey) -> list[str]:
    """Return the variables that their valid range does not describe.

    Flags are a few codes. Many values outside suggest that the attribute has outlived a change of
    unit, or the packing that it refers to: xarray keeps attributes through arithmetic.
    """
    stale = []
    for name, codes in survey.invalid.items():
        outside = survey.total("outside", name)
        share = outside / (outside + survey.total("inside", name))
        if len(codes) <= MOST_CODES or share < _FEW_OUTSIDE:
            continue
        stale += [name] * (share > 0.5)
        effect = "so the range is ignored" if share > 0.5 else "and they are left out"
        warn(
            f"{share:.0%} of the values of {name!r} lie outside its valid range, {effect}. They "
            "are too varied for flags. If the range dates from before a change of the values, "
            "delete the attributes valid_range, valid_min and valid_max."
        )
    return stale


def _least_weight(survey: Survey, schema: Schema) -> float:
    """Return the size under which a weight is a zero that has been rounded, as cos 90° is.

    A negative weight shows that float32 was involved, whatever the type is now.
    """
    sizes = np.array(sorted(survey.weight_sizes))
    below = np.cumsum([survey.weight_sizes[size] for size in sizes])
    typical = sizes[np.searchsorted(below, 0.75 * below[-1])]

    def cut(digits: int) -> int:
        size = typical - digits
        while ((size < sizes) & (sizes <= size + _GAP)).any():
            size -= 1
        return int(size)

    if survey.total("single") or survey.total("negative"):
        return 2.0 ** cut(_SINGLE)
    if count := sum(survey.weight_sizes[s] for s in sizes if cut(_DOUBLE) < s <= cut(_SINGLE)):
        warn(
            f"{count:,} of the weights {schema.weights!r} are under {2.0 ** cut(_SINGLE):.1g}, "
            "far below all the others, and count as observations of huge variance. If they stand "
            "for zero, make them zero: otherwise σ comes out too small."
        )
    return 2.0 ** cut(_DOUBLE)
