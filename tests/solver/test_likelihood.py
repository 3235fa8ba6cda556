"""The likelihood, its Schur updates and its gradient, at any θ."""

import numpy as np
import pytest
from hypothesis import assume, given
from numpy.testing import assert_allclose

import dstvc
from dstvc.model.layout import Prior, Theta, log_spectrum, prior_sd
from dstvc.model.leading import HeadSize
from dstvc.reml.schur import Conditioned, SchurUpdate
from dstvc.reml.solver import solve, solve_again, with_overlap
from tests.panels import cases, quick, whole

TERMS = {"Intercept": ["space"], "a": ["t", "space:t"], "b": ["space"]}


class Both:
    """A problem with random θ, in the solver's units and in the oracle's."""

    def __init__(self, case):
        statistics = dstvc.accumulate(case.data(), terms=TERMS, **case.arguments)
        design, self.problem, self.dense = statistics._design, statistics._problem, case.dense()
        self.layout, random = design.layout, np.random.default_rng(case.seed)
        self.positive = frozenset(self.layout.axes_with("positive"))
        self.thetas, self.theirs = {}, {}
        for key, term in design.terms(statistics._candidates).items():
            theta = self.thetas[term] = Theta(random.uniform(-4, 0), random.uniform(0, 3))
            points = np.prod([len(self.dense.bases[axis].points) for axis in key[1].split(":")])
            size = np.mean(self.dense.X[:, self.dense.covariates.index(key[0])] ** 2)
            top = self.dense.eigenvalues(key[1]).max() ** theta.alpha
            self.theirs[key] = np.exp(theta.strength) * points / size / top, theta.alpha
        self.constant = np.log(self.dense.w).sum() / 2 - np.log(self.dense.X[:, 1:].std(0)).sum()

    def spectrum(self, term):
        return log_spectrum(self.layout.eigenvalues(term, self.positive))

    def last_given_the_others(self):
        *earlier, last = self.thetas
        groups = [np.arange(self.layout.fixed), *map(self.layout.columns, self.thetas)]
        score = self.problem.score[np.concatenate(groups)]
        system = Conditioned(whole(self.problem.gram, groups), score, self.problem.total, 0.0)
        steps = [(np.ones(self.layout.fixed), 0.0)]
        steps += [(prior_sd(self.thetas[term], self.spectrum(term)), 1.0) for term in earlier]
        for scale, ridge in steps:
            joining, rest = np.split(np.arange(len(system.score)), [len(scale)])
            system = system.given(joining, scale, rest, ridge)
        return last, system


def differences(function, point):
    steps = 1e-5 * np.eye(len(point))
    return [(function(point + step) - function(point - step)) / 2e-5 for step in steps]


@quick(8)
@given(cases)
def test_a_schur_update_has_the_dense_likelihood_and_its_gradient(case):
    both = Both(case)
    term, candidate = both.last_given_the_others()

    def joined(theta):
        return SchurUpdate(both.problem, candidate, both.spectrum(term), Theta(*theta))

    point, loglik = joined(both.thetas[term]), both.dense.loglik(both.theirs)
    without = both.dense.loglik(dict(list(both.theirs.items())[:-1]))
    assert point.objective + both.constant == pytest.approx(loglik, abs=1e-6)
    assert point.gain == pytest.approx(loglik - without, abs=1e-6)
    expected = differences(lambda theta: joined(theta).objective, np.array(both.thetas[term]))
    assert_allclose(point.derivatives.gradient, expected, atol=1e-5)


@quick(8)
@given(cases)
def test_the_whole_model_has_the_dense_likelihood_and_its_gradient(case):
    both = Both(case)
    start = solve(both.problem, Prior(both.thetas, both.positive), size=HeadSize(10_000, 0, 0))
    assert start.objective + both.constant == pytest.approx(
        both.dense.loglik(both.theirs), abs=1e-6
    )
    assert_allclose(start.derivatives.gradient, by_differences(start), atol=1e-5)


@quick(5)
@given(cases)
def test_an_iterative_solution_has_the_gradient_of_its_objective_and_nearly_the_true_one(case):
    both = Both(case)
    prior = Prior(both.thetas, both.positive)
    start = with_overlap(solve(both.problem, prior, size=HeadSize(0, 1000, 4)), seed=0)
    assume(not start.exact)
    start.improve(1e-14)
    exact = solve(both.problem, prior, size=HeadSize(10_000, 0, 0)).derivatives
    assert_allclose(start.derivatives.gradient, by_differences(start), atol=2e-4)
    error = np.abs(start.derivatives.gradient - exact.gradient)
    assert (error < 0.1 + np.sqrt(exact.information.diagonal())).all()


def by_differences(start):
    def objective(values):
        thetas = {
            t: Theta(*pair) for t, pair in zip(start.terms, values.reshape(-1, 2), strict=True)
        }
        solution = solve_again(start, prior=start.prior.updated(thetas))
        solution.improve(1e-14)
        return solution.objective

    return differences(objective, np.ravel(start.thetas))
