"""H û = A'y for the selected terms: a dense head, and a tail that is never a matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dstvc.arrays import Index, Matrix, Vector
from dstvc.linalg.krylov import Product
from dstvc.model.layout import Prior, Term, Theta, prior_sd
from dstvc.model.leading import HeadSize, choose_head
from dstvc.plan import plan
from dstvc.reml.holes import Depths
from dstvc.reml.likelihood import Problem
from dstvc.reml.patches import Patches, make_patches

_ROOM = 2.0  # patches are chosen for prior sds so many times larger, since θ will move
_OUTGROWN = 2.0  # times a tail column's information, from which its holes are looked at again


@dataclass(frozen=True)
class Equations:
    """All that is kept from one θ or y to the next.

    The `columns` are in the order of the terms, after the fixed effects, and `head` holds positions
    among them, of the columns in `parts`. `product` multiplies by their Gram matrix, and
    `single_product` does so in float32. The `depths` are for the prior sd `scale`. A `single` head
    has float32's digits.
    """

    terms: list[Term]
    spectra: list[Vector]
    columns: Index
    size: HeadSize
    head: Index
    parts: list[Index]
    head_blocks: list[list[Matrix]]
    single: bool
    patches: list[Patches]
    depths: Depths | None
    scale: Vector
    product: Product
    single_product: Callable[[], Product]

    @classmethod
    def of(
        cls, problem: Problem, prior: Prior, size: HeadSize, *, single: bool = True
    ) -> "Equations":
        """Return them with a single head, if that is allowed and the head is worth it."""
        layout, gram, terms = problem.layout, problem.gram, sorted(prior.thetas)
        used = [layout.in_spectrum(term, prior.positive) for term in terms]
        columns = np.concatenate([np.arange(layout.fixed), *(own for own, _ in used)])
        spectra = [spectrum for _, spectrum in used]

        leading = choose_head(layout, terms, prior.positive, frozenset(), size)
        parts = [np.arange(layout.fixed), *(layout.columns(t)[leading[t]] for t in terms)]
        head = np.flatnonzero(np.isin(columns, np.concatenate(parts)))
        scale = prior_scale(problem, columns, [prior.thetas[term] for term in terms], spectra)
        # A dense solution is exact, and a penalty is found from small differences in the head.
        single &= plan().single_columns <= len(head) < len(columns) and gram.unpenalised is None
        patches = make_patches(gram, columns, head, _ROOM * scale)
        return cls(
            terms,
            spectra,
            columns,
            size,
            head,
            parts,
            gram.triangle(parts, single=single),
            single,
            patches,
            Depths.of(gram, columns, head, scale, patches),
            scale,
            gram.product(columns),
            cache(lambda: gram.product(columns, single=True)),
        )

    def in_float64(self, problem: Problem) -> "Equations":
        """Return them with an exact head. The patches stay, since an overlap is theirs."""
        return replace(self, head_blocks=problem.gram.triangle(self.parts), single=False)

    def deepened(self, problem: Problem, prior: Prior) -> "Equations":
        """Return them with new depths, if the prior has outgrown the present ones."""
        thetas = [prior.thetas[term] for term in self.terms]
        scale = prior_scale(problem, self.columns, thetas, self.spectra)
        usual = problem.gram.diagonal[self.columns]
        growth = (1 + usual * scale**2) / (1 + usual * self.scale**2)
        if np.delete(growth, self.head).max(initial=0) < _OUTGROWN:
            return self
        depths = Depths.of(problem.gram, self.columns, self.head, scale, self.patches)
        return replace(self, depths=depths, scale=scale)

    @property
    def dense(self) -> bool:
        """Whether the head is everything."""
        return len(self.head) == len(self.columns)


def prior_scale(
    problem: Problem, columns: Index, thetas: list[Theta], spectra: list[Vector]
) -> Vector:
    """Return V^½ for the columns: 1 for a fixed effect, and otherwise its prior sd over σ √φ."""
    fixed = problem.layout.fixed
    scale = np.concatenate([np.ones(fixed), *map(prior_sd, thetas, spectra)])
    scale[fixed:] *= problem.deflation(columns[fixed:])
    return scale
