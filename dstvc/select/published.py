"""Reluctant interaction selection, as in Murakami, Shirota, Kajita and Kajita (arXiv:2410.07229).

The restricted likelihood and its criterion are the paper's:

    l   = −½ log|H| − (N − P)/2 · (1 + log(2π d / (N − P)))        reml/likelihood.py
    BIC = −2 l + log(N) · (P + dim Θ + 1)                          select/evidence.py

A candidate with scaled columns A_κ costs only its own size. With C = A'A_κ (reml/schur.py):

    Q = A_κ'A_κ + I − C'H⁻¹C        g = A_κ'y − C'H⁻¹A'y
    log|H| grows by log|Q|          d falls by g'Q⁻¹g
"""

from dstvc.arrays import Vector
from dstvc.model.rules import Rules
from dstvc.reml.likelihood import Problem
from dstvc.select import spectra
from dstvc.select.selected import Selected
from dstvc.select.selection import Selection
from dstvc.select.tail import with_tail

_GAIN_LEFT = 1e-4  # in l, by the search for one term's θ
_SETTLED = 1e-3  # a sweep that lowers BIC by less than this is the last


def select(problem: Problem, rules: Rules, guess: Vector | None = None) -> Selected:
    """Return the paper's choice of terms. `guess` is a start for the coefficients."""
    selection = Selection.empty(problem, rules, _GAIN_LEFT)

    # Step 1. Visit each main effect: maximise l over its θ, and keep it if that lowers BIC.
    selection.sweep(rules.main_effects)
    spectra.settle(selection, rules.main_effects)  # unless spectrum="positive", as in the paper
    selection.sweep_until(rules.main_effects, _SETTLED)

    # Step 2. With every earlier θ held, add the interaction that lowers BIC most, while one does.
    selection.add(rules.interactions)

    # The paper's model is small enough to be its head. A larger one is refitted on all its columns.
    solution, has_tail = with_tail(selection, problem, guess)
    return Selected(solution, selection.gains, refits=has_tail).refitted(rules)
