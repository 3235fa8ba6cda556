"""From a panel and its survey to what a fit remembers of them."""

from collections import Counter

from dstvc.data.cube import Cube
from dstvc.data.extent import Extent
from dstvc.data.panel import Panel
from dstvc.data.template import Template
from dstvc.passes.survey import Survey


def extent_of(panel: Panel, survey: Survey) -> Extent:
    template = sites = times = None
    if isinstance(panel, Cube):
        if not panel.listed:
            template = Template.of(panel, panel.sites_seen(survey.seen_by_tile()))
    else:
        if survey.site_roster is not None:
            sites = panel.with_outlines(survey.site_roster.rows)
        if survey.time_roster is not None:
            times = survey.time_roster.rows
            times = times.sort_values(list(times.columns), ignore_index=True)
    responses = int(survey.total("with y", panel.schema.y))
    return Extent(template, sites, times, responses, left_out(survey, panel))


def left_out(survey: Survey, panel: Panel) -> dict[str, int]:
    """Return how many responses lack each variable, or have a weight of zero; most first."""
    schema = panel.schema
    responses = survey.total("with y", schema.y)
    counts = {
        name: int(responses - survey.total("with y", name) + survey.total("weightless", name))
        for name in schema.variables
    }
    return dict((+Counter(counts)).most_common())
