"""From a fitted model and a sample to φ for every column."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.model.design import Design
from dstvc.model.layout import SPACE, Term
from dstvc.model.noise import Calibration
from dstvc.noise.cells import Cells, residuals
from dstvc.noise.chance import Scorer
from dstvc.noise.groups import Groups
from dstvc.noise.information import filled, information
from dstvc.noise.placebos import Parts, Records, is_white
from dstvc.passes.reader import Reader, Reading
from dstvc.passes.sample import Sample
from dstvc.reml.whole import Solved, Whole
from dstvc.runtime.progress import Progress
from dstvc.runtime.threads import each
from dstvc.select.head import Head
from dstvc.select.search import SEARCH_COLUMNS
from dstvc.select.selection import Rules

_DRAWS = 8, 4  # from the working model, for a small sample and for a large one
_SMALL = 2**17
_LEVELS = 8  # of a category, that stand for all of its levels
_PERSISTS = 0.5  # a correlation at which slow noise has nine times the power of fast
_WEAKENS = 1.5
_RETAINED = 0.5  # a tail that leaves this much of a column's information is no rival to it


@dataclass(frozen=True)
class Calibrator:
    """Calibrates the models of one fit on its sample."""

    sample: Sample
    cells: Cells
    records: Records
    rules: Rules

    @classmethod
    def of(cls, design: Design, sample: Sample, rules: Rules) -> "Calibrator":
        cells = Cells.of(design, sample.tile)
        return cls(sample, cells, Records.of(cells), rules)

    def calibrate(self, now: Reading, point: Solved, *, complete: bool) -> Calibration:
        """Return φ for a model that was solved on this reading.

        Until the model is `complete`, a missing slope would pass for noise that grows with x.
        """
        design, layout = self.cells.design, self.cells.design.layout
        groups, seed = Groups(design.bases), [self.rules.seed, 2]
        head = Head.of(
            point.model.problem, self.rules.candidates, point.model.positive, frozenset()
        )
        given_all, given_head = information(point, head, groups, np.random.default_rng(seed))
        gained = None
        thinned = len(self.sample) < now.problem.observations
        whole = point
        if thinned:
            now, point = self._on_sample(now, point)
            gained = self._gained(whole, point, head, given_all)
        draws = _DRAWS[len(self.sample) > _SMALL]
        weight, left = residuals(self.cells, now, point, np.random.default_rng(seed), draws)
        scorer = Scorer.of(self.cells, groups, weight * left)

        drifts = self.persistence(point, weight, left[0]) > _PERSISTS

        def measure(k: int) -> tuple[Matrix, Matrix]:
            if not k:
                return scorer.of_the_mean(self.records.block)
            x, random = self.cells.column(k), np.random.default_rng([*seed, k])
            if k in self.white and not complete:
                none = np.zeros((groups.octave[-1] + 1, groups.band[-1] + 1))
                return none, none
            parts, x = Parts.of(x, weight, self.records), x - np.average(x, weights=weight)
            placebos = parts.placebos(random)
            uneven = scorer.unevenness(x, placebos) if complete else 0.0
            more = None if gained is None else gained[k][:, groups.band_axis]
            log, doubt = scorer.log_inflation(placebos, uneven, more, white=k in self.white)
            if drifts and parts.lasts:
                other, its_doubt = scorer.log_inflation(parts.unshifted(x).placebos(random))
                log, doubt = np.maximum(log, other), np.where(other > log, its_doubt, doubt)
            return log, doubt

        measured = self.measured
        tables = dict(zip(measured, each(measure, measured), strict=True))
        logs, doubts, retained = np.zeros((3, layout.size))
        variables = np.array(list(design.coding.columns.values()), object)
        for k in range(layout.fixed):
            alike = [tables[j] for j in tables if variables[j] == variables[k]]
            log, doubt = tables[k] if k in tables else np.median(alike, axis=0)
            logs[k], doubts[k] = log[0, 0], doubt[0, 0]
            if k and k in design.varying:
                p = design.varying.index(k)
                layout.gamma(logs)[p], layout.gamma(doubts)[p] = map(groups.spread, (log, doubt))
        retained[:] = 1
        shares = filled(given_all / given_head)
        layout.gamma(retained)[:] = shares[:, groups.octave[:, None], groups.axis]
        matters = layout.gamma(logs).any(axis=(1, 2)) | (shares.min(axis=(1, 2)) < _RETAINED)
        covariates = frozenset(np.flatnonzero(matters).tolist())
        inflation, earlier = np.exp(logs), whole.model.problem.layout.shapes
        shapes = {term: earlier[term] for term in earlier if term.covariate in covariates | {0}}
        # The intercept's time terms take noise from the slopes only within their bases. Unless they
        # too take φ times σ² for noise, the slopes come to rest on what lies beyond those.
        typical = np.exp(np.mean(logs[self.measured[1:]])) if layout.fixed > 1 else 1.0
        for axis, basis in enumerate(design.bases.time):
            spanned = np.count_nonzero(layout.eigenvalues(Term(0, (axis,)), whole.model.positive))
            linear = basis.geometry == "flat" and design.family.linear
            if typical > _WEAKENS and linear and spanned < basis.points - 1:
                beyond = np.maximum(scorer.restlessness(self.records.moment), 1)
                layout.gamma(inflation)[0, :, design.bases.slots(axis)] = beyond[
                    groups.octave, None
                ]
                covariates |= {0}
        return Calibration(inflation, doubts, retained, covariates, shapes)

    def persistence(self, point: Solved, weight: Vector, residual: Vector) -> float:
        """Return the noise's serial correlation, before the intercept's interactions take any."""
        cells, layout = self.cells, self.cells.design.layout
        taken = np.zeros(layout.size)
        for axis, basis in enumerate(layout.bases.time):
            columns = layout.columns(Term(0, (SPACE, axis)))
            taken[columns] = point.mean[columns] * (basis.geometry == "flat")
        noise = residual + cells.fitted(taken)
        noise -= (cells.by_site(weight * noise) / cells.by_site(weight))[cells.site]
        return cells.persistence(np.sqrt(weight) * noise)

    @cached_property
    def white(self) -> list[int]:
        """Those of the measured covariates whose values are independent of each other."""
        return [k for k in self.measured[1:] if is_white(self.cells.column(k), self.records)]

    @property
    def measured(self) -> list[int]:
        """The columns of X that get placebos of their own."""
        design = self.cells.design
        variables = np.array(list(design.coding.columns.values()), object)
        chosen: list[Index] = [np.array(design.varying)]
        for name in dict.fromkeys(variables):
            columns = np.flatnonzero(variables == name)
            chosen.append(columns[:: -(-len(columns) // _LEVELS)])
        return [int(k) for k in np.unique(np.concatenate(chosen))]

    def _on_sample(self, now: Reading, point: Solved) -> tuple[Reading, Solved]:
        """Return the same model, fitted to the sample alone."""
        design, sample = self.cells.design, self.sample
        clouds = sample.clouds(design.coding.schema.weights)
        reader = Reader(None, design, len(sample), Progress(False), clouds, sample=sample)
        request = replace(now.request, point=point.mean, sites=now.sites_at(point.mean), quota=None)
        now = reader.start(request)
        # The sample may lack a category, or a covariate's every change. The whole fit holds those.
        problem, fixed = now.problem, np.arange(design.layout.fixed)
        share = 1e-6 * len(sample) / point.model.problem.observations
        anchor = share * point.model.problem.gram.fixed.diagonal()
        problem.gram.border[fixed, fixed] += anchor
        problem.score[fixed] += anchor * point.mean[fixed]
        total = problem.total + anchor @ point.mean[fixed] ** 2
        problem = replace(problem, total=total, calibration=point.model.problem.calibration)
        return now, Whole.of(problem, point.prior, SEARCH_COLUMNS).at(point.prior, point.mean)

    def _gained(self, whole: Solved, part: Solved, head: Head, given_all: Array) -> Array:
        """Return how many times more all sites tell than the sample's, over the same times."""
        design, groups = self.cells.design, Groups(self.cells.design.bases)
        random = np.random.default_rng([self.rules.seed, 2])
        head = Head(part.model.problem, head.positions)
        ratios = given_all / information(part, head, groups, random)[0]
        fixed = design.layout.fixed
        gained = np.empty((fixed, *ratios.shape[1:]))
        gained[:] = (part.root.variance[:fixed] / whole.root.variance[:fixed])[:, None, None]
        ratios[:, 0, 0] = gained[list(design.varying), 0, 0]
        gained[list(design.varying)] = filled(ratios)
        density = self.sample.sites * self.sample.rows
        times = len(self.sample) / (density * whole.model.problem.observations)
        return np.asarray(np.clip(gained * min(times, 1), 1, 1 / density))
