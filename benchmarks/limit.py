"""The limit of accuracy: the posterior mean under the true prior, from plain NumPy and SciPy."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist


def covariance(distance):
    """Return E Λ E' over the positive eigenvalues of the centred kernel."""
    kernel = np.exp(-distance / minimum_spanning_tree(distance).max()) - np.eye(len(distance))
    centring = np.eye(len(distance)) - 1 / len(distance)
    values, vectors = np.linalg.eigh(centring @ kernel @ centring)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def posterior_mean(panel, period):
    """Return β for a panel of `dstvc.simulate` in which every coefficient has every process."""
    sites = np.column_stack([panel.east, panel.north])
    space = covariance(cdist(sites, sites))
    steps, phases = panel.time.values[:, None], np.arange(period)[:, None]
    around = np.minimum(cdist(phases, phases), period - cdist(phases, phases))
    phase = panel.time.values % period
    time = covariance(cdist(steps, steps)) + covariance(around)[np.ix_(phase, phase)]
    seen = panel.y.notnull().values
    x = np.stack([np.ones(seen.shape), *(panel[name] for name in panel.covariate.values[1:])])
    tau2 = panel.tau2.values[:, None, None]

    def coefficients(dual):
        scaled = np.zeros(x.shape)
        scaled[:, seen] = x[:, seen] * dual
        mains = space @ scaled.sum(2, keepdims=True) + scaled.sum(1, keepdims=True) @ time
        # The constant parts have a variance of 10, which is flat beside their standard errors.
        return tau2 * (mains + space @ scaled @ time) + 10 * scaled.sum((1, 2), keepdims=True)

    size = seen.sum()
    marginal = LinearOperator((size, size), lambda v: v + (x * coefficients(v)).sum(0)[seen])
    dual, failed = cg(marginal, panel.y.values[seen], rtol=1e-5, maxiter=5000)
    assert not failed
    return coefficients(dual)
