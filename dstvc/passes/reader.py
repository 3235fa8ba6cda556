"""The passes of one fit, each of which reads the exact score at some coefficients."""

from dataclasses import dataclass, field, replace
from functools import partial

from dstvc.arrays import Vector
from dstvc.bases.laying import Edges, plan_mesh
from dstvc.bases.mesh import Mesh
from dstvc.bases.points import Cloud
from dstvc.data.panel import Panel
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.graphs.graph import run_pass
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.model.noise import Sites
from dstvc.passes.assemble import Held, gram_of
from dstvc.passes.edges import FirstSums
from dstvc.passes.eliminate import quadratic_like, quadratic_on
from dstvc.passes.groups import Thinning
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.request import Request
from dstvc.passes.sample import Quota, Sample
from dstvc.passes.sites import SiteSums, stepped
from dstvc.passes.sums import merge_samples, merge_sums, sample_tile, sum_tile
from dstvc.passes.tally import Sums
from dstvc.plan import plan
from dstvc.runtime.progress import Progress
from dstvc.runtime.threads import each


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
    nodes: Held | None = field(default=None, init=False)  # those of the mesh that have data
    passes: int = field(default=0, init=False)
    tiles: list[Tile] | None = field(default=None, init=False)
    _edges: Edges | None = field(default=None, init=False)
    _coupled: bool = field(default=True, init=False)
    _summed: Sums | None = field(default=None, init=False)  # by the last pass, if it had a probe

    @property
    def holds_all(self) -> bool:
        return self.sample is not None and len(self.sample) == self.observations

    @property
    def has_holes(self) -> bool:
        """Whether a coarse mesh has holes, so that only a pass can tell how the levels move.

        A field may be huge within a hole, with parts that cancel where there are data. The mesh
        misses a share of each part in a site's mean, and those errors do not cancel.
        """
        return self._edges is not None and not self.exact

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

    def take_sample(self, quota: Quota) -> Sample:
        """Run a pass for the sample alone."""
        assert self.panel is not None
        self.passes += 1
        stage, given = f"Pass {self.passes}: collecting", (self.design.coding, quota)
        parts = run_pass(self.panel, sample_tile, given, merge_samples, self.progress, stage)
        self.sample = Sample.merged(parts)
        return self.sample

    def start(self, request: Request) -> Quadratic:
        """Read with a new Gram matrix. If a first one shows holes, read again on a finer mesh."""
        if request.effects is None and self.design.factors:
            request = replace(request, effects=Effects.at_zero(self.design.factors))
        first, mesh = self.nodes is None and self.tiles is None, self.laid()
        self._coupled = request.coupled
        self.exact = mesh.exact and self._coupled and not self._thins
        quadratic = self.read(replace(request, mesh=mesh), None)
        if first and not mesh.exact and self.refine(quadratic, self):
            sites = quadratic.sites_at(quadratic.coefficients)
            return self.start(replace(request, quota=None, sites=sites))
        return quadratic

    def refine(self, first: Quadratic, source: "Reader") -> bool:
        """Drop the mesh for a finer one if the first sums of a reader on it call for that.

        Those of a preview tell of the covariates, but not of missing cells.
        """
        assert self.clouds is not None
        assert source.nodes is not None
        count = int(source.share * source.observations)
        sums = FirstSums(first.bare.problem.gram, count, self.laid(), source.nodes, self.clouds)
        found = sums.of_covariates() if self._edges is None else None
        if source is self and (holes := sums.of_holes()):
            found = holes.joined(found)
        if found is not None:
            self.mesh, self._edges = None, found.joined(self._edges)
        return found is not None

    def read(self, request: Request, earlier: Quadratic | None) -> Quadratic:
        """Run a pass. Without a mesh in the request, the Gram matrix is the earlier one."""
        sums = self._sums(self._thinned(request, earlier))
        if sums.samples:
            self.sample, sums = Sample.merged(sums.samples), replace(sums, samples=[])
        self._summed = None if request.probe is None else sums
        return self._assembled(request, sums, earlier)

    def reassembled(self, now: Quadratic, sites: Sites) -> Quadratic:
        """Return the last quadratic, which had a probe, for levels of another variance, or none."""
        assert self._summed is not None
        return self._assembled(replace(now.request, sites=sites), self._summed, None)

    def _assembled(self, request: Request, sums: Sums, earlier: Quadratic | None) -> Quadratic:
        if request.mesh is None or sums.weights is None:
            assert earlier is not None
            return quadratic_like(earlier, request, sums, self.observations)
        gram, self.nodes = gram_of(self.design, request.mesh, sums.weights, self.observations)
        return quadratic_on(gram, self.nodes, request, sums, self.observations)

    def by_site(self, request: Request) -> SiteSums:
        """Run a pass for the sums of the request's sites alone."""
        sums = self._sums(replace(request, mesh=None, quota=None, probe=None, scored=False)).sites
        assert sums is not None
        assert request.sites is not None
        return sums.over(len(request.sites.level))

    def levelled(self, request: Request, now: Quadratic) -> Request:
        """Return the request with levels and effects that suit its coefficients.

        A Gram matrix that is not exact only guesses them.
        """
        effects = request.effects
        if not self.exact and self._coupled and effects is not None and now.lean is not None:
            pull = self._sums(replace(request, mesh=None, scored=False)).pull[0]
            rise = now.lean.inverse.solve(pull - effects.precision @ effects.values)
            return replace(request, effects=effects.moved(effects.values + rise))
        sites, foreseen = request.sites, self.design.family.linear and not self.has_holes
        if self.exact or foreseen or sites is None or not sites.has_levels:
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
        if self.tiles is not None:
            return merge_sums(each(partial(sum_tile, request=request), self.tiles))
        request = replace(request, compiled=self.observations >= plan().compiled_cells)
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
