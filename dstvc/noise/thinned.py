"""A sample that is only a part of its panel: the model on it, and how much more the whole tells."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Array
from dstvc.model.design import Design
from dstvc.noise.groups import Groups
from dstvc.noise.information import filled, information
from dstvc.passes.reader import Reader, Reading
from dstvc.passes.sample import Sample
from dstvc.reml.whole import Solved, Whole
from dstvc.runtime.progress import Progress
from dstvc.select.head import Head
from dstvc.select.search import SEARCH_COLUMNS


def on_sample(
    design: Design, sample: Sample, now: Reading, point: Solved
) -> tuple[Reading, Solved]:
    """Return the same model, fitted to the sample alone."""
    clouds = sample.clouds(design.coding.schema.weights)
    reader = Reader(None, design, len(sample), Progress(False), clouds, sample=sample)
    now = reader.start(now.request_at(point.mean))
    # The sample may lack a category, or a covariate's every change. The whole fit holds those.
    problem, fixed = now.problem, np.arange(design.layout.fixed)
    share = 1e-6 * len(sample) / point.model.problem.observations
    anchor = share * point.model.problem.gram.fixed.diagonal()
    problem.gram.border[fixed, fixed] += anchor
    problem.score[fixed] += anchor * point.mean[fixed]
    total = problem.total + anchor @ point.mean[fixed] ** 2
    problem = replace(problem, total=total, calibration=point.model.problem.calibration)
    return now, Whole.of(problem, point.prior, SEARCH_COLUMNS).at(point.prior, point.mean)


def gained(
    design: Design,
    sample: Sample,
    seed: list[int],
    whole: Solved,
    part: Solved,
    head: Head,
    given_all: Array,
) -> Array:
    """Return how many times more all sites tell than the sample's, over the same times."""
    groups = Groups(design.bases)
    random = np.random.default_rng(seed)
    head = Head(part.model.problem, head.positions)
    ratios = given_all / information(part, head, groups, random)[0]
    fixed = design.layout.fixed
    factors = np.empty((fixed, *ratios.shape[1:]))
    factors[:] = (part.root.variance[:fixed] / whole.root.variance[:fixed])[:, None, None]
    ratios[:, 0, 0] = factors[list(design.varying), 0, 0]
    factors[list(design.varying)] = filled(ratios)
    density = sample.sites * sample.rows
    times = len(sample) / (density * whole.model.problem.observations)
    return np.asarray(np.clip(factors * min(times, 1), 1, 1 / density))
