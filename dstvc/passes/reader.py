"""The passes of one fit, each of which reads the exact score at some coefficients."""

from dataclasses import dataclass, field, replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.bases.mesh import Mesh, has_holes, plan_mesh
from dstvc.data.panel import Panel
from dstvc.errors import InputError
from dstvc.model.design import Design
from dstvc.passes.assemble import gram_of, problem_at, score_of
from dstvc.passes.sums import Request, Sums, merge_sums, sum_tile
from dstvc.passes.survey import Survey
from dstvc.reml.likelihood import Problem
from dstvc.runtime.graph import run_pass
from dstvc.runtime.progress import Progress

_MOST_HALVINGS = 8


@dataclass(frozen=True)
class Reading:
    """What a pass found at a point."""

    request: Request
    sums: Sums
    problem: Problem

    @property
    def point(self) -> Vector:
        given = self.request.point
        return np.zeros_like(self.problem.score) if given is None else given

    @property
    def score(self) -> Vector:
        return score_of(self.request.design, self.sums)

    def kernel(self, which: int = 0) -> float:
        """Return the part of the log-likelihood that changes, at one of the dispersions."""
        totals = self.sums.totals
        return float(totals["kernel"][which] if self.problem.known else -0.5 * totals["squares"])

    def promised(self, step: Vector) -> float:
        """Return the gain in the kernel that the quadratic promises for a step."""
        return float(step @ (self.score - 0.5 * self.problem.gram.times(step)))


@dataclass
class Reader:
    """Runs the passes of one fit. Once `start` has laid a `mesh`, `advance` sums on it anew."""

    panel: Panel
    design: Design
    observations: int
    progress: Progress
    mesh: Mesh | None = field(default=None, init=False)
    passes: int = field(default=0, init=False)

    @property
    def exact(self) -> bool:
        return self.mesh is not None and self.mesh.exact

    def start(self, survey: Survey, dispersion: float = 1.0) -> Reading:
        """Lay the mesh and read the first sums; again, on a finer one, if they show holes."""
        design, varying = self.design, len(self.design.varying)
        pairs = varying * (varying + 1) // 2
        for fine in False, True:
            with self.progress.stage("Laying the mesh"):
                mesh = plan_mesh(
                    design.bases, survey.sites, survey.times, survey.count, pairs, fine=fine
                )
            self.mesh = mesh
            reading = self.read(Request(design, mesh, dispersions=(dispersion,)), None)
            if mesh.exact or not has_holes(
                reading.problem.gram.margins[0].weights[0], survey.count
            ):
                break
        return reading

    def read(self, request: Request, earlier: Problem | None) -> Reading:
        self.passes += 1
        stage = (
            f"Pass {self.passes}: summing"
            if request.point is None
            else f"Pass {self.passes}: refining"
        )
        sums = run_pass(self.panel, sum_tile, request, merge_sums, self.progress, stage)
        if (count := int(sums.totals.get("count", 0))) != self.observations:
            y = self.design.coding.schema.y
            raise InputError(
                f"{y!r}{self.panel.origin(y)} has {count:,} complete cells now, and had "
                f"{self.observations:,} when it was first read. Give the same data, and do not "
                "change or remove its store during a fit."
            )
        if request.mesh is not None and sums.weights is not None:
            gram = gram_of(self.design, request.mesh, sums.weights, count)
        else:
            assert earlier is not None
            gram = earlier.gram
        problem = problem_at(self.design, gram, sums, request.point)
        return Reading(request, replace(sums, weights=None), problem)

    def advance(self, now: Reading, target: Vector, penalty: float, dispersion: float) -> Reading:
        """Read at the target, halving the step while it raises the penalised deviance.

        `penalty` is step' V⁻¹ step. The penalised quadratic gains (f − f²/2) step' H step at a
        share f of the step, so the deviance rises if the kernel falls that far short of it.
        """
        step, old = target - now.point, now.request
        curvature = step @ now.problem.gram.times(step)
        null = old.null
        if "null" in now.sums.totals:
            null += float(np.clip(now.sums.totals["null"][2] / now.sums.totals["null"][1], -2, 2))
        dispersions = tuple(dict.fromkeys([dispersion, old.dispersions[0]]))
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            request = Request(self.design, self.mesh, now.point + share * step, dispersions, null)
            new = self.read(request, now.problem)
            if old.point is None:
                break
            promised = share * step @ now.score - 0.5 * share**2 * curvature
            shortfall = promised - (new.kernel(-1) - now.kernel())
            if shortfall <= (share - share**2 / 2) * (curvature + penalty) + 1e-10 * abs(
                now.kernel()
            ):
                break
        return new
