"""Keeps the passes' sums for each site in step with the coefficients, levels and variances."""

from dataclasses import replace

from dstvc.arrays import Vector
from dstvc.fitting.convergence import much_the_same
from dstvc.fitting.iterate import Passes
from dstvc.model.groups import with_site_levels
from dstvc.model.noise import Sites
from dstvc.passes.assemble import levels_of
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.passes.sites import SiteSums, stepped


def site_sums(passes: Passes, coefficients: Vector, alike: Sites) -> tuple[Sites, SiteSums]:
    """Return the sites as the passes have them, or else `alike`, and their sums.

    A large Gaussian panel is not read for these alone.
    """
    reader, now = passes.reader, passes.now
    if reader.holds_all or now.sums is None or not reader.design.family.linear:
        request = now.request_at(coefficients)
        sites = request.sites or alike
        return sites, reader.by_site(replace(request, sites=sites))
    if now.request.effects is not None or reader.has_holes:
        # What the groups' effects or a hole's fields change at each site, only a pass can tell.
        passes.advance(coefficients, 0.0, reader.levelled)
    return _moved(reader, passes.now, coefficients)


def final_sites(passes: Passes, coefficients: Vector) -> tuple[Sites | None, SiteSums | None]:
    """Return the sites and their sums at the solution."""
    now, reader = passes.now, passes.reader
    if now.request.sites is None or not reader.design.family.linear:
        return now.sites_at(coefficients), now.sums
    if reader.holds_all or (reader.has_holes and now.levels is not None):
        request = now.request_at(coefficients)
        sites, sums = request.sites or now.request.sites, reader.by_site(request)
    else:
        sites, sums = _moved(reader, now, coefficients)
    levelled = stepped(sites, sums)
    return levelled, sums.after(levelled.level - sites.level)


def _moved(reader: Reader, now: Quadratic, coefficients: Vector) -> tuple[Sites, SiteSums]:
    """Return the sites and their sums at nearby coefficients, for a Gaussian y and no pass."""
    sites, sums, levels = now.request.sites, now.sums, now.levels
    assert sites is not None
    assert sums is not None
    squares = now.problem.less(coefficients).total - now.penalty_at(coefficients)
    if now.request.effects is not None:
        return sites, sums.moved(0 * sums.weight, squares)
    if levels is None:
        assert reader.nodes is not None
        gram = now.bare.problem.gram
        levels = levels_of(reader.design, gram, reader.laid(), reader.nodes[0], sites, sums)
    fall = levels.sums((coefficients - now.coefficients)[None])[0]
    if now.levels is not None:
        rise = now.rise - fall / levels.diagonal
        sites = replace(stepped(sites, sums), level=sites.level + rise)
        fall += rise * sums.weight
        squares -= sites.ridge * float(sites.level @ sites.level)
    return sites, sums.moved(fall, squares)


def reweigh(passes: Passes, coefficients: Vector, sites: Sites) -> None:
    """Take the Gram matrix of sites that have these levels and variances.

    A first pass that had much the same from the preview need not be run again.
    """
    reader, now, used = passes.reader, passes.now, passes.now.request.sites
    if now.from_preview and used is not None and much_the_same(used, sites):
        passes.restart(reader.reassembled(now, replace(used, ridge=sites.ridge)))
        return
    request = replace(now.request_at(coefficients), sites=sites, probe=passes.first.request.probe)
    if request.effects is not None:
        effects, sites = with_site_levels(request.effects, sites)
        request = replace(request, sites=sites, effects=effects)
        if any(factor.key is None for factor in effects.factors):
            request = replace(request, coupled=True)
    if sites.uneven and request.probe is not None and reader.clouds is not None:
        reader.weigh_sites(sites.precision / (1 if used is None else used.precision))
    passes.restart(reader.start(request))
