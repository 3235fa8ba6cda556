"""The method in plain dense algebra: an explicit Z and an N × N likelihood. It imports no dstvc.

A table has the columns `y`, `east` and `north`. A term is a (covariate, process) pair, and its θ is
(τ²/σ², α), for orthonormal vectors and unscaled eigenvalues.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats


def distances(a, b, period=None):
    straight = np.sqrt(((a[:, None] - b[None]) ** 2).sum(axis=-1))
    return straight if period is None else np.minimum(straight % period, -straight % period)


def longest_spanning_edge(between):
    """Prim's algorithm."""
    reached, longest = [0], 0.0
    while len(reached) < len(between):
        nearest = between[reached].min(axis=0)
        nearest[reached] = np.inf
        reached.append(int(nearest.argmin()))
        longest = max(longest, nearest.min())
    return longest


class Moran:
    """The orthonormal eigenvectors of MKM at the distinct points, and anywhere by Nyström."""

    def __init__(self, points, period=None, spectrum="positive"):
        self.points = np.unique(points if period is None else points % period, axis=0)
        self.period, n = period, len(self.points)
        between = distances(self.points, self.points, period)
        self.range = longest_spanning_edge(between)
        self.kernel = np.exp(-between / self.range)
        contrasts = linalg.null_space(np.ones((1, n)))
        values, vectors = np.linalg.eigh(contrasts.T @ (self.kernel - np.eye(n)) @ contrasts)
        keep = np.flatnonzero(values > (1e-7 if spectrum == "positive" else -1))[::-1]
        self.vectors, self.moran_values = contrasts @ vectors[:, keep], values[keep]
        self.values = self.moran_values + (spectrum == "full")

    def at(self, points):
        rows = np.exp(-distances(points, self.points, self.period) / self.range)
        return (rows - self.kernel.mean(axis=0)) @ self.vectors / (self.moran_values + 1)


class Dense:
    """A panel. `axes` maps each time axis's name to its column and its period, if it has one."""

    def __init__(self, table, x, axes, *, spectrum="positive", weights=None, offset=None):
        needed = ["y", *x, *filter(None, [weights, offset])]
        table = table.dropna(subset=needed)
        self.table = table = table if weights is None else table[table[weights] > 0]
        self.covariates = ["Intercept", *x]
        self.y, self.n = table["y"].to_numpy(float), len(table)
        self.w = np.ones(self.n) if weights is None else table[weights].to_numpy(float)
        self.offset = np.zeros(self.n) if offset is None else table[offset].to_numpy(float)
        self.coords = {"space": ["east", "north"]} | {name: [c] for name, (c, _) in axes.items()}
        periods = {"space": None} | {name: period for name, (_, period) in axes.items()}
        self.bases = {
            name: Moran(table[columns].to_numpy(float), periods[name], spectrum)
            for name, columns in self.coords.items()
        }
        self.X = self.x_at(table)
        self._columns = {}

    def x_at(self, table):
        return table.assign(Intercept=1.0)[self.covariates].to_numpy(float)

    def basis(self, process, table):
        columns = np.ones((len(table), 1))
        for axis in process.split(":"):
            values = self.bases[axis].at(table[self.coords[axis]].to_numpy(float))
            columns = (columns[:, :, None] * values[:, None, :]).reshape(len(table), -1)
        return columns

    def eigenvalues(self, process):
        values = np.ones(1)
        for axis in process.split(":"):
            values = np.kron(values, self.bases[axis].values)
        return values

    def z(self, term):
        if term not in self._columns:
            x = self.X[:, [self.covariates.index(term[0])]]
            self._columns[term] = x * self.basis(term[1], self.table)
        return self._columns[term]

    def prior(self, term, theta):
        return theta[0] * self.eigenvalues(term[1]) ** theta[1]

    def covariance(self, thetas):
        """Return the covariance of y over σ², less that of the noise."""
        return sum((self.z(t) * self.prior(t, theta)) @ self.z(t).T for t, theta in thetas.items())

    def loglik(self, thetas, held=0.0):
        """Return the restricted l, with σ² profiled out. `held` adds to the covariance."""
        lower = np.linalg.cholesky(np.diag(1 / self.w) + self.covariance(thetas) + held)
        both = np.column_stack([self.X, self.y - self.offset])
        diagonal = np.abs(np.linalg.qr(linalg.solve_triangular(lower, both, lower=True), "r"))
        diagonal, freedom = diagonal.diagonal(), self.n - len(self.covariates)
        logdet = 2 * np.log(lower.diagonal()).sum() + 2 * np.log(diagonal[:-1]).sum()
        return -0.5 * (logdet + freedom * (1 + np.log(2 * np.pi * diagonal[-1] ** 2 / freedom)))

    def size(self, terms):
        """Return the number of parameters. Where all eigenvalues are tied, α is none."""
        spread = [np.ptp(np.log(self.eigenvalues(process))) for _, process in terms]
        return len(self.covariates) + 1 + sum(1 + (one > 1e-6) for one in spread)

    def bic(self, thetas):
        return -2 * self.loglik(thetas) + np.log(self.n) * self.size(thetas)

    def best(self, term, thetas, *, nearby=False):
        """Return the thetas with this term's at its best, or at the maximum `nearby`."""
        others = {t: theta for t, theta in thetas.items() if t != term}
        held, top = self.covariance(others), self.eigenvalues(term[1]).max()

        def theta(point):
            return np.exp(point[0]) / top ** point[1], point[1]

        def loss(point):
            return -self.loglik({term: theta(point)}, held)

        start = min(product([-2, 1, 4], [0.3, 2, 10]), key=loss)
        if nearby:
            start = np.log(thetas[term][0] * top ** thetas[term][1]), thetas[term][1]
        found = optimize.minimize(loss, start, bounds=[(-15, 15), (0, 200)], tol=1e-9)
        return others | {term: theta(found.x)}

    def published(self, candidates):
        """Return the θ of the terms that the paper's procedure selects."""
        thetas, before = {}, np.inf
        while self.bic(thetas) < before - 1e-3:
            before = self.bic(thetas)
            for term in (term for term in candidates if ":" not in term[1]):
                without = {t: theta for t, theta in thetas.items() if t != term}
                thetas = min(without, self.best(term, thetas), key=self.bic)
        while True:
            left = [term for term in candidates if ":" in term[1] and term not in thetas]
            best = min([thetas, *(self.best(term, thetas) for term in left)], key=self.bic)
            if best is thetas:
                return thetas
            thetas = best


class Posterior:
    """The fit at given θ. A family that is not Gaussian is fitted by penalised Fisher scoring."""

    def __init__(self, dense, thetas, family="gaussian", dispersion=None):
        self.dense, self.thetas, fixed = dense, thetas, len(dense.covariates)
        self.sd = {term: np.sqrt(dense.prior(term, theta)) for term, theta in thetas.items()}
        a = np.hstack([dense.X, *(dense.z(term) * sd for term, sd in self.sd.items())])
        ridge = 1.0 * (np.arange(a.shape[1]) >= fixed)
        y, w = dense.y, dense.w
        eta = (y + y.mean()) / 2
        eta = {"gaussian": lambda m: m, "binomial": special.logit}.get(family, np.log)(eta)
        for _ in range(1 if family == "gaussian" else 100):
            mean, slope, variance = _moments(family, eta, dispersion)
            weight = w * slope**2 / variance
            h = a.T @ (a * weight[:, None]) + np.diag(ridge)
            self.u = np.linalg.solve(h, a.T @ (weight * (eta - dense.offset + (y - mean) / slope)))
            before, eta = eta, a @ self.u + dense.offset
            if np.abs(eta - before).max() < 1e-11:
                break
        inverse, penalty = np.linalg.inv(h), ridge @ self.u**2
        self.eta, self.mean = eta, _moments(family, eta, dispersion)[0]
        self.edf = len(ridge) - ridge @ inverse.diagonal()
        self.sigma2, self.freedom = 1.0, np.inf
        if family == "gaussian":
            self.deviance = w @ (y - eta) ** 2
            self.sigma2 = (self.deviance + penalty) / (dense.n - fixed)
            self.freedom = dense.n - self.edf
            total = dense.w.sum() * _variance(y - dense.offset, w)
            self.r2_adj = 1 - self.deviance / self.freedom / (total / (dense.n - 1))
        else:
            at_mean, at_y = (_log_density(family, y, m, w, dispersion) for m in (self.mean, y))
            self.deviance = 2 * np.sum(at_y - at_mean)
            self.deviance_residuals = np.sign(y - self.mean) * np.sqrt(2 * (at_y - at_mean))
            volume = fixed * np.log(2 * np.pi) - np.linalg.slogdet(h)[1]
            self.laplace = at_mean.sum() + (volume - penalty) / 2
        self.covariance = self.sigma2 * inverse

    def rows(self, covariate, table, only=None):
        """Return the matrix that takes (b, u) to a coefficient, or to one of its processes."""
        unit = np.array([name == covariate and only is None for name in self.dense.covariates])
        return np.hstack(
            [np.tile(1.0 * unit, (len(table), 1))]
            + [
                self.dense.basis(process, table) * sd
                if name == covariate and only in (None, process)
                else np.zeros((len(table), len(sd)))
                for (name, process), sd in self.sd.items()
            ]
        )

    def coefficient(self, covariate, table):
        """Return the estimates and the standard errors."""
        return self._combination(self.rows(covariate, table))

    def predictor(self, table):
        """Return the linear predictor without the offset, and its standard errors."""
        x, names = self.dense.x_at(table), self.dense.covariates
        return self._combination(sum(x[:, [p]] * self.rows(n, table) for p, n in enumerate(names)))

    def variance_explained(self):
        dense = self.dense
        betas = [self.rows(name, dense.table) @ self.u for name in dense.covariates]
        means = dense.X.mean(axis=0)
        parts = [means @ betas, *((dense.X - means).T * betas)[1:]]
        return np.array([_variance(part, dense.w) for part in parts])

    def variance_shares(self):
        table, w = self.dense.table, self.dense.w
        own = {t: _variance(self.rows(t[0], table, t[1]) @ self.u, w) for t in self.thetas}
        return {t: v / sum(u for s, u in own.items() if s[0] == t[0]) for t, v in own.items()}

    def _combination(self, rows):
        return rows @ self.u, np.sqrt(np.sum(rows @ self.covariance * rows, axis=1))


def thetas_of(fit):
    """Return the θ that a fit reports in its table of terms."""
    selected = pd.DataFrame(fit.terms).query("selected").itertuples()
    return {(t.covariate, t.process): (t.tau2 / fit.sigma**2, t.alpha) for t in selected}


def _variance(values, weights):
    return np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)


def _moments(family, eta, dispersion):
    """Return the mean, its slope in η, and the variance."""
    if family == "gaussian":
        return eta, np.ones_like(eta), np.ones_like(eta)
    if family == "binomial":
        mean = special.expit(eta)
        return mean, mean * (1 - mean), mean * (1 - mean)
    mean = np.exp(eta)
    if family == "gamma":
        return mean, mean, dispersion * mean**2
    return mean, mean, mean + (dispersion * mean**2 if family == "negative_binomial" else 0)


def _log_density(family, y, mean, weights, dispersion):
    if family == "binomial":
        return stats.binom.logpmf(np.rint(y * weights), weights, mean)
    if family == "gamma":
        return stats.gamma.logpdf(y, weights / dispersion, scale=mean * dispersion / weights)
    if family == "poisson":
        return weights * stats.poisson.logpmf(y, mean)
    return weights * stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
