"""A new kind of penalised term is one class. Here it is a common ridge on some covariates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import dstvc
from dstvc.fitting.penalised import KINDS
from dstvc.fitting.penalised.ridged import Ridged
from tests.effects.panels import AXES, Mixed, table, with_family
from tests.oracle import Posterior
from tests.panels import independent

GENES = [f"gene{j}" for j in range(12)]
CLOSE = {"rtol": 2e-5, "atol": 2e-6}


class Genes(Ridged):
    @property
    def spans(self):
        columns = np.flatnonzero(np.isin(self.design.names, GENES))
        return {"genes": columns} if columns.size else {}


@pytest.fixture(autouse=True)
def registered():
    KINDS.append(Genes)
    yield
    KINDS.remove(Genes)


class WithGenes(Mixed):
    """The oracle, in which the standardised genes are one more process of the intercept."""

    def basis(self, process, table):
        if process != "genes":
            return super().basis(process, table)
        fitted = self.table[GENES]
        return ((table[GENES] - fitted.mean()) / fitted.std(ddof=0)).to_numpy()

    def eigenvalues(self, process):
        return np.ones(len(GENES)) if process == "genes" else super().eigenvalues(process)


def panel(size, family="gaussian"):
    data, random = table(bend=0), np.random.default_rng(1)
    genes = random.normal(size=(len(data), len(GENES)))
    effect = genes @ random.normal(0, size, len(GENES))
    data[GENES] = 3 + genes * np.arange(1, 1 + len(GENES))
    return with_family(data.assign(eta=data.eta + effect, y=data.y + effect), family)


def fitted(data, genes, **arguments):
    terms, options = {"Intercept": "ST", "b": "S", ...: "LM"}, independent()
    x = ["a", "b", *genes]
    return dstvc.fit(data, "y", x, **AXES, terms=terms, options=options, **arguments)


@pytest.mark.filterwarnings("ignore:.* is overdispersed")
@pytest.mark.parametrize(
    ("family", "groups"), [("gaussian", {}), ("gaussian", {"ward": ()}), ("poisson", {})]
)
def test_it_is_fitted_and_counted_as_the_dense_oracle_has_it(family, groups):
    data = panel(0.5, family)
    fit = fitted(data, GENES, family=family, groups=list(groups))
    dense = WithGenes(data, fit, {}, groups)

    def at(level):
        return Posterior(dense, dense.held() | {("Intercept", "genes"): (np.exp(level), 1)}, family)

    def loglik(truth):
        return dense.loglik(truth.thetas) if family == "gaussian" else truth.laplace

    level = optimize.brentq(lambda level: at(level).edf - fit.edf, -12, 8, xtol=1e-9)
    truth = at(level)
    assert fit.converged
    assert_allclose([fit.loglik, fit.deviance], [loglik(truth), truth.deviance], **CLOSE)
    assert_allclose(fit.predict(data, scale="link"), truth.eta, **CLOSE)
    errors = truth.covariance.diagonal()[-len(GENES) :] * np.exp(level) / data[GENES].var(ddof=0)
    assert_allclose(fit.fixed["std_error"][GENES], np.sqrt(errors), **CLOSE)
    assert max(loglik(at(level + step)) for step in (-0.2, 0.2)) < fit.loglik
    processes = [term for term in truth.thetas if term[1] not in ("genes", *groups)]
    size = dense.size(processes) + 1 + len(groups) - (family != "gaussian")
    assert fit.aic == pytest.approx(2 * size - 2 * fit.loglik)


def test_it_is_dropped_if_it_does_not_pay():
    data = panel(0)
    fit, without = fitted(data, GENES), fitted(data, [])
    assert_allclose(fit.fixed["estimate"][GENES], 0, atol=1e-6)
    assert_allclose([fit.bic, fit.edf], [without.bic, without.edf], atol=0.05)
