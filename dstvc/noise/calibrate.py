"""From a fitted model and a sample to φ for every column."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.model.design import Design
from dstvc.model.layout import Term
from dstvc.model.noise import Calibration
from dstvc.model.rules import Rules
from dstvc.noise.cells import Cells
from dstvc.noise.chance import Scorer, is_even
from dstvc.noise.covariates import Kind, kinds
from dstvc.noise.field import field_inflation, whole_noise, without_echoes, yielding_terms
from dstvc.noise.information import Information
from dstvc.noise.placebos import Parts
from dstvc.noise.pools import Pools
from dstvc.noise.records import Records
from dstvc.noise.residuals import residuals
from dstvc.noise.thinned import Thinned, gained, on_sample
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.sample import Sample
from dstvc.plan import plan
from dstvc.reml.solution import Solution
from dstvc.runtime.threads import each
from dstvc.select.head import Head
from dstvc.thresholds import LONG_MEMORY, ONE_SERIES, PERSISTS, PHI_HARMLESS, RETAINED

_KEPT_BYTES = 2**28  # of placebos, which serve every round with the same weights

Score = Callable[..., tuple[Matrix, Matrix]]  # from placebos to log φ and its variance


@dataclass(frozen=True)
class Calibrator:
    """Calibrates the models of one fit on its sample."""

    sample: Sample
    cells: Cells
    records: Records
    kinds: dict[int, Kind]
    rules: Rules
    _kept: dict[int, tuple[Parts, Matrix, np.random.Generator]] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design, sample: Sample, rules: Rules) -> "Calibrator":
        cells = Cells.of(design, sample.tile)
        records = Records.of(cells)
        found = kinds(cells, records)
        return cls(sample, cells, records, found, without_echoes(design, found, rules))

    def calibrate(
        self, now: Quadratic, solution: Solution, *, complete: bool, first: bool = False
    ) -> Calibration:
        """Return φ for a model that was solved on this quadratic.

        Until the model is `complete`, a missing slope would pass for noise that grows with x. So
        that is left out, and φ may be off by any amount. The `first` model has its intercept at
        full strength.
        """
        layout = self.cells.design.layout
        if complete and self._is_plain(now, solution):
            return _with_shapes(Calibration.neutral(layout.size), solution)
        information = cache(
            lambda: Information.of(solution, self._head(solution), self._pools, self._seed)
        )
        inflation, doubt = self._phi(now, solution, information, complete)
        doubt = doubt if complete else np.full(layout.size, np.inf)
        # A weaker intercept will leave the slopes more of their information, and at most all.
        weaker = first and (layout.gamma(inflation)[0] != 1).any()
        retained = np.ones(layout.size) if weaker else information().retained()
        matters = (layout.gamma(inflation) != 1) | (layout.gamma(retained) < RETAINED)
        covariates = frozenset(np.flatnonzero(matters.any(axis=(1, 2))).tolist())
        found = Calibration(inflation, doubt, retained, covariates, {}, solution.variance)
        return _with_shapes(found, solution)

    @cached_property
    def yielding(self) -> frozenset[Term]:
        return yielding_terms(self.cells.design, self.kinds, self.rules)

    def of_the_field(self, now: Quadratic, solution: Solution) -> Calibration:
        """Return φ for the intercept's terms alone, which takes no placebos."""
        layout, working = solution.layout, self.cells.working(now.request_at(solution.mean))
        found = replace(Calibration.neutral(layout.size), covariates=frozenset({0}))
        layout.gamma(found.inflation)[0] = field_inflation(
            self.cells, self.records, self.yielding, solution, *working
        )
        return found

    def _head(self, solution: Solution) -> Head:
        """Return the head that selection will have, once all but white covariates have a φ."""
        problem, varying = solution.problem, self.cells.design.varying
        assert problem.calibration is not None
        coming = {p for p, k in enumerate(varying) if k in self.kinds and not self.kinds[k].white}
        ahead = replace(problem.calibration, covariates=problem.calibration.covariates | coming)
        problem = replace(problem, calibration=ahead)
        head = Head.of(problem, self.rules.candidates, solution.prior.positive, frozenset())
        return replace(head, single=solution.equations.single and problem.gram.listed)

    @cached_property
    def _pools(self) -> Pools:
        return Pools(self.cells.design.bases)

    @property
    def _seed(self) -> list[int]:
        return [self.rules.seed, 2]

    def _phi(
        self,
        now: Quadratic,
        solution: Solution,
        information: Callable[[], Information],
        complete: bool,
    ) -> tuple[Vector, Vector]:
        """Return each column's φ, and the variance of its logarithm."""
        cells, design, sample, pools = self.cells, self.cells.design, self.sample, self._pools
        part, factors = solution, None
        if len(sample) < now.problem.observations:
            now, part = on_sample(design, sample, now, solution)
            if sample.sites * sample.rows < 1:
                head, table = information().head, information().table
                factors = gained(design, sample, self._seed, solution, part, head, table)
        draws = plan().noise_draws[not complete or len(sample) > plan().small_sample]
        weight, left = residuals(cells, now, part, np.random.default_rng(self._seed), draws)
        scorer = Scorer.of(cells, pools, weight * left, like_maps=self.records.long)
        noise = np.sqrt(weight) * whole_noise(cells, part, weight, left[0])
        persists = cells.persistence(noise) > PERSISTS
        thinned = None if factors is None else Thinned.of(scorer, weight)

        def measure(k: int) -> tuple[Matrix, Matrix]:
            score: Score = scorer.log_inflation
            if thinned is not None and factors is not None:
                score = partial(thinned.log_inflation, gained=factors[k][:, pools.band_axis])
            return self._measure(k, scorer, weight, score, complete=complete, persists=persists)

        tables = dict(zip(self.kinds, each(measure, self.kinds), strict=True))
        logs, doubts = self._by_column({0: scorer.of_the_mean(self.records.block)} | tables, pools)
        inflation = np.exp(logs)
        typical = float(np.exp(np.mean(logs[list(self.kinds)]))) if self.kinds else 1.0
        design.layout.gamma(inflation)[0] = field_inflation(
            cells,
            self.records,
            self.yielding,
            solution,
            weight,
            left[0],
            harmless=typical <= PHI_HARMLESS,
        )
        return inflation, doubts

    def _is_plain(self, now: Quadratic, solution: Solution) -> bool:
        """Return whether white covariates meet even noise, so that no placebo could raise a φ."""
        taken = solution.edf.sum() / now.problem.observations
        if taken > 1 - RETAINED**0.5 or not all(kind.white for kind in self.kinds.values()):
            return False
        weight, residual = self.cells.working(now.request_at(solution.mean))
        scores = np.sqrt(weight / (solution.variance * (1 - taken))) * residual
        return is_even(
            self.cells, self._pools, self.records.block, list(self.kinds), weight, scores
        )

    def _measure(
        self,
        k: int,
        scorer: Scorer,
        weight: Vector,
        score: Score,
        *,
        complete: bool,
        persists: bool,
    ) -> tuple[Matrix, Matrix]:
        """Return a covariate's log φ by octave × band, and its variance."""
        kind, pools = self.kinds[k], scorer.pools
        if kind.white and not complete:
            none = np.zeros((pools.octave[-1] + 1, pools.band[-1] + 1))
            return none, none
        parts, placebos, random = self._placebos(k, weight)
        uneven = scorer.unevenness(parts.x, placebos) if complete else 0.0
        log, doubt = score(placebos, uneven, white=kind.white)
        if parts.lasts and kind.shared:
            # The sites' mean is one series. Its bend may be noise, and so may more of its drift
            # than shorter periods show.
            other = score(parts.placebos(random, straight=True), uneven)[0]
            log[0, 0] = max(log[0, 0] + np.log(LONG_MEMORY), other[0, 0])
            doubt[0, 0] = max(doubt[0, 0], ONE_SERIES)
        if parts.lasts and persists:
            other, its_doubt = scorer.log_inflation(parts.unshifted(random))
            most = scorer.beside_a_map(parts.moving, weight, self.records.patterns)
            other[1:, 0] = np.minimum(other[1:, 0], most)
            log, doubt = np.maximum(log, other), np.where(other > log, its_doubt, doubt)
        return log, doubt

    def _placebos(self, k: int, weight: Vector) -> tuple[Parts, Matrix, np.random.Generator]:
        """Return a covariate's parts and placebos, and the generator for any further ones."""
        kept = self._kept.pop(k, None)
        if kept is None or not np.array_equal(kept[0].weight, weight):
            parts = Parts.of(self.cells.column(k), weight, self.records)
            random = np.random.default_rng([*self._seed, k])
            kept = parts, parts.placebos(random), random
        if kept[1].nbytes * len(self.kinds) <= _KEPT_BYTES:
            self._kept[k] = kept
        return kept[0], kept[1], deepcopy(kept[2])

    def _by_column(self, tables: dict[int, tuple[Matrix, Matrix]], pools: Pools) -> Matrix:
        """Return the tables' two values for each column. Some of a category's stand for all."""
        design, layout = self.cells.design, self.cells.design.layout
        found = np.zeros((2, layout.size))
        variables = design.variables
        for k in range(layout.fixed):
            alike = [tables[j] for j in tables if variables[j] == variables[k]]
            for values, table in zip(found, tables.get(k) or np.median(alike, axis=0), strict=True):
                values[k] = table[0, 0]
                if k and k in design.varying:
                    layout.gamma(values)[design.varying.index(k)] = pools.spread(table)
        return found


def _with_shapes(calibration: Calibration, solution: Solution) -> Calibration:
    """Return it with the solution's shapes, but for those of slopes that need no calibrating."""
    kept = calibration.covariates | {0}
    shapes = {term: one for term, one in solution.layout.shapes.items() if term.covariate in kept}
    return replace(calibration, shapes=shapes)
