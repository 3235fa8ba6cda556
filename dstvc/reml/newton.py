"""Average-information Newton steps in θ, inside a trust region."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy.optimize import lsq_linear

from dstvc.arrays import Vector
from dstvc.model.layout import Theta
from dstvc.plan import plan
from dstvc.reml.likelihood import Derivatives
from dstvc.thresholds import MOST_FALL, PATTERNS, ROUGHNESS

MOST_ALPHA = 200.0
_MOST_STRENGTH = 32.0


class Likelihood(Protocol):
    """The likelihood at some θ."""

    @property
    def thetas(self) -> list[Theta]: ...
    @property
    def objective(self) -> float: ...
    @property
    def derivatives(self) -> Derivatives: ...


At = TypeVar("At", bound=Likelihood)


def maximise(
    evaluate: Callable[[list[Theta]], At],
    start: At,
    spectra: list[Vector],
    tolerance: float,
    trusted: Callable[[At], bool] = lambda _: True,
    *,
    regularised: bool = False,
    flat: bool = False,
) -> tuple[At, bool]:
    """Return the best trial, and whether the gain left is below `tolerance`.

    The search ends early at a trial that is not `trusted`. If `regularised`, no α passes
    `steepest`, and unless a `flat` spectrum is welcome each has a weak prior against values below
    1. Such a spectrum is noise under another name, and a small map cannot rule it out.
    """
    best, radius, precision = start, 2.5, (regularised and not flat) / ROUGHNESS**2
    most = [steepest(spectrum) if regularised else MOST_ALPHA for spectrum in spectra]
    for _ in range(plan().newton_steps):
        if not spectra:
            return best, True
        thetas, promised = _step(best.thetas, _with_prior(best, precision), spectra, radius, most)
        if promised < tolerance:
            return best, True
        trial = evaluate(thetas)
        gained = trial.objective - best.objective
        gained -= precision / 2 * np.sum(_shortfall(trial) ** 2 - _shortfall(best) ** 2)
        if gained > 0:
            best = trial
            if not trusted(best):
                break
        if gained > 0.5 * promised:
            radius = min(2 * radius, 2.5)
        elif not gained > 0.1 * promised:
            radius = min(radius, _length(thetas, start.thetas if gained > 0 else best.thetas)) / 3
        if radius < 1e-9:
            break
        start = best
    return best, False


def steepest(spectrum: Vector) -> float:
    """Return the highest α that leaves a process some patterns beside its broadest.

    The likelihood may prefer to cut all but one or two, and intervals would then be far too narrow.
    """
    fall = -np.sort(spectrum)[-PATTERNS:][0]
    return float(min(MOST_FALL / max(fall, 1e-9), MOST_ALPHA))


def _shortfall(trial: Likelihood) -> Vector:
    """Return how far each α lies below 1, in the order of the gradient."""
    return np.ravel([(0, max(1 - theta.alpha, 0)) for theta in trial.thetas])


def _with_prior(trial: Likelihood, precision: float) -> Derivatives:
    """Return the derivatives of the log posterior. A θ that is held has none, and gets no prior."""
    derivatives = trial.derivatives
    short = _shortfall(trial) * (derivatives.gradient != 0)
    information = derivatives.information + np.diag(precision * (short > 0))
    return Derivatives(derivatives.gradient + precision * short, information, derivatives.edf)


def _length(a: list[Theta], b: list[Theta]) -> float:
    return float(np.abs(np.subtract(a, b)).max())


def _safe_fall(edf: Vector, lift: Vector, most: float) -> float:
    """Return how far α may fall, when a unit of that adds `lift` to the log prior variances.

    The quadratic cannot see the columns that a lower α would wake, so their edf may only double.
    """
    edf = np.minimum(np.maximum(edf, 0), 1)
    for _ in range(8):
        raised = edf * np.exp(np.minimum(most * lift, 200))
        if np.sum(raised / (1 - edf + raised)) <= 2 * edf.sum() + 1:
            break
        most *= 0.6
    return most


def _step(
    thetas: list[Theta],
    derivatives: Derivatives,
    spectra: list[Vector],
    radius: float,
    most: list[float],
) -> tuple[list[Theta], float]:
    """Return the best θ of the quadratic model, and the gain that it promises.

    Steps are measured by how they move the log variance of the columns that the data inform.
    """
    size = 2 * len(thetas)
    to_theta, ridge = np.zeros((size, size)), np.empty(size)
    lower, upper = np.full(size, -radius), np.full(size, radius)
    for k, (theta, spectrum, edf) in enumerate(zip(thetas, spectra, derivatives.edf, strict=True)):
        share = np.maximum(edf, 0) + 1e-12 * np.exp(theta.alpha * spectrum)
        total = float(share.sum())
        middle = float(share @ spectrum) / total
        spread = (float(share @ (spectrum - middle) ** 2) / total) ** 0.5
        unit = 0.5 * min(1 / max(spread, 1e-9), 1 + theta.alpha) if spectrum.min() < 0 else 0.0
        to_theta[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[1, -middle * unit], [0, unit]]
        ridge[2 * k : 2 * k + 2] = 1e-4 * total + 1e-10
        upper[2 * k] = min(max(_MOST_STRENGTH - theta.strength, 1e-12), radius)
        if unit:
            lower[2 * k + 1] = -_safe_fall(
                edf, (middle - spectrum) * unit, min(radius, theta.alpha / unit)
            )
            upper[2 * k + 1] = np.clip((most[k] - theta.alpha) / unit, 1e-12, radius)
    gradient = to_theta.T @ derivatives.gradient
    information = to_theta.T @ derivatives.information @ to_theta + np.diag(ridge)
    norm = np.sqrt(np.maximum(information.diagonal(), ridge))
    values, vectors = np.linalg.eigh(information / norm / norm[:, None])
    values = np.sqrt(np.maximum(values, 1e-6))
    root, target = (vectors * values).T * norm, vectors.T @ (gradient / norm) / values
    step = vectors @ (target / values) / norm
    if (step < lower).any() or (step > upper).any():
        step = lsq_linear(root, target, (lower, upper), method="bvls", tol=1e-14).x
    moved = np.array(thetas) + (to_theta @ step).reshape(-1, 2)
    return (
        [
            Theta(float(min(strength, _MOST_STRENGTH)), float(min(max(alpha, 0), MOST_ALPHA)))
            for strength, alpha in moved
        ],
        float(gradient @ step - 0.5 * np.sum((root @ step) ** 2)),
    )
