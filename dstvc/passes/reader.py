"""The passes of one fit, each of which reads the exact score at some coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from dstvc.arrays import Vector
from dstvc.bases.mesh import Mesh, has_holes, plan_mesh
from dstvc.bases.points import Cloud
from dstvc.data.panel import Panel
from dstvc.errors import InputError
from dstvc.families import Family
from dstvc.graphs.graph import run_pass
from dstvc.linalg.gram import Gram
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.passes.assemble import gram_of, score_of, site_nodes, with_levels
from dstvc.passes.groups import MOST_ROWS, Thinning
from dstvc.passes.penalties import Grouped
from dstvc.passes.reading import Reading
from dstvc.passes.request import Request
from dstvc.passes.sample import Sample
from dstvc.passes.sites import SiteSums, stepped
from dstvc.passes.sums import Sums, merge_sums, sum_tile
from dstvc.reml.likelihood import Problem
from dstvc.runtime.progress import Progress

__all__ = ["Levelling", "Reader", "Reading"]

Levelling: TypeAlias = Callable[[Request, Reading], Request]

_MOST_HALVINGS = 8


@dataclass
class Reader:
    """Runs the passes of one fit, over the panel or over a `sample` that holds all of it.

    The first pass that sums the Gram matrix lays the `mesh`, on the `clouds` of sites and times.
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

    @property
    def holds_all(self) -> bool:
        return self.sample is not None and len(self.sample) == self.observations

    def start(self, request: Request) -> Reading:
        """Read with a new Gram matrix. If a new mesh shows holes, read again on a finer one."""
        if request.effects is None and self.design.factors:
            request = replace(request, effects=Effects.at_zero(self.design.factors))
        if self.mesh is not None:
            return self.read(replace(request, mesh=self.mesh), None)
        assert self.clouds is not None
        varying = len(self.design.varying)
        pairs = varying * (varying + 1) // 2
        for fine in False, True:
            with self.progress.stage("Laying the mesh"):
                self.mesh = plan_mesh(
                    self.design.bases, *self.clouds, self.observations, pairs, fine=fine
                )
            self.exact = self.mesh.exact and not self._thins
            reading = self.read(replace(request, mesh=self.mesh), None)
            weights = reading.problem.gram.margins[0].weights[0]
            if self.mesh.exact or not has_holes(weights, int(self.share * self.observations)):
                break
            request = replace(request, quota=None)
        return reading

    def read(self, request: Request, earlier: Reading | None) -> Reading:
        """Run a pass. Without a mesh in the request, the Gram matrix is the earlier one."""
        sums, sites = self._sums(self._thinned(request, earlier)), request.sites
        self.sample = self.sample if sums.sample is None else sums.sample
        by_site = None if sums.sites is None or sites is None else sums.sites.over(len(sites.level))
        gram: Gram
        if request.mesh is not None and sums.weights is not None:
            gram, nodes = gram_of(self.design, request.mesh, sums.weights, self.observations)
            levels = grouped = None
            if sums.groups is not None:
                grouped = Grouped.of(self.design, request.mesh, sums.groups, gram, nodes)
                gram.fixed[:] = grouped.whole.fixed
            if sites is not None and by_site is not None and sites.has_levels:
                places = site_nodes(request.mesh, nodes[0], sites.points)
                gram, levels = with_levels(self.design, gram, places, sites, by_site)
        else:
            assert earlier is not None
            gram, levels, grouped = earlier.bare.problem.gram, earlier.levels, earlier.grouped
        score, rise, gain = score_of(self.design, sums), np.zeros(1), 0.0
        if sites is not None and by_site is not None and levels is not None:
            pull = by_site.residual - sites.ridge * sites.level
            rise = pull / levels.diagonal
            score -= levels.scores(rise[None])[0]
            gain = float(pull @ rise - sites.ridge * sites.level @ sites.level) / 2
        total, known = float(sums.totals["squares"]) - 2 * gain, not self.design.family.linear
        problem = Problem(gram, score, total, self.observations, known)
        problem = problem if request.point is None else problem.less(-request.point)
        bare = Reading(
            request, sums.totals, score, problem, by_site, levels, rise, gain, grouped, sums.pull
        )
        if request.ridge is None:
            return bare
        covariances = () if request.effects is None else request.effects.covariances
        same = (
            request.mesh is None and earlier is not None and earlier.request.ridge is request.ridge
        )
        return bare.under(request.ridge, covariances, earlier if same else None)

    def by_site(self, request: Request) -> SiteSums:
        """Run a pass for the sums of the request's sites alone."""
        sums = self._sums(replace(request, mesh=None, quota=None, scored=False)).sites
        assert sums is not None
        assert request.sites is not None
        return sums.over(len(request.sites.level))

    def advance(
        self,
        now: Reading,
        target: Vector,
        penalty: float,
        family: Family,
        levelled: Levelling | None = None,
    ) -> Reading:
        """Read at the target, halving the step while it raises the penalised deviance.

        `penalty` is step' V⁻¹ step. The penalised quadratic gains (f − f²/2) step' H step at a
        share f of the step, so the deviance rises if the kernel falls that far short of it.
        Each request is first `levelled`, by default as that method does it.
        """
        step, old = target - now.point, now.request
        curvature = step @ now.problem.gram.times(step)
        null = old.null
        if "null" in now.totals:
            stride = family.link.stride
            null += float(np.clip(now.totals["null"][2] / now.totals["null"][1], -stride, stride))
        families = tuple(dict.fromkeys([family, old.families[0]]))
        mesh = None if self.design.family.linear else self.mesh
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            point = now.point + share * step
            request = Request(self.design, mesh, point, families, null, now.sites_at(point))
            request = replace(request, effects=now.effects_at(point, share), ridge=old.ridge)
            new = self.read((levelled or self.levelled)(request, now), now)
            if old.point is None:
                break
            alike = new
            if old.ridge is not None and old.effects and new.request.ridge is not old.ridge:
                alike = new.without_fields().under(old.ridge, old.effects.covariances)
            promised = share * step @ now.score - 0.5 * share**2 * curvature
            shortfall = promised - (alike.kernel(-1) - now.kernel())
            allowed = (share - share**2 / 2) * (curvature + penalty) + 1e-10 * abs(now.kernel())
            # The groups' own rise is in the kernel already, as far as a quadratic tells it.
            allowed += 0.5 * share * now.risen
            if shortfall <= allowed:
                break
        return new

    def levelled(self, request: Request, now: Reading) -> Request:
        """Return the request with levels and effects that suit its point.

        A Gram matrix that is not exact only guesses them.
        """
        if not self.exact and (effects := request.effects) is not None and now.lean is not None:
            pull = self._sums(replace(request, mesh=None, scored=False)).pull[0]
            rise = now.lean.inverse.solve(pull - effects.precision @ effects.values)
            return replace(request, effects=effects.moved(effects.values + rise))
        if self.exact or request.sites is None or not request.sites.has_levels:
            return request
        return replace(request, sites=stepped(request.sites, self.by_site(request)))

    @property
    def share(self) -> float:
        """About the share of the rows that the Gram matrix rests on."""
        return MOST_ROWS / self.observations if self._thins else 1.0

    @property
    def _thins(self) -> bool:
        return bool(self.design.factors) and self.observations > MOST_ROWS

    def _thinned(self, request: Request, earlier: Reading | None) -> Request:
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
        if self.sample is not None and self.holds_all:
            self.passes += 1
            return sum_tile(self.sample.compact, request)
        assert self.panel is not None
        self.passes += 1
        stage = f"Pass {self.passes}: {'summing' if request.point is None else 'refining'}"
        sums = run_pass(self.panel, sum_tile, request, merge_sums, self.progress, stage)
        if (count := int(sums.totals.get("count", 0))) != self.observations:
            y = self.design.coding.schema.y
            raise InputError(
                f"{y!r}{self.panel.origin(y)} has {count:,} complete cells now, and had "
                f"{self.observations:,} when it was first read. Give the same data, and do not "
                "change or remove its store during a fit."
            )
        return sums
