"""A sample that is only a part of its panel: the model on it, and how much more the whole tells."""

from dataclasses import dataclass, replace

import numpy as np

from dstvc.arrays import Array, Matrix, Vector, as_single
from dstvc.linalg.dense import factor, forward
from dstvc.model.design import Design
from dstvc.noise.chance import Scorer, log_ratio, smoothed
from dstvc.noise.information import Information, filled
from dstvc.noise.pools import Pools
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.passes.sample import Sample
from dstvc.reml.solution import Solution
from dstvc.reml.solver import solve
from dstvc.runtime.progress import Progress
from dstvc.select.head import Head
from dstvc.thresholds import PHI_HIGH


def on_sample(
    design: Design, sample: Sample, now: Quadratic, solution: Solution
) -> tuple[Quadratic, Solution]:
    """Return the same model, fitted to the sample alone."""
    clouds = sample.clouds(design.coding.schema.weights)
    reader = Reader(None, design, len(sample), Progress(False), clouds, sample=sample)
    now = reader.start(now.request_at(solution.mean))
    # The sample may lack a category, or a covariate's every change. The whole fit holds those.
    problem, fixed = now.problem, np.arange(design.layout.fixed)
    share = 1e-6 * len(sample) / solution.problem.observations
    anchor = share * solution.problem.gram.fixed.diagonal()
    problem.gram.border[fixed, fixed] += anchor
    problem.score[fixed] += anchor * solution.mean[fixed]
    total = problem.total + anchor @ solution.mean[fixed] ** 2
    problem = replace(problem, total=total, calibration=solution.problem.calibration)
    return now, solve(problem, solution.prior, solution.mean)


def gained(
    design: Design,
    sample: Sample,
    seed: list[int],
    whole: Solution,
    part: Solution,
    head: Head,
    given_all: Array,
) -> Array:
    """Return how many times more all sites tell than the sample's, over the same times."""
    pools = Pools(design.bases)
    head = Head(part.problem, head.positions)
    ratios = given_all / Information.of(part, head, pools, seed).table
    fixed = design.layout.fixed
    factors = np.empty((fixed, *ratios.shape[1:]))
    factors[:] = (part.root.variance[:fixed] / whole.root.variance[:fixed])[:, None, None]
    ratios[:, 0, 0] = factors[list(design.varying), 0, 0]
    factors[list(design.varying)] = filled(ratios)
    density = sample.sites * sample.rows
    times = len(sample) / (density * whole.problem.observations)
    return np.asarray(np.clip(factors * min(times, 1), 1, 1 / density))


@dataclass(frozen=True)
class Thinned:
    """Measures φ for all sites on some of them, whose weights add up to `weight` at each.

    A score is a pattern that neighbours share, which grows with their density, and a part that each
    site has to itself, which does not. On few sites a fine vector would also catch the broad
    patterns. So `vectors` are the broadest ones, each made orthogonal there to those before it.
    """

    scorer: Scorer
    weight: Vector
    vectors: Matrix

    @classmethod
    def of(cls, scorer: Scorer, weight: Vector) -> "Thinned":
        cells = scorer.cells
        weight = cells.by_site(weight) / weight.max()
        whole_octaves = 2 ** int(np.log2(0.7 * len(weight) + 2)) - 1
        basis = np.sqrt(weight)[:, None] * cells.frame.sites[:, :whole_octaves]
        lower = factor(basis.T @ basis / weight.sum(), np.ones(basis.shape[1]), 1e-6)
        return cls(scorer, weight, as_single(forward(lower)(basis.T) / np.sqrt(weight.sum())))

    def log_inflation(
        self, placebos: Matrix, uneven: float = 0.0, *, gained: Matrix, white: bool = False
    ) -> tuple[Matrix, Matrix]:
        """Return what `Scorer` does, where all sites have `gained` times the information."""
        scorer, pools, rows = self.scorer, self.scorer.pools, np.arange(len(self.vectors))
        scores, total = np.zeros((2, 1))
        for sites, values in scorer.by_site(placebos):
            values /= as_single(np.sqrt(self.weight[sites, None]))
            scores = scores + self.vectors[:, sites] @ values
            total = total + np.square(values, dtype=float).sum(axis=0)
        left = np.maximum(len(self.weight) - 1 - rows, 1)[:, None]
        own = np.maximum(total - np.cumsum(scores**2, axis=0), 1e-6 * total) / left
        ones = np.ones((len(rows), len(pools.slots)))
        sizes = pools.pooled(ones, rows)
        pooled = pools.pooled(scorer.summed(scores**2), rows), sizes
        if not white:
            vectors = self.vectors / as_single(np.sqrt(self.weight))
            pooled = scorer.with_lone_slots(placebos, vectors, *pooled)
        log, variance = log_ratio(*pooled)
        alone = pools.pooled(ones * left, rows) / sizes * sizes[:1]
        within, doubt = log_ratio(pools.pooled(scorer.summed(own), rows), alone)
        between, variance = smoothed(log - within, variance)
        within, doubt = smoothed(within + uneven, doubt, doubted=white)
        # An error in the shared part grows as that part does, so it is taken at its high end.
        shared = np.maximum(np.expm1(between + PHI_HIGH * np.sqrt(variance)), 0)
        shared *= sizes[:1] * len(self.weight) / alone
        # Octaves that the sample cannot resolve share no more than the last that it can.
        last = np.minimum(np.arange(len(gained)), len(log) - 1)
        inflation = np.exp(np.maximum(between, 0))[last] + shared[last] * (gained - 1)
        return within[last] + np.log(inflation), np.maximum(variance, doubt)[last]
