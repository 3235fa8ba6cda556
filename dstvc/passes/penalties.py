"""From a plain Gram matrix to the one in which curves are penalised and groups eliminated."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from dstvc.arrays import Index, Matrix, Vector
from dstvc.bases.mesh import Mesh
from dstvc.linalg.coupling import Coupling
from dstvc.linalg.diffuse import Diffuse
from dstvc.linalg.gram import Gram
from dstvc.linalg.groups import Lean, Taken
from dstvc.linalg.inverse import Inverse
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.passes.groups import Crosses, GroupSums
from dstvc.plan import plan

_MISSED = 1e-3  # the share of a direction of X that some rows hold, below which they lack it
_POWERS = 4  # steps of the power method


@dataclass(frozen=True)
class Squares:
    """X'WX, U'WX and U'WU."""

    fixed: Matrix
    border: Matrix
    own: csr_array

    @classmethod
    def of(cls, sums: Crosses) -> "Squares":
        return cls(sums.fixed, np.ascontiguousarray(sums.border.T), sums.matrix())

    def eliminated(self, effects: Effects, boost: float = 1.0) -> tuple[Inverse, Matrix, Matrix]:
        """Return M⁻¹, M⁻¹U'WX, and what the effects leave of X'WX, with Λ over the `boost`."""
        inverse = Inverse.of(self.own + effects.precision / boost, *effects.factors[0].shape)
        lean = inverse.solve(self.border)
        left = self.fixed - self.border.T @ lean
        return inverse, lean, (left + left.T) / 2


@dataclass(frozen=True)
class Grouped:
    """The groups' rows of the Gram matrix. The `coupling` goes with the `part`, if there is one.

    Diffuse groups have no coupling.
    """

    whole: Squares
    part: Squares | None
    coupling: Coupling | None
    excess: Vector

    def boost(self, effects: Effects) -> float:
        """Return the factor on the part's weights at which it retains as much as all rows do."""
        if self.part is None:
            return 1.0
        diagonal = self.part.own.diagonal() + effects.precision.diagonal()
        return 1 / max(1 - float(np.sum(self.excess / diagonal) / self.whole.fixed[0, 0]), 0.5)

    @classmethod
    def of(
        cls, design: Design, mesh: Mesh, sums: GroupSums, gram: Gram, nodes: tuple[Index, Index]
    ) -> "Grouped":
        """Return them beside a Gram matrix, whose frame holds these site and time nodes."""
        if sums.cells is None:
            return cls(Squares.of(sums.whole), None, None, sums.excess)
        effect, cell = np.divmod(sums.cells.keys, len(mesh.sites) * len(mesh.times))
        site, time = map(np.searchsorted, nodes, np.divmod(cell, len(mesh.times)))
        starts = np.searchsorted(effect, np.arange(sums.whole.border.shape[1] + 1))
        values = design.mixing @ sums.cells.values
        return cls(
            Squares.of(sums.whole),
            None if sums.part is None else Squares.of(sums.part),
            Coupling(gram.margins[0].frame, starts, site, time, values),
            sums.excess,
        )


def penalised(
    gram: Gram, ridge: Vector, grouped: Grouped | None, effects: Effects | None
) -> tuple[Gram, Lean | None]:
    """Return the matrix with a `ridge` on X's columns and without the effects, and their lean."""
    layout, border, lean = gram.layout, gram.border.copy(), None
    taken: Taken | Diffuse | None = None
    fixed, cross, margins = border[:, : layout.fixed], border[:, layout.fixed :], gram.margins
    if grouped is not None and effects is not None and grouped.coupling is None:
        inverse, means, left = grouped.whole.eliminated(effects)
        taken = Diffuse.of(layout, border, left, means)
        lean, fixed[:], cross[:] = Lean(inverse, means, taken), left, left @ taken.slopes
    elif grouped is not None and effects is not None and grouped.coupling is not None:
        whole, boost = grouped.whole.eliminated(effects), grouped.boost(effects)
        inverse, means, left = whole
        if grouped.part is not None:
            inverse, means, left = grouped.part.eliminated(effects, boost)
            margins = (
                (replace(margins[0], weights=boost * margins[0].weights),)
                if cross.size
                else margins
            )
        taken = Taken(layout, margins[0], grouped.coupling, inverse, boost)
        lean = Lean(whole[0], whole[1], taken)
        cross -= grouped.coupling.maps(np.ones(layout.shape, bool))[1](means).reshape(cross.shape)
        fixed[:] = whole[2]
        if grouped.part is not None:
            cross[:] = (
                boost * _congruence(boost * left + np.diag(ridge), fixed + np.diag(ridge)) @ cross
            )
    fixed += np.diag(ridge)
    plain = gram.plain or gram
    return Gram(layout, border, margins, gram.absorbed, plain, gram, ridge, taken), lean


def are_diffuse(gram: Gram, grouped: Grouped, effects: Effects, shown: int, rows: int) -> bool:
    """Return whether the groups would take little from any main effect in so many `rows`.

    The sums are of the rows `shown`, of which labels take a share by chance. Powers of the groups'
    part in Z'WZ, beyond that in X, find the direction from which they take the most.
    """
    assert grouped.coupling is not None
    layout, (inverse, means, left) = gram.layout, grouped.whole.eliminated(effects)
    ours = Taken(layout, gram.margins[0], grouped.coupling, inverse, 1.0)
    theirs = Diffuse.of(layout, gram.border, left, means)
    active = np.zeros(layout.shape, bool)
    active[:, 1:, 0] = active[:, 0, 1:] = True
    products = [part.product(active) for part in (ours, theirs)]
    image = active * np.random.default_rng(0).normal(size=(1, *layout.shape))
    for _ in range(_POWERS):
        stacks = image / (np.linalg.norm(image) + 1e-300)
        image = active * (products[1](stacks) - products[0](stacks))
    most = float(np.vdot(stacks, image) / (gram.margins[0].form(active, stacks) + 1e-300))
    own = grouped.whole.own.diagonal()
    by_chance = np.sum(own / (own + effects.precision.diagonal())) / shown
    return bool(max(most - by_chance, 0) + len(own) / rows < plan().diffuse_share)


def _congruence(part: Matrix, whole: Matrix) -> Matrix:
    """Return T with T part T' = whole, which keeps a matrix positive when X's block is replaced."""
    shares, vectors = eigh(part, whole)
    return np.asarray((whole @ vectors / np.sqrt(np.maximum(shares, _MISSED))) @ vectors.T)
