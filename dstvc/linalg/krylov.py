"""Iterations that see a symmetric positive definite matrix only through its products."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dstvc.arrays import Matrix, Vector

MOST_STEPS = 500

Product = Callable[[Matrix], Matrix]


def conjugate_gradients(
    product: Product, precondition: Product, target: Vector, start: Vector, tolerance: float
) -> tuple[Vector, Vector, bool]:
    """Solve H u = target. Return u, the residual, and whether the tolerance was met.

    The tolerance is on residual' H̃⁻¹ residual, which estimates the error in d. SciPy's solver
    stops on the plain norm, which says nothing where columns differ in scale by many orders.
    """
    solution = start.copy()
    residual = target - product(solution[None])[0]
    direction, previous = np.zeros_like(start), 1.0
    for _ in range(MOST_STEPS):
        steepest = precondition(residual[None])[0]
        size = residual @ steepest
        if size <= tolerance:
            return solution, residual, True
        direction = steepest + size / previous * direction
        image = product(direction[None])[0]
        length = size / (direction @ image)
        solution += length * direction
        residual -= length * image
        previous = size
    return solution, residual, False


def solve_rows(
    product: Product,
    precondition: Product,
    targets: Matrix,
    tolerance: Callable[[Vector], Vector],
) -> Matrix:
    """Solve H u = target for each row, side by side.

    `tolerance` gives each row's, as in `conjugate_gradients`, from its target' u so far.
    """
    solutions, residuals = np.zeros_like(targets), targets.copy()
    directions, previous = np.zeros_like(targets), np.ones(len(targets))
    due = np.arange(len(targets))
    for _ in range(MOST_STEPS):
        steepest = precondition(residuals[due])
        sizes = np.einsum("ij,ij->i", residuals[due], steepest)
        going = sizes > tolerance(np.einsum("ij,ij->i", targets, solutions))[due]
        due, steepest, sizes = due[going], steepest[going], sizes[going]
        if not due.size:
            break
        directions[due] = steepest + (sizes / previous[due])[:, None] * directions[due]
        images = product(directions[due])
        lengths = (sizes / np.einsum("ij,ij->i", directions[due], images))[:, None]
        solutions[due] += lengths * directions[due]
        residuals[due] -= lengths * images
        previous[due] = sizes
    return solutions


@dataclass(frozen=True)
class Powers:
    """B^-½ z, B^½ z and z' log(B) z for each probe z."""

    inverse_root: Matrix
    root: Matrix
    log: Vector
    converged: bool


def lanczos(product: Product, probes: Matrix, tolerance: float) -> Powers:
    """Return functions of B at the probes, stopping at a relative residual of `tolerance`."""
    norms = np.linalg.norm(probes, axis=1)
    current, before = probes / norms[:, None], np.zeros_like(probes)
    vectors: list[Matrix] = []
    diagonals, couplings = [], []
    coupling, pivot, residual = np.zeros(len(probes)), np.ones(len(probes)), np.ones(len(probes))
    while len(vectors) < MOST_STEPS and residual.max() > tolerance:
        vectors.append(current.astype(np.float32))
        image = product(current) - coupling[:, None] * before
        diagonal = np.einsum("ij,ij->i", image, current)
        image -= diagonal[:, None] * current
        pivot = diagonal - coupling**2 / pivot
        coupling = np.linalg.norm(image, axis=1)
        residual *= coupling / np.abs(pivot)
        diagonals.append(diagonal)
        couplings.append(coupling)
        before, current = current, image / np.maximum(coupling, 1e-150)[:, None]

    weights, log = np.empty((2, len(vectors), len(probes))), np.empty(len(probes))
    for j, (main, off) in enumerate(
        zip(np.transpose(diagonals), np.transpose(couplings), strict=True)
    ):
        values, turn = eigh_tridiagonal(main, off[:-1])
        values = np.maximum(values, 1e-12)
        weights[:, :, j] = norms[j] * (values ** np.array([[-0.5], [0.5]]) * turn[0]) @ turn.T
        log[j] = norms[j] ** 2 * turn[0] ** 2 @ np.log(values)
    inverse_root, root = (
        np.asarray(sum(w[:, None] * vector for w, vector in zip(rows, vectors, strict=True)))
        for rows in weights
    )
    return Powers(inverse_root, root, log, bool(residual.max() <= tolerance))
