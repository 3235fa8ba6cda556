"""The default procedure: the published steps, and then revisions until nothing changes.

Every term, in the model or out of it, is judged by its log odds: see `evidence`.
"""

from dataclasses import replace

from dstvc.arrays import Vector
from dstvc.model.layout import SPACE, Prior
from dstvc.model.rules import Rules
from dstvc.reml.likelihood import Problem
from dstvc.reml.solver import solve_again
from dstvc.select import spectra
from dstvc.select.faint import with_faint_terms
from dstvc.select.head import Head
from dstvc.select.selected import Selected
from dstvc.select.selection import MOST_SWEEPS, Choice, Selection
from dstvc.select.shapes import reshaped, with_paces
from dstvc.select.tail import less_tail, tail_start, with_tail

_GAIN_LEFT = 0.02  # in l, by the search for one term's θ
_SETTLED = 1.0  # a sweep that lowers the criterion by less than this is the last


def select(problem: Problem, rules: Rules, guess: Vector | None = None) -> Selected:
    """Return the selected model.

    A `guess` at the coefficients keeps most of the tail from leaking into the first choice, which
    in a large panel would take every term.
    """
    first = problem
    if guess is not None:
        beyond = guess.copy()
        beyond[Head.of(problem, rules.candidates).every_column()] = 0
        first = problem.less(beyond)
    selection = _on_the_head(first, rules, revised_later=guess is not None)
    selection.head = replace(selection.head, problem=problem)
    selected = _under_positive_space(selection, guess) if spectra.may_be_misled(selection) else None
    if selected is None:
        selected, has_tail = _roughly_whole(selection, guess)
        if has_tail or guess is not None:
            selected = _given_the_tail(selected, selection)
    return selected if rules.provisional else with_faint_terms(selected, selection)


def select_again(earlier: Selected, problem: Problem, rules: Rules) -> Selected:
    """Return the selected model, starting from that of a like problem."""
    solution = reshaped(solve_again(earlier.solution, problem), rules)
    problem = solution.problem
    faint = frozenset(term for term in earlier.faint if not problem.calibrates(term.covariate))
    selected = replace(earlier, solution=solution, faint=faint).refitted(rules, rough=True)
    head = Head.of(problem, rules.candidates, solution.prior.positive, frozenset())
    rules = replace(rules, keep=rules.keep | faint)
    selection = Selection(head, rules, solution.prior, _GAIN_LEFT, hierarchical=True)
    selected = _given_the_tail(selected, selection)
    paced = with_paces(selected.solution, rules) if rules.provisional else selected.solution
    if paced is not selected.solution:
        return replace(selected, solution=paced).refitted(rules)
    return with_faint_terms(selected, selection)


def _roughly_whole(selection: Selection, guess: Vector | None) -> tuple[Selected, bool]:
    solution, has_tail = with_tail(selection, selection.head.problem, guess)
    return Selected(solution, selection.gains).refitted(selection.rules, rough=True), has_tail


def _under_positive_space(selection: Selection, guess: Vector | None) -> Selected | None:
    """Move the selection to that spectrum and finish, unless its fit still wants the full one."""
    lean = selection.under(replace(selection.prior, positive=selection.prior.positive | {SPACE}))
    problem, rules = selection.head.problem, selection.rules
    lean.head = Head.of(problem, rules.candidates, lean.prior.positive, frozenset())
    selected = _roughly_whole(lean, guess)[0]
    if spectra.wants_full_space(selection, selected.solution):
        return None
    selection.head = lean.head
    return _given_the_tail(selected, selection)


def _on_the_head(problem: Problem, rules: Rules, *, revised_later: bool) -> Selection:
    """Take the published steps and revise them, on each candidate's broadest columns."""
    selection = Selection.empty(problem, rules, _GAIN_LEFT, hierarchical=True)
    selection.sweep(rules.main_effects)
    first = set(selection.prior.thetas)
    # Space's main effects hold all its vectors, so they settle its spectrum. A time axis can be
    # mimicked by another, so its interactions get a say too.
    spectra.settle(selection, rules.main_effects, later=selection.undecided - {SPACE})
    if set(selection.prior.thetas) != first:
        selection.sweep_until(rules.main_effects, _SETTLED)
    selection.add(rules.interactions)
    if revised_later and not selection.untried:
        # What is left out will be weighed given the tail, but a false term would slow the solves.
        _prune(selection)
        return selection
    for _ in range(MOST_SWEEPS):
        if not _revise(selection):
            break
    return selection


def _revise(selection: Selection) -> bool:
    """Refit each θ, prune, and weigh what was left out. Return whether the choice changed."""
    before = selection.choice
    # A calibrated head holds each θ as it prunes, so that can wait until nothing more joins.
    if early := selection.head.calibrated:
        _extend(selection)
    if selection.choice == before:
        _prune(selection)
        if not early or selection.choice != before:
            _extend(selection)
    return selection.choice != before


def _prune(selection: Selection) -> None:
    chosen, positive = selection.prior.thetas, selection.prior.positive
    due = {parent for term in chosen for parent in term.parents}.union(chosen)
    spectra.sweep(selection, [term for term in selection.rules.candidates if term in due])
    # An axis that has gone back to the full spectrum stays there, or it could swing.
    selection.undecided -= positive - selection.prior.positive


def _extend(selection: Selection) -> None:
    chosen = selection.prior.thetas
    spectra.add(selection, [term for term in selection.rules.candidates if term not in chosen])


def _given_the_tail(selected: Selected, selection: Selection) -> Selected:
    """Revise with the fitted tail taken from y, lest it leak into other terms, and refit.

    Terms near their price may come and go in a circle. The largest model of that circle then stays.
    """
    head, selection.undecided = selection.head, frozenset()
    seen: dict[Choice, tuple[Selected, Selection]] = {}
    for _ in range(MOST_SWEEPS):
        solution = selected.solution
        selection.head, selection.prior = less_tail(head, solution), solution.prior
        choice = selection.choice
        if not _revise(selection):
            break
        seen[choice] = selected, selection.under(solution.prior)
        if selection.choice in seen:
            circle = list(seen)[list(seen).index(selection.choice) :]
            selected, weighed = seen[max(circle, key=lambda one: len(one.terms))]
            selection.adopt(weighed)
            break
        fresh = tail_start(head, selection.prior).thetas
        thetas = {term: solution.prior.thetas.get(term, theta) for term, theta in fresh.items()}
        prior = Prior(thetas, solution.prior.positive, solution.prior.held)
        selected = replace(selected, solution=solve_again(solution, prior=prior))
        selected = selected.refitted(selection.rules, rough=True)
    return replace(selected, gains=selection.gains)
