"""From a fitted model and a sample to φ for every column."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Matrix
from dstvc.model.design import Design
from dstvc.model.layout import SPACE, Term
from dstvc.model.noise import Calibration
from dstvc.noise.cells import Cells, residuals
from dstvc.noise.chance import Scorer
from dstvc.noise.field import restlessness, whole_noise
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
_WEAKENS = 1.5  # a typical φ, below which the noise beyond a basis does no harm
_LEFT_OUT = 1e9  # a φ at which a term takes nothing
# At Hurst's 0.7, noise has this much more power at a drift's frequency than at its placebos'.
_LONG_MEMORY = 1.5
_ONE_SERIES = 1.0  # the variance of log φ from the three or so slowest waves of one series
_SHARED = 0.9  # of the variance of a covariate that varies in time alone, or nearly so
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
        given_all, retained = information(point, head, groups, np.random.default_rng(seed))
        gained = None
        thinned = len(self.sample) < now.problem.observations
        whole = point
        if thinned:
            now, point = self._on_sample(now, point)
            gained = self._gained(whole, point, head, given_all)
        draws = _DRAWS[len(self.sample) > _SMALL]
        weight, left = residuals(self.cells, now, point, np.random.default_rng(seed), draws)
        scorer = Scorer.of(self.cells, groups, weight * left)

        noise = whole_noise(self.cells, point, weight, left[0])
        drifts = self.cells.persistence(np.sqrt(weight) * noise) > _PERSISTS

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
            if parts.lasts and self.shared[k] > _SHARED:
                # The sites' mean is one series. Its bend may be noise, and so may more of its drift
                # than shorter periods show.
                other = scorer.log_inflation(parts.placebos(random, straight=True), uneven, more)[0]
                log[0, 0] = max(log[0, 0] + np.log(_LONG_MEMORY), other[0, 0])
                doubt[0, 0] = max(doubt[0, 0], _ONE_SERIES)
            if drifts and parts.lasts:
                other, its_doubt = scorer.log_inflation(parts.unshifted(x).placebos(random))
                log, doubt = np.maximum(log, other), np.where(other > log, its_doubt, doubt)
            return log, doubt

        measured = self.measured
        tables = dict(zip(measured, each(measure, measured), strict=True))
        logs, doubts = np.zeros((2, layout.size))
        variables = np.array(list(design.coding.columns.values()), object)
        for k in range(layout.fixed):
            alike = [tables[j] for j in tables if variables[j] == variables[k]]
            log, doubt = tables[k] if k in tables else np.median(alike, axis=0)
            logs[k], doubts[k] = log[0, 0], doubt[0, 0]
            if k and k in design.varying:
                p = design.varying.index(k)
                layout.gamma(logs)[p], layout.gamma(doubts)[p] = map(groups.spread, (log, doubt))
        matters = (layout.gamma(logs) != 0) | (layout.gamma(retained) < _RETAINED)
        covariates = frozenset(np.flatnonzero(matters.any(axis=(1, 2))).tolist())
        inflation, earlier = np.exp(logs), whole.model.problem.layout.shapes
        shapes = {term: earlier[term] for term in earlier if term.covariate in covariates | {0}}
        typical = np.exp(np.mean(logs[self.measured[1:]])) if layout.fixed > 1 else 1.0
        for axis, basis in enumerate(design.bases.time):
            spanned = np.count_nonzero(layout.eigenvalues(Term(0, (axis,)), whole.model.positive))
            if not (spanned and basis.geometry == "flat" and design.family.linear):
                continue
            sizes = np.ones(layout.shape[1])
            if typical > _WEAKENS and spanned < basis.points - 1:
                found = restlessness(self.cells, groups, self.records.moment, weight, left[0])
                sizes = np.maximum(found / whole.variance, 1)[groups.octave]
            for term, rows in (
                (Term(0, (axis,)), slice(1)),
                (Term(0, (SPACE, axis)), slice(1, None)),
            ):
                if self._yields(term):
                    sizes[rows] = _LEFT_OUT
            layout.gamma(inflation)[0, :, design.bases.slots(axis)] = sizes[:, None]
        covariates |= {0} if (layout.gamma(inflation)[0] > 1).any() else set()
        return Calibration(inflation, doubts, retained, covariates, shapes)

    def _yields(self, term: Term) -> bool:
        """Return whether an intercept's term on a linear axis is to take nothing from slopes.

        A covariate that all sites share lies within such terms. Its map is what the interaction
        would take. The main effect also shields other covariates from common trends, so it yields
        only if there are none, or to a covariate that is itself a drift.
        """
        shared = [k for k, share in self.shared.items() if share > _SHARED]
        if term in self.rules.keep or not shared:
            return False
        columns = map(self.cells.column, shared)
        drifts = (Parts.of(x, np.ones(len(x)), self.records).lasts for x in columns)
        return term.is_interaction or len(shared) == len(self.shared) or any(drifts)

    @cached_property
    def shared(self) -> dict[int, float]:
        """The share of each measured covariate's variance that all sites have in common."""
        found = {}
        for k in self.measured[1:]:
            x = self.cells.column(k)
            shared = Parts.of(x, np.ones(len(x)), self.records).shared[self.records.moment]
            found[k] = float(np.var(shared)) / max(float(np.var(x)), 1e-300)
        return found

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
