"""The passes of one fit, each of which reads the exact score at some coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from dstvc.arrays import Vector
from dstvc.bases.mesh import Edges, Mesh, has_holes, plan_mesh
from dstvc.bases.points import Cloud
from dstvc.data.panel import Panel
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.families import Family
from dstvc.graphs.graph import run_pass
from dstvc.linalg.gram import Gram
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.model.noise import Sites
from dstvc.passes.assemble import Held, gram_of, levels_of, with_levels
from dstvc.passes.groups import Thinning
from dstvc.passes.penalties import Grouped
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.request import Request
from dstvc.passes.sample import Sample
from dstvc.passes.sites import SiteSums, stepped
from dstvc.passes.sums import merge_sums, sum_tile
from dstvc.passes.tally import Sums
from dstvc.plan import plan
from dstvc.reml.likelihood import Problem
from dstvc.runtime.progress import Progress
from dstvc.runtime.threads import each

__all__ = ["Levelling", "Quadratic", "Reader"]

Levelling: TypeAlias = Callable[[Request, Quadratic], Request]

_MOST_HALVINGS = 8


@dataclass
class Reader:
    """Runs the passes of one fit, over the panel or over a `sample` that holds all of it.

    The first pass that sums the Gram matrix lays the `mesh`, on the `clouds` of sites and times.
    A reader that is given `tiles` reads those.
    """

    panel: Panel | None
    design: Design
    observations: int
    progress: Progress
    clouds: tuple[Cloud, Cloud] | None
    exact: bool = True
    sample: Sample | None = None
    mesh: Mesh | None = field(default=None, init=False)
    passes: int = field(default=0, init=False)
    tiles: list[Tile] | None = field(default=None, init=False)
    compiled: bool = field(init=False)
    _edges: Edges | None = field(default=None, init=False)
    _coupled: bool = field(default=True, init=False)
    _summed: Sums | None = field(default=None, init=False)  # by the last pass, if it had a probe
    _nodes: Held | None = field(default=None, init=False)  # those that have data

    def __post_init__(self) -> None:
        self.compiled = self.observations >= plan().compiled_cells

    @property
    def holds_all(self) -> bool:
        return self.sample is not None and len(self.sample) == self.observations

    def laid(self) -> Mesh:
        """Return the mesh, which is laid if there is none."""
        if self.mesh is None:
            assert self.clouds is not None
            varying = len(self.design.varying)
            pairs = varying * (varying + 1) // 2
            with self.progress.stage("Laying the mesh"):
                self.mesh = plan_mesh(
                    self.design.bases, *self.clouds, self.observations, pairs, self._edges
                )
        return self.mesh

    def weigh_sites(self, precision: Vector) -> None:
        """Lay the mesh anew when it is next needed, for sites whose weights are so much greater."""
        assert self.clouds is not None
        sites, times = self.clouds
        self.clouds, self.mesh = (replace(sites, counts=sites.counts * precision), times), None

    def start(self, request: Request) -> Quadratic:
        """Read with a new Gram matrix. If a first one shows holes, read again on a finer mesh."""
        if request.effects is None and self.design.factors:
            request = replace(request, effects=Effects.at_zero(self.design.factors))
        first, mesh = self._nodes is None and self.tiles is None, self.laid()
        self._coupled = request.coupled
        self.exact = mesh.exact and self._coupled and not self._thins
        quadratic = self.read(replace(request, mesh=mesh), None)
        if first and not mesh.exact and (edges := self._edges_in(quadratic.bare.problem.gram)):
            self.mesh, self._edges = None, edges
            return self.start(replace(request, quota=None))
        return quadratic

    def _edges_in(self, gram: Gram) -> Edges | None:
        """Return where a Gram matrix on a coarse mesh has holes, or None if it has none."""
        assert self.clouds is not None
        assert self._nodes is not None
        weights, count = gram.margins[0].weights[0].copy(), int(self.share * self.observations)
        if not has_holes(weights, count):
            return None
        for hole in gram.holes:
            weights[np.ix_(hole.sites.inside, hole.times.inside)] = weights.mean()
        mesh, (sites, times), nodes = self.laid(), self.clouds, self._nodes
        places = self.design.bases.time_places(times.points)
        return Edges(
            mesh.sites.around(sites.points, [nodes[0][hole.sites.inside] for hole in gram.holes]),
            mesh.times.around(places, [nodes[1][hole.times.inside] for hole in gram.holes]),
            has_holes(weights, count),
        )

    def read(self, request: Request, earlier: Quadratic | None) -> Quadratic:
        """Run a pass. Without a mesh in the request, the Gram matrix is the earlier one."""
        sums = self._sums(self._thinned(request, earlier))
        self._summed = None if request.probe is None else sums
        return self._assembled(request, sums, earlier)

    def reassembled(self, now: Quadratic, sites: Sites) -> Quadratic:
        """Return the last quadratic, which had a probe, for levels of another variance, or none."""
        assert self._summed is not None
        return self._assembled(replace(now.request, sites=sites), self._summed, None)

    def site_sums_at(self, now: Quadratic, coefficients: Vector) -> tuple[Sites, SiteSums]:
        """Return the sites and their sums at nearby coefficients, for a Gaussian y and no pass."""
        sites, sums, levels, step = (
            now.request.sites,
            now.sums,
            now.levels,
            coefficients - now.coefficients,
        )
        assert sites is not None
        assert sums is not None
        squares = now.problem.less(coefficients).total - now.penalty_at(coefficients)
        if now.request.effects is not None:
            return sites, sums.moved(0 * sums.weight, squares)
        if levels is None:
            assert self._nodes is not None
            gram = now.bare.problem.gram
            levels = levels_of(self.design, gram, self.laid(), self._nodes[0], sites, sums)
        fall = levels.sums(step[None])[0]
        if now.levels is not None:
            rise = now.rise - fall / levels.diagonal
            sites = replace(stepped(sites, sums), level=sites.level + rise)
            fall += rise * sums.weight
            squares -= sites.ridge * float(sites.level @ sites.level)
        return sites, sums.moved(fall, squares)

    def _assembled(self, request: Request, sums: Sums, earlier: Quadratic | None) -> Quadratic:
        sites = request.sites
        self.sample = self.sample if sums.sample is None else sums.sample
        by_site = None if sums.sites is None or sites is None else sums.sites.over(len(sites.level))
        gram: Gram
        if request.mesh is not None and sums.weights is not None:
            gram, nodes = gram_of(self.design, request.mesh, sums.weights, self.observations)
            levels, grouped, self._nodes = None, None, nodes
            if sums.groups is not None:
                grouped = Grouped.of(self.design, request.mesh, sums.groups, gram, nodes)
                gram.fixed[:] = grouped.whole.fixed
            if (
                sites is not None
                and by_site is not None
                and (sites.has_levels or sites.level.any())
            ):
                gram, levels = with_levels(
                    self.design, gram, request.mesh, nodes[0], sites, by_site
                )
        else:
            assert earlier is not None
            gram, levels, grouped = earlier.bare.problem.gram, earlier.levels, earlier.grouped
        score, rise, gain = sums.scores.vector(self.design), np.zeros(1), 0.0
        probed = None if sums.probed is None else sums.probed.vector(self.design)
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
        total, known = float(sums.totals["squares"]) - 2 * gain, not self.design.family.linear
        problem = Problem(gram, score, total, self.observations, known)
        problem = problem if request.coefficients is None else problem.less(-request.coefficients)
        bare = Quadratic(
            request, sums.totals, score, problem, by_site, levels, rise, gain, grouped, sums.pull
        )
        bare = replace(bare, probed=probed)
        if request.ridge is None:
            return bare
        covariances = () if request.effects is None else request.effects.covariances
        same = (
            request.mesh is None and earlier is not None and earlier.request.ridge is request.ridge
        )
        return bare.under(request.ridge, covariances, earlier if same else None)

    def by_site(self, request: Request) -> SiteSums:
        """Run a pass for the sums of the request's sites alone."""
        sums = self._sums(replace(request, mesh=None, quota=None, probe=None, scored=False)).sites
        assert sums is not None
        assert request.sites is not None
        return sums.over(len(request.sites.level))

    def advance(
        self,
        now: Quadratic,
        target: Vector,
        penalty: float,
        family: Family,
        levelled: Levelling | None = None,
    ) -> Quadratic:
        """Read at the target, halving the step while it raises the penalised deviance.

        `penalty` is step' V⁻¹ step. The penalised quadratic gains (f − f²/2) step' H step at a
        share f of the step, so the deviance rises if the kernel falls that far short of it.
        Each request is first `levelled`, by default as that method does it.
        """
        step, old = target - now.coefficients, now.request
        curvature = step @ now.problem.gram.times(step)
        null = old.null
        if "null" in now.totals:
            stride = family.link.stride
            null += float(np.clip(now.totals["null"][2] / now.totals["null"][1], -stride, stride))
        families = tuple(dict.fromkeys([family, old.families[0]]))
        mesh = None if self.design.family.linear else self.mesh
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            coefficients = now.coefficients + share * step
            request = Request(
                self.design, mesh, coefficients, families, null, now.sites_at(coefficients, share)
            )
            request = replace(request, effects=now.effects_at(coefficients, share), ridge=old.ridge)
            request = replace(request, coupled=old.coupled)
            new = self.read((levelled or self.levelled)(request, now), now)
            if old.coefficients is None:
                break
            alike = new
            if old.ridge is not None and old.effects and new.request.ridge is not old.ridge:
                alike = new.without_fields().under(old.ridge, old.effects.covariances)
            promised = share * step @ now.score - 0.5 * share**2 * curvature
            shortfall = promised - (alike.kernel(-1) - now.kernel())
            allowed = (share - share**2 / 2) * (curvature + penalty) + 1e-10 * abs(now.kernel())
            # The levels' and the groups' own rise is in the kernel already, by a quadratic.
            allowed += 0.5 * share * now.risen
            if shortfall <= allowed:
                break
        return new

    def levelled(self, request: Request, now: Quadratic) -> Request:
        """Return the request with levels and effects that suit its coefficients.

        A Gram matrix that is not exact only guesses them.
        """
        effects = request.effects
        if not self.exact and self._coupled and effects is not None and now.lean is not None:
            pull = self._sums(replace(request, mesh=None, scored=False)).pull[0]
            rise = now.lean.inverse.solve(pull - effects.precision @ effects.values)
            return replace(request, effects=effects.moved(effects.values + rise))
        sites, linear = request.sites, self.design.family.linear
        if self.exact or linear or sites is None or not sites.has_levels:
            return request
        return replace(request, sites=stepped(sites, self.by_site(request)))

    @property
    def share(self) -> float:
        """About the share of the rows that the Gram matrix rests on."""
        return plan().gram_rows / self.observations if self._thins else 1.0

    @property
    def _thins(self) -> bool:
        return bool(self.design.factors) and self._coupled and self.observations > plan().gram_rows

    def _thinned(self, request: Request, earlier: Quadratic | None) -> Request:
        if request.mesh is None or self.clouds is None or not self._thins:
            return request
        count, weight = self.observations, None
        if earlier is not None:
            weight = earlier.bare.problem.gram.fixed[0, 0] / count
        elif self.design.family.linear:
            weight = self.clouds[0].counts.sum() / count
        thinning = Thinning.of(self.design, request.mesh, self.clouds, count, weight)
        return replace(request, thinning=thinning)

    def _sums(self, request: Request) -> Sums:
        layout, listed = self.design.layout, self.observations * (1 + len(self.design.varying))
        request = replace(request, keyed=listed < len(self.design.sparse) * layout.size)
        request = replace(request, compiled=self.compiled)
        if self.tiles is not None:
            return merge_sums(each(partial(sum_tile, request=request), self.tiles))
        if self.sample is not None and self.holds_all:
            self.passes += 1
            return sum_tile(self.sample.compact, request)
        assert self.panel is not None
        self.passes += 1
        first = request.coefficients is None or self.passes == 1
        stage = f"Pass {self.passes}: {'summing' if first else 'refining'}"
        sums = run_pass(self.panel, sum_tile, request, merge_sums, self.progress, stage)
        if (count := int(sums.totals.get("count", 0))) != self.observations:
            y = self.design.coding.schema.y
            raise InputError(
                f"{y!r}{self.panel.origin(y)} has {count:,} complete cells now, and had "
                f"{self.observations:,} when it was first read. Give the same data, and do not "
                "change or remove its store during a fit."
            )
        return sums
