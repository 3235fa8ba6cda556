"""From a panel and its survey to what a fit remembers of them."""

from dstvc.data.cube import Cube
from dstvc.data.extent import Extent
from dstvc.data.panel import Panel
from dstvc.data.template import Template
from dstvc.passes.survey import Survey


def extent_of(panel: Panel, survey: Survey) -> Extent:
    if isinstance(panel, Cube) and not panel.listed:
        return Extent(Template.of(panel, panel.sites_seen(survey.seen_by_tile())))
    return Extent(None)
