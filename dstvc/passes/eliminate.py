"""From a Gram matrix and the other sums of a pass to a quadratic, with the levels eliminated."""

from dataclasses import replace

import numpy as np

from dstvc.linalg.gram import Gram
from dstvc.linalg.levels import Levels
from dstvc.passes.assemble import Held, with_levels
from dstvc.passes.penalties import Grouped
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.request import Request
from dstvc.passes.sites import SiteSums, stepped
from dstvc.passes.tally import Sums
from dstvc.reml.likelihood import Problem


def quadratic_on(
    gram: Gram, nodes: Held, request: Request, sums: Sums, observations: int
) -> Quadratic:
    """Return that of a pass which summed this Gram matrix, on these nodes of its mesh."""
    assert request.mesh is not None
    design, sites, by_site = request.design, request.sites, _by_site(request, sums)
    levels, grouped = None, None
    if sums.groups is not None:
        grouped = Grouped.of(design, request.mesh, sums.groups, gram, nodes)
        gram.fixed[:] = grouped.whole.fixed
    if sites is not None and by_site is not None and (sites.has_levels or sites.level.any()):
        gram, levels = with_levels(design, gram, request.mesh, nodes[0], sites, by_site)
    bare = _bare(request, sums, by_site, gram, levels, observations)
    return _penalised(replace(bare, grouped=grouped), None)


def quadratic_like(
    earlier: Quadratic, request: Request, sums: Sums, observations: int
) -> Quadratic:
    """Return that of a pass which summed the score alone, and keeps an earlier Gram matrix."""
    problem, by_site = earlier.bare.problem, _by_site(request, sums)
    bare = _bare(request, sums, by_site, problem.gram, earlier.levels, observations)
    same = request.mesh is None and earlier.request.ridge is request.ridge
    return _penalised(replace(bare, grouped=earlier.grouped), earlier if same else None)


def _by_site(request: Request, sums: Sums) -> SiteSums | None:
    if sums.sites is None or request.sites is None:
        return None
    return sums.sites.over(len(request.sites.level))


def _bare(
    request: Request,
    sums: Sums,
    by_site: SiteSums | None,
    gram: Gram,
    levels: Levels | None,
    observations: int,
) -> Quadratic:
    """Return the quadratic without penalties, once the levels have risen to their best."""
    design, sites = request.design, request.sites
    score, rise, gain = sums.scores.vector(design), np.zeros(1), 0.0
    probed = None if sums.probed is None else sums.probed.vector(design)
    if sites is not None and by_site is not None and levels is not None:
        # Where there are to be no levels, those that the pass was given fall to zero.
        pull, rise = by_site.residual, -sites.level
        gain = float((pull - by_site.weight * rise / 2) @ rise)
        if sites.has_levels:
            pull = pull - sites.ridge * sites.level
            rise = pull / levels.diagonal
            gain = float(pull @ rise - sites.ridge * sites.level @ sites.level) / 2
        moved = np.bincount(sums.probed_sites.keys, sums.probed_sites.values[0], len(rise))
        taken = levels.scores(np.array([rise, moved[: len(rise)] / levels.diagonal]))
        score, probed = score - taken[0], None if probed is None else probed - taken[1]
        if not sites.has_levels:
            request = replace(request, sites=stepped(sites, by_site))
            by_site, levels = by_site.after(rise), None
    total = float(sums.totals["squares"]) - 2 * gain
    problem = Problem(gram, score, total, observations, not design.family.linear)
    problem = problem if request.coefficients is None else problem.less(-request.coefficients)
    bare = Quadratic(request, sums.totals, score, problem, by_site, levels, rise, gain)
    return replace(bare, pull=sums.pull, probed=probed)


def _penalised(bare: Quadratic, like: Quadratic | None) -> Quadratic:
    ridge, effects = bare.request.ridge, bare.request.effects
    if ridge is None:
        return bare
    return bare.under(ridge, () if effects is None else effects.covariances, like)
