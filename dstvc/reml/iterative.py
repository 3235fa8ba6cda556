"""A solution with a tail: conjugate gradients for the estimates, and random probes for log|H|."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial, wraps
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.linalg.krylov import Iterates, Powers, conjugate_gradients, lanczos
from dstvc.model.layout import Prior
from dstvc.reml.equations import Equations
from dstvc.reml.holes import HoleRoot
from dstvc.reml.likelihood import Problem
from dstvc.reml.overlap import Overlap
from dstvc.reml.preconditioner import Root
from dstvc.reml.solution import Solution, Tolerance
from dstvc.runtime.threads import each

_PROBES_AT_ONCE = 8
_OVERLAP_PROBES = 4  # their noise in θ is a small part of its standard error
_OVERLAP_RESIDUAL = 0.05
_LOG_RESIDUAL = 0.07  # which leaves a bias of under half the probes' standard error
_SPOILT = 0.01  # of the prior's part in a sum of squares, by which the data's may be negative

Given = ParamSpec("Given")
Result = TypeVar("Result")


class Draws(NamedTuple):
    """Random `signs`, and `rows` u that move with them. `whitened` is R'Hu.

    `log` estimates log|R'HR|, and has a standard error.
    """

    signs: Matrix
    rows: Matrix
    whitened: Matrix
    log: tuple[float, float] | None
    converged: bool


def _or_in_float64(
    method: Callable[Concatenate["IterativeSolution", Given], Result],
) -> Callable[Concatenate["IterativeSolution", Given], Result]:
    """Start again with exact products, where those in float32 turn out to be spoilt."""

    @wraps(method)
    def tried(self: "IterativeSolution", /, *args: Given.args, **kwargs: Given.kwargs) -> Result:
        try:
            return method(self, *args, **kwargs)
        except FloatingPointError:
            self.rounding, self._drift = 0.0, np.inf
            return method(self, *args, **kwargs)

    return tried


class IterativeSolution(Solution):
    """Here R R' is only near H⁻¹. `overlap` makes up for that in the likelihood, if it is known.

    `start` is a guess at the coefficients of all columns. Call `improve` to go on from it.
    """

    exact = False

    def __init__(
        self,
        problem: Problem,
        prior: Prior,
        equations: Equations,
        root: Root | None = None,
        start: Vector | None = None,
        overlap: Overlap | None = None,
    ) -> None:
        super().__init__(problem, prior, equations, root)
        self.overlap, self._left, self._drift = overlap, self._target, 0.0
        if start is not None:
            # Only columns that the data inform keep their value when their prior sd changes.
            kept = np.minimum(1, 1e3 * self.information)
            self.estimate = start[self.columns] / self.scale * kept
            self._measure()

    @_or_in_float64
    def improve(self, tolerance: float) -> None:
        """Bring the error in d below `tolerance` times σ².

        Steps take float32 products. Their errors add up to a drift in the residual, which an exact
        product clears before it matters.
        """
        problem = self.problem

        def allowed(gain: float) -> float:
            return max(tolerance * problem.variance(self.residual - gain), 1e-24 * problem.total)

        while True:
            if self._drift > allowed(0) / 2:
                self._measure()
            steps = conjugate_gradients(
                self._quick_times,
                self.precondition,
                self._left[None],
                lambda gain: max(allowed(gain[0]), self.rounding * gain[0]),
            )
            gain = float(steps.rows[0] @ (self._left + steps.residuals[0]))
            self.estimate, self._left = self.estimate + steps.rows[0], steps.residuals[0]
            self.residual, self.converged = self.residual - gain, steps.converged
            self._drift += self.rounding * gain
            if not self.converged or self._drift <= allowed(0) / 2:
                return

    def _measure(self) -> None:
        self._left, self._drift = self._target - self.times(self.estimate[None])[0], 0.0
        self.residual = float(self.problem.total - self.estimate @ (self._target + self._left))

    @_or_in_float64
    def inverse_times(self, rows: Matrix, tolerance: Tolerance) -> Iterates:
        forms = np.sum(self.root.whiten(rows) ** 2, axis=1)
        quick = np.all(self.rounding * forms <= tolerance(forms))
        times = self._quick_times if quick else self.times
        return conjugate_gradients(times, self.precondition, rows, tolerance)

    def _quick_times(self, rows: Matrix) -> Matrix:
        if not self.takes_single:
            return self.times(rows)
        images = self.equations.single_product()(rows * self.scale)
        images *= self.scale
        # `rounding` cannot foresee how far X or the sites' levels cancel a sum of many columns.
        own = rows[:, self.fixed :]
        if (np.einsum("ij,ij->i", rows, images) < -_SPOILT * np.einsum("ij,ij->i", own, own)).any():
            raise FloatingPointError("A sum of squares in float32 is negative.")
        images[:, self.fixed :] += own
        return images

    def precondition(self, rows: Matrix) -> Matrix:
        plain = super().precondition(rows)
        return plain if self._holes is None else plain + self._holes.times(rows)

    @_or_in_float64
    def drawn(self, count: int, seed: list[int], tolerance: float, limit: float = np.inf) -> Draws:
        """Return draws with the covariance H⁻¹.

        The residual may have the `limit` in any coefficient of the head, in multiples of its sd.
        The tail can hold most of a slope's variance, in one direction that no `tolerance` sees.
        """
        random, root, head = np.random.default_rng(seed), self.root, self.equations.head
        signs = random.choice([-1.0, 1.0], (count, len(self.scale)))
        if self._holes is None:
            allowed = limit * np.sqrt(root.triangle.variance)
            iterate = partial(
                lanczos, self._whitened, tolerance=tolerance,
                watched=lambda left: root.triangle.colour(left[:, head]) / allowed,
            )  # fmt: skip
            powers = _in_batches(iterate, signs)
            rows, logs = root.colour(powers.inverse_root), powers.logs[:, 0]
            log = float(logs.mean()), float(logs.std(ddof=1) / np.sqrt(count))
            return Draws(signs, rows, powers.image, log, powers.converged)
        # With M for the preconditioner, (M H)^-½ turns draws of covariance M into those of H⁻¹.
        # Lengths under H make light of what is slowest to converge, hence the finer tolerance.
        within = self._holes.drawn(count, random)
        allowed = limit * np.sqrt(root.variance[head] + np.mean(within[:, head] ** 2, axis=0))
        iterate = partial(
            lanczos, self.precondition, tolerance=tolerance / 2, metric=self._quick_times,
            watched=lambda left: left[:, head] / allowed,
        )  # fmt: skip
        powers = _in_batches(iterate, root.colour(signs) + within)
        return Draws(signs, powers.inverse_root, root.whiten(powers.image), None, powers.converged)

    @_or_in_float64
    def log(self, seed: list[int]) -> tuple[float, float]:
        """Return what draws in a hole lack, from two slow probes. Its error is an upper bound."""
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (2, len(self.scale)))
        powers = _in_batches(
            partial(lanczos, self._whitened, tolerance=_LOG_RESIDUAL, least=True), signs
        )
        log, squares = powers.logs.mean(axis=0)
        return float(log), float(np.sqrt(squares))

    def measured_overlap(self, seed: int) -> Overlap:
        """Return the overlap at this θ.

        With R'HR = I + Δ, H⁻¹ = RR' − RΔR' + RΔ (I + Δ)⁻¹ ΔR'. The middle part has next to no
        diagonal, since Δ is zero within a patch. The last is the covariance of RR'Hu − u for a
        draw u, which few draws measure well even for a faint term.
        """
        draws = self.drawn(_OVERLAP_PROBES, [seed, 0], _OVERLAP_RESIDUAL)
        excess = ((self.root.colour(draws.whitened) - draws.rows) ** 2).mean(axis=0)
        edf = self.ridge * np.maximum(1 - self.root.variance, 0)
        return Overlap.measured(np.minimum(excess, 0.9 * edf), edf, self.information)

    def with_overlap(self, overlap: Overlap) -> "IterativeSolution":
        other = copy(self)
        other.overlap, other._correction = overlap, 0.0
        for name in vars(self).keys() - {"_holes", "rounding"}:  # which no overlap changes
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        return other

    def _whitened(self, rows: Matrix) -> Matrix:
        return self.root.whiten(self._quick_times(self.root.colour(rows)))

    @cached_property
    def _holes(self) -> HoleRoot | None:
        depths = self.equations.depths
        return None if depths is None else HoleRoot(depths, self.scale)

    def _logdet(self) -> float:
        return self.root.logdet - (self.overlap.loss(self.information) if self.overlap else 0)

    def _excess(self) -> Vector | float:
        return self.overlap.excess(self.information) if self.overlap else 0.0

    def _missing_curvature(self) -> Vector | None:
        return self.overlap.curvature(self.information)[self.fixed :] if self.overlap else None


def _in_batches(powers: Callable[[Matrix], Powers], probes: Matrix) -> Powers:
    parts = each(powers, np.array_split(probes, max(2, len(probes) // _PROBES_AT_ONCE)))
    return Powers(
        np.vstack([part.inverse_root for part in parts]),
        np.vstack([part.image for part in parts]),
        np.vstack([part.logs for part in parts]),
        all(part.converged for part in parts),
    )
