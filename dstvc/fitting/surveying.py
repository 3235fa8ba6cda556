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
from dstvc.fitting.weights import least_weight, most_weight
from dstvc.graphs.graph import run_pass
from dstvc.passes.preview import Shares
from dstvc.passes.survey import MOST_CODES, Survey, merge_surveys, survey_tile
from dstvc.plan import plan
from dstvc.runtime.progress import Progress

_FEW_OUTSIDE = 0.01


def survey_of(panel: Panel, progress: Progress, *, previewed: bool) -> Survey:
    """Run the first pass. Only a Gaussian response has any use for a preview."""
    shares = None
    if previewed and FAMILIES[panel.schema.family].linear:
        shares = Shares(plan().preview_rows)
        if isinstance(panel, Cube) and not panel.listed:
            sizes, schema = panel.data.sizes, panel.schema
            sites, times = (prod(sizes[d] for d in dims) for dims in (panel.space, panel.time))
            numbers = not (schema.labelled or schema.groups or schema.smooths)
            shares = Shares.of_grid(shares.size, sites, times, numbers=numbers)
    large = isinstance(panel, Cube) and panel.data[panel.schema.y].size >= plan().compiled_cells
    compiled = large and FAMILIES[panel.schema.family].linear
    task = partial(survey_tile, shares=shares, compiled=compiled)
    return run_pass(panel, task, panel.schema, merge_surveys, progress, "Surveying")


def surveyed(
    data: Any, schema: Schema, progress: Progress, *, previewed: bool, doubts_weights: bool = False
) -> tuple[Panel, Survey]:
    """Return the panel and its survey, which is taken again if it changes how cells count."""

    def read(schema: Schema) -> tuple[Panel, Survey]:
        panel = observations_of(data, schema)
        return panel, survey_of(panel, progress, previewed=previewed)

    panel, survey = read(schema)
    if stale := _stale_ranges(survey):
        schema = replace(schema, unranged=(*schema.unranged, *stale))
        panel, survey = read(schema)
    if survey.by_weight:
        schema = replace(
            schema, least_weight=max(schema.least_weight, least_weight(survey, schema))
        )
        if 2.0 ** min(survey.by_weight) <= schema.least_weight:
            panel, survey = read(schema)
        else:
            panel.schema = schema  # its tiles stay the same
    checks.check_values(survey, schema, panel)
    if doubts_weights and survey.by_weight and FAMILIES[schema.family].linear:
        schema = replace(schema, most_weight=most_weight(survey, schema))
        if np.isfinite(schema.most_weight):
            panel, survey = read(schema)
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
