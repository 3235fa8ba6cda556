"""Curves: the columns by which each bends are one term."""

from dataclasses import replace

from dstvc.arrays import Index
from dstvc.errors import warn
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.penalised.base import Contribution
from dstvc.fitting.penalised.ridged import Ridged, is_selected, shrinkage
from dstvc.model.layout import Term
from dstvc.model.rules import Rules
from dstvc.spec.effects import MOST_RANK, default_rank

_COARSE = 6.0  # times a curve's standard error: the size of the finest quarter of its columns


class CurveTerms(Ridged):
    @property
    def spans(self) -> dict[str, Index]:
        return self.design.bends

    def kept(self, name: str, rules: Rules) -> bool:
        return Term(self.design.names.index(name), ()) in rules.keep

    def contribution(self, outcome: Outcome) -> Contribution:
        """The model keeps each curve's effective number of parameters, which is 1 for a line."""
        solution, edf = outcome.selected.solution, {}
        for name, span in self.spans.items():
            edf[name] = 1 + (len(span) - shrinkage(solution, span)) * is_selected(outcome.now, span)
            _warn_if_coarse(name, span, outcome)
        return (
            super()
            .contribution(outcome)
            ._replace(added_to=lambda model: replace(model, curves=edf))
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
