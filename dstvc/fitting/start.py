"""Where a large Gaussian fit starts: at a rough fit to the survey's preview.

A step from there is so short that the mesh misses little of it, and one pass is usually enough.
"""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.data.tile import Tile
from dstvc.fitting.convergence import COARSE_ERROR
from dstvc.fitting.penalties import Tuner
from dstvc.fitting.sites import differ, repeated_sites
from dstvc.model.groups import Effects
from dstvc.model.noise import Sites
from dstvc.model.rules import Rules
from dstvc.noise.sites import learned_sites
from dstvc.passes.penalties import are_diffuse
from dstvc.passes.preview import grids
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.passes.request import Request
from dstvc.passes.sample import Sample
from dstvc.plan import plan
from dstvc.runtime.progress import Progress
from dstvc.select.pilot import pilot

_MOST_STEPS = 8
_SHORT = 0.25  # a step's sum of squares, over the residuals', at which the mesh's share is slight
_OVERSHOT = 2.0  # times the mesh's curvature along a step, from which plain steps would diverge
_SLIGHT_LEVELS = COARSE_ERROR / 3  # in σ: they add a twentieth to the error that may be left
_ANCHOR = 1e-6  # of a column's usual information: a preview may lack a category


class Start:
    """Reads the `preview` in the way that `reader` is to read the panel, and on its mesh.

    If there are `more` cells, as grids, it reads those instead.
    """

    def __init__(self, reader: Reader, preview: Sample, more: list[Tile]) -> None:
        self.reader, self._preview = reader, preview
        schema = reader.design.coding.schema
        rows = sum(int(np.count_nonzero(t.complete(schema))) for t in more) or len(preview)
        clouds = preview.clouds(schema.weights)
        self._small = Reader(None, reader.design, rows, Progress(False), clouds)
        self._small.tiles, self._small.mesh = more or grids(preview), reader.laid()

    def request(self, rules: Rules, *, calibrates: bool) -> Request:
        """Return that of the first pass, with the sites' levels and variances if it shows any."""
        design = self.reader.design
        # Labels that lie at other sites than the preview's would start nowhere near their end.
        if design.factors and self._preview.sites < 1:
            return Request(design, None)
        # Few scattered rows are read again far sooner than they are fitted.
        if self.reader.laid().listed or not (now := self._read_at_zero()).varies:
            return Request(design, None)
        sites = repeated_sites(self.reader, rules) if calibrates else None
        tuner = Tuner(design)
        if design.factors and self.reader.observations > plan().gram_rows:
            now = self._uncoupled(now, tuner.held(now, rules, exact=False).request.effects)
        now = tuner.start(now, rules, exact=False)
        for _ in range(_MOST_STEPS):
            step = _rough_fit(now, rules) - now.coefficients
            length = step @ now.problem.gram.times(step)
            # After the last step, only curves and groups have any use for the score.
            last = length < _SHORT * (now.totals["squares"] - length) and not tuner.terms
            after = self._read_after(now, step, sites, scored=not last)
            true = after.totals["squares"] - now.totals["squares"] + 2 * step @ now.score
            if true > _OVERSHOT * length and not tuner.terms:
                step, length, last = step * length / true, length**2 / true, False
                after = self._read_after(now, step, sites, scored=True)
            now = tuner.start(after, rules, exact=False)
            if last or length < _SHORT * now.totals["squares"]:
                break
        request = replace(now.request_at(now.coefficients), scored=True)
        if request.effects is not None:
            return replace(request, sites=sites)
        if sites is not None and self._preview.sites == 1:
            sites = _learned(sites, now)
        if sites is not None and sites.uneven:
            self.reader.weigh_sites(sites.precision)
        return replace(
            request, sites=sites, probe=_probe(now.coefficients, design.layout.fixed, rules)
        )

    def _read_after(
        self, now: Quadratic, step: Vector, sites: Sites | None, *, scored: bool
    ) -> Quadratic:
        request = now.request_at(now.coefficients + step)
        return self._small.read(replace(request, mesh=None, sites=sites, scored=scored), now)

    def _uncoupled(self, now: Quadratic, effects: Effects | None) -> Quadratic:
        """Return the quadratic without U'WZ, which is costly to sum, if it is slight."""
        assert now.grouped is not None
        assert effects is not None
        rows = len(self._preview), self.reader.observations
        if not are_diffuse(now.problem.gram, now.grouped, effects, *rows):
            return now
        request, grouped = replace(now.request, coupled=False), replace(now.grouped, coupling=None)
        return replace(now, request=request, grouped=grouped)

    def _read_at_zero(self) -> Quadratic:
        reader, small = self.reader, self._small
        now = small.start(Request(reader.design, None))
        if not small.exact and reader.refine(now, small):
            small.mesh = reader.laid()
            now = small.start(Request(reader.design, None))
        fixed = now.problem.gram.fixed
        fixed += _ANCHOR * fixed[0, 0] * np.eye(len(fixed))
        return now


def _rough_fit(now: Quadratic, rules: Rules) -> Vector:
    """Return rough coefficients. Once there are some, the noise is what they leave."""
    problem, start = now.problem, now.request.coefficients
    if start is None:
        return pilot(problem, rules, None)
    return pilot(problem, rules, start, problem.variance(problem.less(start).total))


def _learned(alike: Sites, now: Quadratic) -> Sites:
    """Return what the preview tells of the sites. Its rows lie far apart in a site's record."""
    assert now.sums is not None
    variance = now.sums.squares.sum() / now.sums.count.sum()
    sites = learned_sites(alike, now.sums, variance, 0.0, 1.0) or alike
    if not differ(sites):
        sites = learned_sites(alike, now.sums, variance, 0.0, 0.0) or alike
    # A rough fit leaves slight levels by itself, and true ones so slight can rise after the pass.
    slight = np.average(sites.level**2, weights=now.sums.weight) < _SLIGHT_LEVELS**2 * variance
    return replace(alike, precision=sites.precision) if slight else sites


def _probe(coefficients: Vector, fixed: int, rules: Rules) -> Vector:
    """Return a step like the one to come, in which each column errs as much as any other."""
    signs = np.random.default_rng([rules.seed, 3]).choice([-1.0, 1.0], len(coefficients))
    return np.asarray(signs * ((coefficients != 0) | (np.arange(len(coefficients)) < fixed)))
