"""Passes in turn with the solver, until the two agree.

One pass is all that a Gaussian response on an exact mesh needs. Otherwise each pass measures the
exact score at the current coefficients, and the solver maximises the quadratic with that slope.
For counts and yes/no responses that is penalised iteratively reweighted least squares.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from dstvc.arrays import Matrix, Vector
from dstvc.errors import warn
from dstvc.fitting.convergence import (
    COARSE_ERROR,
    EXACT_ERROR,
    FEW_COLUMNS,
    TAIL_ERROR,
    damped,
    distance,
    error_left,
    probed_step,
    step_penalty,
    unlevelled,
)
from dstvc.fitting.halving import Levelling, read_towards
from dstvc.fitting.parameters import DRIFT, Parameters
from dstvc.fitting.penalties import MOST_STEPS, Tuner, penalised_edf
from dstvc.fitting.refitter import MOST_SELECTIONS, Refitter
from dstvc.fitting.separation import separated, warn_of_separation
from dstvc.model.rules import Rules
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.passes.request import Request
from dstvc.plan import plan
from dstvc.reml.solution import Solution
from dstvc.select.pilot import pilot
from dstvc.select.selected import Selected

_SAFE_CHOICE = 0.5  # an error, in standard errors, too small to have misled the selection
_MOST_GUESSES = 5
_NEAR = 1.0  # a guess's last step, in squared standard errors for each column
_RESELECT = 1.0  # a gain in l from other penalties, after which the terms are chosen again


class Passes:
    """The quadratic that a fit has come to, and the step that led to it."""

    def __init__(self, reader: Reader, first: Quadratic) -> None:
        self.reader, self.now, self._parameters = reader, first, Parameters(first)
        self.first = first
        self._first_weights = self._last_weights = _weights(first)
        self._step = probed_step(first)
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
        if self._tuner.terms:
            with reader.progress.stage("Fitting curves and groups"):
                self.now = self._tuner.start(self.now, rules, exact=self.final)
        if self.final or (family.linear and self.now.request.coefficients is not None):
            return
        for done in range(1 if family.linear else 3 * _MOST_GUESSES):
            with reader.progress.stage("Fitting a first guess"):
                guess = self._pilot(rules)
            self._parameters.guess(self.now, done)
            step = self.advance(guess, 0.0, partial(self._levelled, rules))
            length = step @ self.now.problem.gram.times(step)
            near = length < _NEAR * (np.count_nonzero(step) + FEW_COLUMNS)
            enough = near or reader.exact or done + 1 >= _MOST_GUESSES
            if done >= 1 + estimated and enough and (near or self._steady(0.5)):
                break

    def _pilot(self, rules: Rules) -> Vector:
        """Return rough coefficients. A first score is noisier if it rests on a part of the rows."""
        problem, start, share = self.now.problem, self.now.request.coefficients, self.reader.share
        guess = pilot(problem, rules, start)
        if (
            start is None
            and share < 1
            and (noise := problem.less(guess).total / share) > 2 * problem.total
        ):
            return pilot(problem, rules, start, noise / problem.observations)
        return guess

    def _levelled(self, rules: Rules, request: Request, now: Quadratic) -> Request:
        """Return a guess's request, with the effects and the penalties that suit it."""
        if self.reader.exact or request.effects is None:
            return self.reader.levelled(request, now)
        quadratic = self.reader.read(replace(request, mesh=None, ridge=None, scored=False), now)
        held = self._tuner.held(replace(quadratic, request=request), rules, exact=False)
        return replace(
            request, ridge=held.request.ridge, effects=held.effects_at(held.coefficients)
        )

    def solve(self, refitter: Refitter) -> Selected:
        """Return the model on the present quadratic, with the penalties that suit it.

        Where more passes are to come, each takes a few steps towards those.
        """
        exact, steps = self.reader.exact, MOST_STEPS if self.final else 2
        for _ in range(MOST_SELECTIONS if self.final else 1):
            before = self.now
            guess = before.coefficients if before.from_preview or not exact else None
            selected = refitter.solve(before.problem, guess)
            if not refitter.tunes:
                return selected
            if refitter.reselected:
                self._tuner.forget()
            selected, now, gain = self._tuner.tuned(
                selected, before, refitter.rules, steps, exact=exact
            )
            if now is before:
                break
            refitter.resume(selected, now.problem, again=gain > _RESELECT)
            self._retune(now)
        return (
            replace(selected, settled=False) if self.final and not self._tuner.settled else selected
        )

    def _retune(self, now: Quadratic) -> None:
        """Take the present quadratic under other penalties."""
        if self._step is not None:
            self._step = self._step[0], self._step[1] + now.score - self.now.score
        self.now, self._aimed = now, None

    def restart(self, now: Quadratic) -> None:
        """Take a quadratic with another Gram matrix, of which the steps so far tell nothing."""
        self.now, self._last_weights, self._step, self._aimed = (
            now,
            _weights(now),
            probed_step(now),
            None,
        )

    def forget_sites(self) -> None:
        """Go on without the sums of sites, which have turned out to be all alike."""

        def without(now: Quadratic) -> Quadratic:
            return replace(now, request=replace(now.request, sites=None), sums=None)

        bare = self.now.unpenalised
        self.now = replace(without(self.now), unpenalised=bare and without(bare))

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Solve for another model, and then come back to the present penalties."""
        now = self.now
        yield
        self.now = now

    def settle(self, refitter: Refitter) -> tuple[Selected, bool]:
        """Solve and read in turn until the two agree. Return the model, and whether they did."""
        reader, family = self.reader, self.reader.design.family
        estimated, first = family.estimated, reader.passes
        self._aimed = None
        while True:
            selected, now = self.solve(refitter), self.now
            if self.final:
                return selected, True
            solution, drift = selected.solution, self._parameters.step(now, self._edf)
            # A guess's short step says little about how far the weights move in a long one.
            guessed = self._edf is None and not family.linear
            self._edf = float(solution.edf.sum()) + now.level_edf(solution.edf_of_space)
            self._edf += penalised_edf(solution, now)
            if names := separated(reader.design, _weights(now), self._first_weights):
                warn_of_separation(reader.design, names)
                return selected, False
            if reader.exact:
                settled = self._settled_exactly(refitter, solution, drift)
            else:
                error = self._mesh_error(solution)
                if error < _SAFE_CHOICE and not guessed:
                    refitter.keep_terms()
                settled = not guessed and drift <= 1 and error < COARSE_ERROR
            # On the way to separation, steps are short in standard errors while weights still fall.
            converged = bool(settled and self._steady(0.8) and self._tuner.settled)
            if converged or reader.passes - first >= plan().passes:
                return selected, _report(converged)
            target = solution.mean
            if estimated or family.linear:
                target, self._aimed = damped(now, target, self._aimed), (now.coefficients, target)
            self.advance(target, step_penalty(solution, target - now.coefficients), reader.levelled)

    def _settled_exactly(self, refitter: Refitter, solution: Solution, drift: float) -> bool:
        """Return whether an exact mesh's passes have settled. The family moved by `drift`."""
        if refitter.repeated and drift <= 1 and self._steady(0.8):
            refitter.keep_terms()
        solution.improve(1e-6)
        # Scoring is slow for a family with parameters, and φ is far less sure than the tolerance.
        calibrated = solution.problem.calibration is not None
        loose = not solution.exact or (
            solution.terms and calibrated and self.reader.design.family.estimated
        )
        tolerance = TAIL_ERROR if loose else EXACT_ERROR
        return refitter.held and drift <= DRIFT and distance(solution, self.now) < tolerance

    def _mesh_error(self, solution: Solution) -> float:
        """Return the error that a coarse mesh leaves in the solution, in standard errors."""
        reader, now = self.reader, self.now
        error = np.inf if self._step is None else error_left(solution, now, *self._step)
        # Until they have risen, levels are noise in the scores of Z.
        error = float(np.hypot(error, unlevelled(solution, now)))
        if reader.share < 1 or not now.request.coupled:
            # Each effect follows the last step as far as its few rows tell.
            rows = reader.share * reader.observations
            return max(error, distance(solution, now) / float(np.sqrt(rows)))
        return error

    def _steady(self, share: float) -> bool:
        """Return whether the last step left the working weights this share, in all directions."""
        return bool(eigh(_weights(self.now), self._last_weights, eigvals_only=True)[0] > share)

    def advance(self, target: Vector, penalty: float, levelled: Levelling) -> Vector:
        """Read at the target. Keep the step, and the score that the last pass expected there."""
        before = self.now
        self.now = read_towards(
            self.reader, before, target, penalty, self._parameters.family, levelled
        )
        step = self.now.coefficients - before.coefficients
        self._step = step, before.score - before.problem.gram.times(step)
        self._last_weights = _weights(before)
        return step


def _weights(now: Quadratic) -> Matrix:
    """Return X'WX, in typical weights so that a change of the family's scale does not show."""
    gram = now.problem.gram.plain or now.problem.gram
    named = len(now.request.design.names)
    return gram.fixed[:named, :named] / now.request.families[0].typical_weight


def _report(converged: bool) -> bool:
    if not converged:
        warn(
            f"The coefficients still moved after {plan().passes} passes over the data. Centre the "
            "covariates, name fewer processes in terms, or lower the ranks."
        )
    return converged
