"""Iterations that see a symmetric positive definite matrix only through its products."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dstvc.arrays import Matrix, Vector, as_run
from dstvc.plan import plan
from dstvc.runtime.progress import count_step

Product = Callable[[Matrix], Matrix]


class Iterates(NamedTuple):
    """Rows u, their residuals r, and each r' H̃⁻¹ r, which estimates what u lacks of target' u."""

    rows: Matrix
    residuals: Matrix
    errors: Vector
    converged: bool


def conjugate_gradients(
    product: Product,
    precondition: Product,
    targets: Matrix,
    tolerance: Callable[[Vector], Vector | float],
) -> Iterates:
    """Solve H u = target for each row, side by side.

    `tolerance` gives the error that each may keep, from its target' H⁻¹ target as far as that is
    known. SciPy's solver stops on the plain norm, which says nothing where columns differ in scale
    by many orders.
    """
    solutions, residuals = np.zeros_like(targets), targets.copy()
    if not len(targets):
        return Iterates(solutions, residuals, np.empty(0), True)
    directions, previous = np.zeros_like(targets), np.ones(len(targets))
    due, (errors, gained) = np.arange(len(targets)), np.zeros((2, len(targets)))
    for step in count():
        steepest = precondition(residuals[as_run(due)])
        errors[due] = np.einsum("ij,ij->i", residuals[as_run(due)], steepest)
        going = (errors > tolerance(gained + errors))[due]
        if not going.any() or step == plan().krylov_steps:
            break
        if not going.all():
            due, steepest, directions = due[going], steepest[going], directions[going]
        directions *= (errors / previous)[due, None]
        directions += steepest
        images = product(directions)
        count_step()
        lengths = errors[due] / np.einsum("ij,ij->i", directions, images)
        solutions[as_run(due)] += lengths[:, None] * directions
        residuals[as_run(due)] -= lengths[:, None] * images
        gained[due] += lengths * errors[due]
        previous[due] = errors[due]
    return Iterates(solutions, residuals, errors, not going.any())


@dataclass(frozen=True)
class Powers:
    """B^-½ z for each probe z with its `image`, and then z' log(B) z and z' log(B)² z.

    The image is that under the metric if there is one, and otherwise under B.
    """

    inverse_root: Matrix
    image: Matrix
    logs: Matrix
    converged: bool


def lanczos(
    product: Product,
    probes: Matrix,
    tolerance: float,
    metric: Product | None = None,
    *,
    least: bool = False,
    watched: Product = np.zeros_like,
) -> Powers:
    """Return functions of B at the probes, stopping at a relative residual of `tolerance`.

    B is the `product` after the `metric`, which also measures all lengths. The `least` residual
    that the steps allow is enough for the logarithms: its square bounds the share of a probe that
    lies in eigenvalues too small to have been seen.

    A few directions among thousands can stay unseen in so small a residual. `watched` maps it to
    values whose root mean squares over the probes must each fall below 1 as well.
    """

    def normalised(rows: Matrix) -> tuple[Vector, Matrix, Matrix]:
        images = rows if metric is None else metric(rows)
        lengths = np.sqrt(np.maximum(np.einsum("ij,ij->i", rows, images), 1e-300))
        units = rows / lengths[:, None]
        return lengths, units, units if images is rows else images / lengths[:, None]

    (norms, current, measured), before = normalised(probes), np.zeros_like(probes)
    vectors: list[Matrix] = []
    images: list[Matrix] = []
    diagonals, couplings = [], []
    coupling, (pivot, residual, left) = np.zeros(len(probes)), np.ones((3, len(probes)))
    done = False
    while len(vectors) < plan().krylov_steps and not done:
        vectors.append(current.astype(np.float32))
        images.append(vectors[-1] if metric is None else measured.astype(np.float32))
        count_step()
        image = product(measured) - coupling[:, None] * before
        diagonal = np.einsum("ij,ij->i", image, measured)
        image -= diagonal[:, None] * current
        pivot, before = diagonal - coupling**2 / pivot, current
        coupling, current, measured = normalised(image)
        residual *= coupling / np.abs(pivot)
        left = left * residual / np.hypot(left, residual) if least else residual
        diagonals.append(diagonal)
        couplings.append(coupling)
        if not left.max() > tolerance:
            errors = watched((norms * residual)[:, None] * current)
            done = not np.square(errors).mean(axis=0).max() > 1

    weights, logs = np.empty((2, len(vectors), len(probes))), np.empty((len(probes), 2))
    powers = np.array([[-0.5], [0.5 if metric is None else -0.5]])
    for j, (main, off) in enumerate(
        zip(np.transpose(diagonals), np.transpose(couplings), strict=True)
    ):
        values, turn = eigh_tridiagonal(main, off[:-1])
        values = np.maximum(values, 1e-12)
        weights[:, :, j] = norms[j] * (values**powers * turn[0]) @ turn.T
        logs[j] = norms[j] ** 2 * turn[0] ** 2 @ np.log(values)[:, None] ** [1, 2]
    inverse_root, image = (
        np.array([own[:, j] @ np.array([one[j] for one in basis]) for j in range(len(probes))])
        for own, basis in zip(weights, (vectors, images), strict=True)
    )
    return Powers(inverse_root, image, logs, done and bool(left.max() <= tolerance))
