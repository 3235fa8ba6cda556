"""Responses of each family, drawn without dstvc's own code."""

import numpy as np
from scipy.special import expit


def tweedie(random, mean, dispersion, power):
    events = random.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    return random.gamma(events * (2 - power) / (power - 1)) * scale


def response(family, random, eta, weight=1.0):
    """Return y. The quasibinomial's is a share of 6 · weight trials, so it may be 0 or 1."""
    mean, trials = np.exp(eta), np.rint(6 * weight).astype(int)
    return {
        "gaussian": lambda: random.normal(eta, 0.7 / np.sqrt(weight)),
        "student_t": lambda: eta + 0.5 * random.standard_t(3, eta.shape) / np.sqrt(weight),
        "poisson": lambda: random.poisson(mean),
        "negative_binomial": lambda: random.poisson(mean * random.gamma(2, 0.5, eta.shape)),
        "binomial": lambda: 1.0 * (random.random(eta.shape) < expit(eta)),
        "quasibinomial": lambda: random.binomial(trials, expit(eta)) / trials,
        "gamma": lambda: random.gamma(2 * weight, mean / (2 * weight)),
        "tweedie": lambda: tweedie(random, mean, 1.5 / weight, 1.4),
    }[family]()
