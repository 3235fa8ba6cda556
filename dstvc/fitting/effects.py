"""From a fit's outcome to what a model keeps of its curves and its groups."""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, kron

from dstvc.arrays import Index, Matrix, Vector
from dstvc.errors import warn
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.penalties import is_straight, polished
from dstvc.linalg.groups import Lean
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.model.noise import Sites
from dstvc.passes.quadratic import Quadratic
from dstvc.reml.groups import informed
from dstvc.results.group_tables import in_units
from dstvc.results.groups import Groups
from dstvc.results.model import Model
from dstvc.spec.effects import MOST_RANK, default_rank

_NUMBERS = 2**23  # in the effects × head columns, and in the directions × all columns
_DRAWS = 64
_TELLING = 1.5  # a label's working weight: that of about eight yes/no answers
_COARSE = 6.0  # times a curve's standard error: the size of the finest quarter of its columns
_WIDE = 0.1  # a variance on the scale of the link, below which that does not matter


class Penalised:
    """What curves and groups add to a fit's `edf`, to its log|H|, and to the `size` of its θ.

    `curves` has each curve's effective number of parameters, which is 1 for a line.
    """

    def __init__(self, design: Design, outcome: Outcome) -> None:
        now, solution = outcome.now, outcome.selected.solution
        self.edf, self.logdet, self.size, self.curves = 0.0, 0.0, 0, {}
        self._lean, self._effects = now.lean, now.effects_at(outcome.mean)
        ridge = solution.problem.gram.ridge
        for name, span in design.bends.items():
            assert ridge is not None
            assert now.request.ridge is not None
            shrunk, bends = (
                float(ridge[span] @ solution.root.variance[span]),
                not is_straight(now, span),
            )
            self.edf -= shrunk
            self.logdet -= float(np.log(now.request.ridge[span]).sum())
            self.size += bends
            self.curves[name] = 1 + (len(span) - shrunk) * bends
            _warn_if_coarse(name, span, outcome)
        if self._effects is not None and self._lean is not None:
            parts = informed(
                (outcome.field or outcome.selected).solution, self._effects, self._lean
            )
            self._edf = np.array([np.trace(part) for part in parts])
            self.edf += float(self._edf.sum())
            self.logdet += self._lean.inverse.logdet + self._effects.logdet
            self.size += sum(len(part) * (len(part) + 1) // 2 for part in parts)
            self._effects = polished(outcome.selected.solution, now, self._effects)
            _warn_if_understated(design, now, self._effects)

    def added_to(self, model: Model) -> Model:
        model, effects, lean = replace(model, curves=self.curves), self._effects, self._lean
        if effects is None or lean is None:
            return model
        directions, shifts, spread, drawn = _directions(model.split[0], lean)
        blocks = [
            kron(eye_array(factor.shape[0]), in_units(model.design.coding, factor), "coo")
            for factor in effects.factors
        ]
        units = csr_array(block_diag(blocks))
        given = lean.inverse.forms(units)
        errors = np.sqrt(model.scale * given + np.square(units @ spread).sum(axis=1))
        groups = Groups(
            effects, model.scale, lean.inverse, directions, shifts, drawn, errors, self._edf
        )
        return replace(
            model,
            groups=groups,
            noise=replace(model.noise, sites=_sites(model, groups, lean, given)),
        )


def _warn_if_coarse(name: str, span: Index, outcome: Outcome) -> None:
    """Warn where a curve's finest columns hold so much that the next ones would hold some too."""
    solution, finest = outcome.selected.solution, span[len(span) - len(span) // 4 :]
    problem = solution.problem
    estimate = outcome.mean[finest] * problem.deflation(finest)
    information = problem.gram.fixed.diagonal()[finest] / solution.variance
    rank = len(span) + 1
    # A knot at each distinct value leaves nothing out.
    given = outcome.now.request.design.coding.schema.smooths[name]
    limited = rank >= (given or default_rank(problem.observations))
    if limited and information @ estimate**2 > _COARSE**2 * rank:
        remedy = f"Give Smooth({name!r}, rank={min(2 * rank, MOST_RANK)}), or transform {name!r}"
        warn(
            f"The curve of {name!r} has more detail than its rank of {rank} can show, so its band "
            f"is too narrow. {remedy if rank < MOST_RANK else f'Transform {name!r}'} if it bends "
            "sharply in one place."
        )


def _warn_if_understated(design: Design, now: Quadratic, effects: Effects) -> None:
    """Warn where labels tell so little that the working model misjudges their variance."""
    if design.family.scaled or now.grouped is None:
        return
    names = {design.coding.schema.key(name): name for name in design.coding.labels}
    weights = effects.split(now.grouped.whole.own.diagonal())
    for (factor, covariance, _), weight in zip(effects.parts, weights, strict=True):
        if factor.key in names and np.median(weight[:, 0]) < _TELLING and covariance[0, 0] > _WIDE:
            warn(
                f"A typical label of {names[factor.key]!r} has very few events or answers, so the "
                "group's sd may be understated by a tenth or more. Merge labels, or read it as a "
                "lower bound."
            )


def _sites(model: Model, groups: Groups, lean: Lean, given: Vector) -> Sites | None:
    """Return the sites with the levels that were fitted as a group's, to be in the intercept."""
    sites, effects = model.noise.sites, groups.effects
    for (factor, covariance, level), start in zip(effects.parts, effects.starts, strict=False):
        if factor.key is None and sites is not None:
            own, ridge = slice(start, start + factor.size), 1 / float(covariance[0, 0])
            return replace(
                sites, ridge=ridge, level=level[:, 0], error=given[own], means=lean.fixed[own]
            )
    return sites


def _directions(model: Model, lean: Lean) -> tuple[Matrix, Matrix, Matrix, bool]:
    """Return the `directions`, `shifts` and `drawn` of `Groups`, and before the last a finer root.

    That root F has FF' = K Cov K', and is exact wherever it is small enough.
    """
    posterior, layout = model.posterior, model.design.layout
    tail = posterior.unit * posterior.draws / np.sqrt(max(len(posterior.draws), 1))
    count, effects, spread = len(posterior.head_root), len(lean.fixed), None
    if effects * count <= _NUMBERS:
        spread = lean.dense(posterior.head) @ posterior.head_root.T
        spread = np.hstack([spread, lean.fall(model.everywhere(tail))])
    rank = min(effects, count + len(tail))
    drawn = spread is None or (rank > _DRAWS and rank * layout.size > _NUMBERS)
    if spread is None or drawn:
        turn = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, count + len(tail)))
        turn /= np.sqrt(_DRAWS)
    else:
        turn = np.linalg.qr(spread.T)[0].T if effects == rank else np.eye(rank)
    rows = model.everywhere(turn[:, count:] @ tail)
    rows[:, posterior.head] += turn[:, :count] @ posterior.head_root
    shifts = lean.fall(rows) if spread is None else spread @ turn.T
    kept = np.asfortranarray(shifts, np.float32 if drawn else float)
    return rows[:, posterior.columns], kept, shifts if spread is None else spread, drawn
