"""The procedure that the rules name."""

from dstvc.arrays import Vector
from dstvc.model.rules import Rules
from dstvc.reml.likelihood import Problem
from dstvc.select import published, refined
from dstvc.select.selected import Selected


def select(
    problem: Problem, rules: Rules, earlier: Selected | None = None, guess: Vector | None = None
) -> Selected:
    """Return the selected model. `earlier` is that of a like problem; `guess` has coefficients."""
    if not rules.refined:
        return published.select(problem, rules, guess)
    if earlier is None:
        return refined.select(problem, rules, guess)
    return refined.select_again(earlier, problem, rules)
