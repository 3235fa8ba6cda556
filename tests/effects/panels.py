"""Small tables with a curve and with groups, and the dense oracle for them."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

import dstvc
from tests.oracle import Dense, Posterior, thetas_of

PLACE = {"space": dstvc.Space("east", "north", spectrum="positive")}
AXES = PLACE | {"time": dstvc.Linear("time", spectrum="positive")}


def table(sites=24, times=12, *, seed=0, varying=1.0, bend=1.0):
    """`a` has a curve and `b` a slope by `ward`. Wards lie in hospitals, and vessels cross both."""
    random, n = np.random.default_rng(seed), sites * times
    site, time = np.divmod(np.arange(n), times)
    east, north = random.random((2, sites))[:, site]
    ward, vessel = random.integers(30, size=n), random.integers(7, size=n)
    a, b = random.uniform(0, 3, n), random.normal(1, 1, n)
    level, slope = random.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.4]], 30).T
    eta = 1 + bend * np.sin(2 * a) + 0.5 * b + level[ward] + slope[ward] * b
    eta += random.normal(0, 0.7, 7)[vessel] + random.normal(0, 1.2, 10)[ward // 3]
    eta += varying * (2 * np.sin(3 * east) + 2 * (north - 0.5) * b + np.cos(time / 3))
    columns = {"east": east, "north": north, "time": time, "site": site, "a": a, "b": b}
    labels = {"ward": ward, "hospital": ward // 3, "vessel": [f"v{v}" for v in vessel]}
    noise = {"eta": eta, "w": random.uniform(0.5, 2, n), "y": eta + random.normal(0, 0.6, n)}
    return pd.DataFrame(columns | labels | noise)


def with_family(data, family, seed=0):
    random, eta = np.random.default_rng(seed), 0.4 * data["eta"].to_numpy()
    mean, share = np.exp(eta), special.expit(eta - 1)
    draws = {
        "gaussian": lambda: data["y"],
        "student_t": lambda: data["eta"] + 0.5 * random.standard_t(4, len(eta)),
        "poisson": lambda: random.poisson(mean),
        "negative_binomial": lambda: random.negative_binomial(4, 4 / (4 + mean)),
        "gamma": lambda: random.gamma(4, mean / 4),
        "tweedie": lambda: random.gamma(2 * random.poisson(mean**0.5), mean**0.5 / 2),
        "binomial": lambda: random.random(len(eta)) < share,
        "quasibinomial": lambda: random.binomial(6, share) / 6,
    }
    return data.assign(y=np.asarray(draws[family](), float))


def knots_of(fit, name):
    return fit._model.design.coding.curves[name].knots


def spline(observed, knots):
    """Return the map to columns whose sum of squared coefficients is ∫f″², without any line."""
    weights = linalg.null_space(np.vander(knots, 2).T)
    penalty = weights.T @ np.abs(knots[:, None] - knots) ** 3 @ weights
    whiten = weights @ np.linalg.inv(np.linalg.cholesky(penalty)).T

    def raw(x):
        return np.abs(x[:, None] - knots) ** 3 @ whiten

    line = np.linalg.lstsq(np.vander(observed, 2), raw(observed))[0]
    return lambda x: raw(x) - np.vander(x, 2) @ line


class Mixed(Dense):
    """The oracle with curves and groups as further processes of the intercept, held as fitted."""

    def __init__(self, data, fit, curves, groups, **options):
        super().__init__(data, ["a", "b"], {"time": ("time", None)}, **options)
        self.fit, self.groups, self.roots = fit, groups, {}
        self.curves = {n: spline(self.table[n].to_numpy(), knots_of(fit, n)) for n in curves}
        for name in groups:
            found = fit.group_effects(name).attrs
            sd, correlation = pd.Series(found["sd"]), pd.DataFrame(found["correlation"])
            self.roots[name] = np.linalg.cholesky(correlation * np.outer(sd, sd)) / fit.sigma

    def basis(self, process, table):
        if process in self.curves:
            return self.curves[process](table[process].to_numpy(float))
        if process not in self.groups:
            return super().basis(process, table)
        member = table[process].to_numpy()[:, None] == np.unique(self.table[process])
        return (member[:, :, None] * self.loads(process, table)[:, None]).reshape(len(table), -1)

    def loads(self, group, table):
        return table.assign(one=1.0)[["one", *self.groups[group]]].to_numpy() @ self.roots[group]

    def eigenvalues(self, process):
        if process in self.curves or process in self.groups:
            return np.ones(self.basis(process, self.table[:1]).shape[1])
        return super().eigenvalues(process)

    def held(self, family="gaussian"):
        """Return the fit's θ. That of its one curve follows from the total `edf`."""
        thetas = thetas_of(self.fit) | {("Intercept", name): (1.0, 1.0) for name in self.groups}
        for name in self.curves:

            def with_level(level, name=name):
                return thetas | {("Intercept", name): (np.exp(level), 1.0)}

            def excess(level):
                return Posterior(self, with_level(level), family).edf - self.fit.edf

            return with_level(optimize.brentq(excess, -12, 8, xtol=1e-9))
        return thetas
