"""When a fit gives each site a level and a variance, and what it learns them from."""

from dataclasses import replace

import numpy as np

from dstvc.bases.points import MOST_POINTS
from dstvc.fitting.iterate import Passes
from dstvc.fitting.site_sums import reweigh, site_sums
from dstvc.model.layout import SPACE, Term
from dstvc.model.noise import Sites
from dstvc.model.rules import Rules
from dstvc.noise.cells import Cells
from dstvc.noise.sites import independence_of, learned_sites
from dstvc.passes.reader import Reader
from dstvc.passes.sites import SiteSums
from dstvc.plan import plan
from dstvc.reml.solution import Solution
from dstvc.thresholds import ALIKE_SITES


def repeated_sites(reader: Reader, rules: Rules) -> Sites | None:
    """Return the sites, all alike, if they repeat and the intercept may vary over space at all."""
    if reader.clouds is None or Term(0, (SPACE,)) not in rules.candidates:
        return None
    points, columns = reader.clouds[0].points, reader.design.layout.fixed
    if len(points) >= min(MOST_POINTS, reader.observations // 2 + 1, plan().site_means // columns):
        return None
    return Sites.alike(points, columns)


def differ(sites: Sites) -> bool:
    """Return whether their weights would move the estimates by more than passes may leave."""
    return bool(np.std(np.log(sites.precision)) >= ALIKE_SITES)


def learn_sites(passes: Passes, rules: Rules, solution: Solution, cells: Cells) -> bool:
    """Give the passes the levels and variances that a model shows. Return whether any changed."""
    if (alike := repeated_sites(passes.reader, rules)) is None:
        return False
    used, sums = site_sums(passes, solution.mean, alike)
    plain = sums.after(-used.level).weighed(1 / used.precision)
    independence = None
    if cells.design.family.uneven or solution.problem.calibrates(0):
        request = replace(passes.now.request_at(solution.mean), sites=alike)
        independence = independence_of(cells, cells.standardised(request))
    variance = solution.variance * max(plain.squares.sum() / max(sums.squares.sum(), 1e-300), 1e-12)
    # Under a curved link, one surprise at a site of little weight reads as a level of any size.
    plain = plain.at_most(cells.design.family.link.stride)
    sites = learned_sites(alike, plain, variance, solution.edf_of_space, independence)
    if passes.now.from_preview and not used.uneven and not differ(sites or alike):
        # The step from the preview's fit leaves such small differences by itself.
        independence = 0.0
        sites = learned_sites(alike, plain, variance, solution.edf_of_space, independence)
    if (blur := _blur(passes, sums)) > 1:
        sure = learned_sites(alike, plain, blur * variance, solution.edf_of_space, independence)
        sites = sites if (sure or alike).has_levels else sure
    if sites is None and not (used.has_levels or used.uneven):
        passes.forget_sites()
        return False
    reweigh(passes, solution.mean, sites or alike)
    return True


def _blur(passes: Passes, sums: SiteSums) -> float:
    """Return the factor by which the step from a preview may raise the noise in a site's mean.

    Where sites share nodes, the mesh cannot tell what the step fits by chance at each of them.
    """
    now = passes.now
    if not (now.from_preview and passes.reader.laid().sites.coarse) or now.sums is None:
        return 1.0
    return float(now.sums.within.sum() / max(sums.within.sum(), 1e-300))
