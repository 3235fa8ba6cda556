"""Passes in turn with the solver, until the two agree.

One pass is all that a Gaussian response on an exact mesh needs. Otherwise each pass measures the
exact score at the current coefficients, and the solver maximises the quadratic with that slope.
For counts and yes/no responses that is penalised iteratively reweighted least squares.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from dstvc.arrays import Matrix, Vector
from dstvc.errors import listed, warn
from dstvc.fitting.parameters import DRIFT, Parameters
from dstvc.fitting.penalties import MOST_STEPS, Tuner, penalised_edf
from dstvc.model.design import Design
from dstvc.model.groups import with_site_levels
from dstvc.model.noise import Calibration, Sites
from dstvc.model.rules import Rules
from dstvc.passes.reader import Levelling, Reader, Reading
from dstvc.passes.request import Request
from dstvc.passes.sites import SiteSums, stepped
from dstvc.reml.likelihood import Problem
from dstvc.reml.solution import Solution
from dstvc.runtime.progress import Progress
from dstvc.select.pilot import pilot
from dstvc.select.procedures import select
from dstvc.select.selected import Selected

MOST_PASSES = 40
COARSE_ERROR = 0.15  # the root mean square error that may be left, in standard errors
EXACT_ERROR = 1e-6  # on an exact mesh, the length of the last step in standard errors
TAIL_ERROR = 0.05  # and the same for a model with a tail
_MOST_SELECTIONS = 5
_SAFE_CHOICE = 0.5  # an error, in standard errors, too small to have misled the selection
_FEW_COLUMNS = 10  # so that the chance error of a tiny term does not decide
_MOST_GUESSES = 5
_NEAR = 1.0  # a guess's last step, in squared standard errors for each column
_SEPARATED = 1e-6
_RESELECT = 1.0  # a gain in l from other penalties, after which the terms are chosen again


class Solver:
    """Solves each pass's problem with less and less left free: the terms, then θ, then nothing.

    It starts from the model `found`, if there is one.
    """

    tunes = True  # whether the penalties of curves and groups are to follow its models

    def __init__(
        self,
        rules: Rules,
        progress: Progress,
        calibration: Calibration | None = None,
        selected: Selected | None = None,
    ) -> None:
        self._rules, self._progress, self._calibration = rules, progress, calibration
        self._found, self._selections = selected, _MOST_SELECTIONS
        self._solved: Problem | None = None
        self.repeated = self.held = self.selected = False

    def solve(self, problem: Problem, guess: Vector | None = None) -> Selected:
        earlier = self._found
        if earlier is not None and problem is self._solved:
            return earlier
        self._solved, problem = problem, replace(problem, calibration=self._calibration)
        with self._progress.stage("Selecting terms" if self._selections else "Refitting"):
            self.selected = earlier is None or bool(self._selections)
            if earlier is None or self._selections:
                self._found = select(problem, self._rules, earlier, guess)
                self._selections -= 1
                self.repeated = (
                    earlier is not None and earlier.solution.terms == self._found.solution.terms
                )
            else:
                self._found = before = earlier.solved_for(problem)
                if not self.held:
                    self._found = before.refitted(self._rules)
                    self.held = self._found.solution.objective - before.solution.objective < 0.5
        self._calibration = self._found.solution.problem.calibration
        return self._found

    @property
    def rules(self) -> Rules:
        return self._rules

    def resume(self, selected: Selected, problem: Problem, *, again: bool) -> None:
        """Go on from a model of the problem under other penalties, and solve it `again` or not."""
        self._found, self._solved = selected, None if again else problem
        self.repeated, self.held = self.repeated and not again, self.held and not again

    def keep_terms(self) -> None:
        self._selections = 0


class Passes:
    """The reading that a fit has come to, and the step that led to it."""

    def __init__(self, reader: Reader, first: Reading) -> None:
        self.reader, self.now, self._parameters = reader, first, Parameters(first)
        self.first = first
        self._first = self._last = _weights(first)
        self._step = _probed_step(first)
        self._aimed: tuple[Vector, Vector] | None = None
        self._edf: float | None = None
        self._tuner = Tuner(reader.design)

    @property
    def final(self) -> bool:
        """Whether the quadratic is the likelihood itself, so that no pass can add to it."""
        return self.reader.exact and self.reader.design.family.linear

    def guess(self, rules: Rules) -> None:
        """Read at rough fits, until the working weights are close enough to select on."""
        family, reader = self.reader.design.family, self.reader
        estimated = family.estimated
        if reader.design.penalised:
            with reader.progress.stage("Fitting curves and groups"):
                self.now = self._tuner.start(self.now, rules, exact=self.final)
        started = family.linear and self.now.request.point is not None
        for done in range(
            0 if self.final or started else 1 if family.linear else 3 * _MOST_GUESSES
        ):
            with reader.progress.stage("Fitting a first guess"):
                guess = self._pilot(rules)
            self._parameters.guess(self.now, done)
            step = self._advance(guess, 0.0, partial(self._levelled, rules))
            length = step @ self.now.problem.gram.times(step)
            near = length < _NEAR * (np.count_nonzero(step) + _FEW_COLUMNS)
            enough = near or reader.exact or done + 1 >= _MOST_GUESSES
            if done >= 1 + estimated and enough and (near or self._steady(0.5)):
                break

    def _pilot(self, rules: Rules) -> Vector:
        """Return rough coefficients. A first score is noisier if it rests on a part of the rows."""
        problem, start, share = self.now.problem, self.now.request.point, self.reader.share
        guess = pilot(problem, rules, start)
        if (
            start is None
            and share < 1
            and (noise := problem.less(guess).total / share) > 2 * problem.total
        ):
            return pilot(replace(problem, total=noise / 2), rules, start)
        return guess

    def _levelled(self, rules: Rules, request: Request, now: Reading) -> Request:
        """Return a guess's request, with the effects and the penalties that suit its point."""
        if self.reader.exact or request.effects is None:
            return self.reader.levelled(request, now)
        reading = self.reader.read(replace(request, mesh=None, ridge=None, scored=False), now)
        held = self._tuner.held(replace(reading, request=request), rules, exact=False)
        return replace(request, ridge=held.request.ridge, effects=held.effects_at(held.point))

    def solve(self, solver: Solver) -> Selected:
        """Return the model on the present reading, with the penalties that suit it.

        Where more passes are to come, each takes a few steps towards those.
        """
        exact, steps = self.reader.exact, MOST_STEPS if self.final else 2
        for _ in range(_MOST_SELECTIONS if self.final else 1):
            before = self.now
            found = solver.solve(before.problem, None if exact else before.point)
            if not solver.tunes:
                return found
            if solver.selected:
                self._tuner.forget()
            found, now, gain = self._tuner.tuned(found, before, solver.rules, steps, exact=exact)
            if now is before:
                break
            solver.resume(found, now.problem, again=gain > _RESELECT)
            self._retune(now)
        return replace(found, settled=False) if self.final and not self._tuner.settled else found

    def _retune(self, now: Reading) -> None:
        """Take the present reading under other penalties."""
        if self._step is not None:
            self._step = self._step[0], self._step[1] + now.score - self.now.score
        self.now, self._aimed = now, None

    def site_sums(self, point: Vector, alike: Sites) -> tuple[Sites, SiteSums]:
        """Return the sites as the passes have them, or else `alike`, and their sums at a point.

        A large Gaussian panel is not read for these alone.
        """
        reader, now = self.reader, self.now
        if reader.holds_all or now.sums is None or not reader.design.family.linear:
            request = now.request_at(point)
            sites = request.sites or alike
            return sites, reader.by_site(replace(request, sites=sites))
        if now.request.effects is not None:
            # What the groups' effects change at each site, only a pass can tell.
            self._advance(point, 0.0, reader.levelled)
        return reader.site_sums_at(self.now, point)

    def final_sites(self, point: Vector) -> tuple[Sites | None, SiteSums | None]:
        """Return the sites and their sums at the solution."""
        now, reader = self.now, self.reader
        if now.request.sites is None or not reader.design.family.linear:
            return now.sites_at(point), now.sums
        if reader.holds_all:
            request = now.request_at(point)
            sites, sums = request.sites or now.request.sites, reader.by_site(request)
        else:
            sites, sums = reader.site_sums_at(now, point)
        levelled = stepped(sites, sums)
        return levelled, sums.after(levelled.level - sites.level)

    def forget_sites(self) -> None:
        """Go on without the sums of sites, which have turned out to be all alike."""

        def without(now: Reading) -> Reading:
            return replace(now, request=replace(now.request, sites=None), sums=None)

        bare = self.now.unpenalised
        self.now = replace(without(self.now), unpenalised=bare and without(bare))

    def reweigh(self, point: Vector, sites: Sites) -> None:
        """Take the Gram matrix of sites that have these levels and variances.

        A first pass that had much the same from the preview need not be run again.
        """
        now, used = self.now, self.now.request.sites
        if now.probed is not None and used is not None and _much_the_same(used, sites):
            self.now = self.reader.reassembled(now, replace(used, ridge=sites.ridge))
        else:
            request = replace(now.request_at(point), sites=sites, probe=self.first.request.probe)
            if request.effects is not None:
                effects, sites = with_site_levels(request.effects, sites)
                request = replace(request, sites=sites, effects=effects)
                if any(factor.key is None for factor in effects.factors):
                    request = replace(request, coupled=True)
            if sites.uneven and request.probe is not None and self.reader.clouds is not None:
                self.reader.weigh_sites(sites.precision / (1 if used is None else used.precision))
            self.now = self.reader.start(request)
        self._last, self._step, self._aimed = _weights(self.now), _probed_step(self.now), None

    def settle(self, solver: Solver) -> tuple[Selected, bool]:
        """Solve and read in turn until the two agree. Return the model, and whether they did."""
        reader, family = self.reader, self.reader.design.family
        estimated, first = family.estimated, reader.passes
        self._aimed = None
        while True:
            selected, now = self.solve(solver), self.now
            if self.final:
                return selected, True
            solution, drift = selected.solution, self._parameters.step(now, self._edf)
            # A guess's short step says little about how far the weights move in a long one.
            guessed = self._edf is None and not family.linear
            self._edf = float(solution.edf.sum()) + now.level_edf(solution.edf_of_space)
            self._edf += penalised_edf(solution, now)
            if separated := _separated(reader.design, _weights(now), self._first):
                _warn_of_separation(reader.design, separated)
                return selected, False
            if reader.exact:
                if solver.repeated and drift <= 1 and self._steady(0.8):
                    solver.keep_terms()
                solution.improve(1e-6)
                tolerance = EXACT_ERROR if solution.exact else TAIL_ERROR
                if estimated and solution.terms and solution.problem.calibration is not None:
                    # Scoring is slow for such a family, and φ is far less sure than this.
                    tolerance = TAIL_ERROR
                settled = solver.held and drift <= DRIFT and _length(solution, now) < tolerance
            else:
                error = np.inf if self._step is None else _error_left(solution, now, *self._step)
                # Until they have risen, levels are noise in the scores of Z.
                error = np.hypot(error, _unlevelled(solution, now))
                if reader.share < 1 or not now.request.coupled:
                    # Each effect follows the last step as far as its few rows tell.
                    error = max(
                        error, _length(solution, now) / np.sqrt(reader.share * reader.observations)
                    )
                if error < _SAFE_CHOICE and not guessed:
                    solver.keep_terms()
                settled = not guessed and drift <= 1 and error < COARSE_ERROR
            # On the way to separation, steps are short in standard errors while weights still fall.
            converged = bool(settled and self._steady(0.8) and self._tuner.settled)
            if converged or reader.passes - first >= MOST_PASSES:
                return selected, _report(converged)
            target = solution.mean
            if estimated or family.linear:
                target, self._aimed = _damped(now, target, self._aimed), (now.point, target)
            self._advance(target, _penalty(solution, target - now.point), reader.levelled)

    def _steady(self, share: float) -> bool:
        """Return whether the last step left the working weights this share, in all directions."""
        return bool(eigh(_weights(self.now), self._last, eigvals_only=True)[0] > share)

    def _advance(self, target: Vector, penalty: float, levelled: Levelling) -> Vector:
        """Read at the target. Keep the step, and the score that the last reading expected there."""
        before = self.now
        self.now = self.reader.advance(before, target, penalty, self._parameters.family, levelled)
        step = self.now.point - before.point
        self._step = step, before.score - before.problem.gram.times(step)
        self._last = _weights(before)
        return step


def _weights(now: Reading) -> Matrix:
    """Return X'WX, in typical weights so that a change of the family's scale does not show."""
    gram = now.problem.gram.plain or now.problem.gram
    named = len(now.request.design.names)
    return gram.fixed[:named, :named] / now.request.families[0].typical_weight


def _probed_step(now: Reading) -> tuple[Vector, Vector] | None:
    """Return the probe as if it were the last step, with the score that was expected after it."""
    if now.probed is None or (probe := now.request.probe) is None:
        return None
    return probe, now.score + now.probed - now.bare.problem.gram.times(probe)


def _much_the_same(used: Sites, sites: Sites) -> bool:
    """Return whether estimates with the one's weights lie near those with the other's.

    They differ by as many standard errors as the weights' logarithms do in the root mean square.
    """
    alike = used.uneven == sites.uneven and sites.has_levels >= used.has_levels
    return bool(alike and np.std(np.log(used.precision / sites.precision)) < COARSE_ERROR)


def _unlevelled(solution: Solution, now: Reading) -> float:
    """Return the root mean square of what the sites' levels have yet to rise, in σ."""
    if now.levels is None or now.sums is None or solution.problem.known:
        return 0.0
    squares = now.sums.weight @ np.square(now.rise)
    return float(np.sqrt(squares / now.problem.observations / solution.variance))


def _damped(now: Reading, target: Vector, aimed: tuple[Vector, Vector] | None) -> Vector:
    """Return the secant's target, given the last pass's point and target.

    Plain steps swing to and fro where the Gram matrix is too small: at the edge of a hole in a
    coarse mesh, or at a large count under the negative binomial's expected information.
    """
    if aimed is None:
        return target
    step = target - now.point
    change = step - (aimed[1] - aimed[0])
    image = now.problem.gram.times(change)
    share = np.clip(step @ image / max(change @ image, 1e-300), -1, 0.8)
    return np.asarray(target - share * (target - aimed[1]))


def _penalty(solution: Solution, step: Vector) -> float:
    """Return step' V⁻¹ step over the columns that the data inform."""
    informed = solution.ridge * (solution.information > 1e-3)
    return float(informed @ (step[solution.columns] / solution.scale) ** 2)


def _length(solution: Solution, now: Reading) -> float:
    """Return the distance from the reading to the solution, in standard errors."""
    step = solution.mean - now.point
    return float(
        np.sqrt(max(step @ now.problem.gram.times(step) + now.risen, 0) / solution.variance)
    )


def _error_left(solution: Solution, now: Reading, step: Vector, expected: Vector) -> float:
    """Return the solution's root mean square error in standard errors, in its worst term.

    The quadratic missed the score at the end of the last step by some share of that step. The
    step to the solution is taken to miss by the same share.
    """
    missed = solution.shares(solution.scale * (now.score - expected)[solution.columns])
    curvature = max(step @ now.problem.gram.times(step), missed.sum(), 1e-300)
    spans = [slice(solution.fixed), *map(solution.span, solution.terms)]
    worst = max(missed[span].sum() / (solution.edf[span].sum() + _FEW_COLUMNS) for span in spans)
    return float(np.sqrt(worst / curvature) * _length(solution, now))


def _separated(design: Design, now: Matrix, first: Matrix) -> list[str]:
    """Return the covariates of a direction in which the working weights have all but vanished."""
    values, vectors = eigh(now, first)
    lost = np.abs(vectors[:, values < _SEPARATED])
    if not lost.size:
        return []
    involved = (lost / lost.max(axis=0)).max(axis=1) > 0.01
    names = [name for name, bad in zip(design.names, involved, strict=True) if bad]
    return [name for name in names if name != design.names[0]] or names


def _warn_of_separation(design: Design, names: list[str]) -> None:
    warn(
        f"Separation: {listed(names)} can predict some values of {design.coding.schema.y!r} "
        "perfectly, so the likelihood has no maximum, and their estimates and standard errors "
        "mean nothing. Drop such a covariate, or merge a level whose responses are all alike."
    )


def _report(converged: bool) -> bool:
    if not converged:
        warn(
            f"The coefficients still moved after {MOST_PASSES} passes over the data. Centre the "
            "covariates, name fewer processes in terms, or lower the ranks."
        )
    return converged
