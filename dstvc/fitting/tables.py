"""A fit's two tables, of terms and of constant parts, in the data's units."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from dstvc.arrays import Index, Vector
from dstvc.bases.frame import Frame
from dstvc.fitting.findings import freedom
from dstvc.linalg.gram import Gram
from dstvc.model.candidates import Candidate
from dstvc.model.design import Design
from dstvc.model.layout import Term
from dstvc.reml.solution import Solution
from dstvc.results.intervals import constant_parts
from dstvc.results.model import Loadings, Model
from dstvc.results.variance import Variance
from dstvc.select.evidence import parameters, price
from dstvc.select.selected import Selected

_MIXTURE = 0.5, 0.25  # the chances that one and that two of θ's entries are free


def _chance(solution: Solution, term: Term, gain: float) -> float:
    """Return the chance of such a gain in l, if the term does not exist.

    τ² = 0 lies on a boundary and leaves α open, so twice the gain follows a mixture of χ². It
    becomes one of F where φ is uncertain.
    """
    problem, layout = solution.problem, solution.layout
    if not gain > 0:
        return 1.0 if gain <= 0 else np.nan
    left = float(problem.freedom)
    if problem.calibration is not None:
        left = min(left, freedom(problem.calibration.doubt[layout.columns(term)[:1]])[0])
    sizes = 1 + np.arange(parameters(layout, term, solution.prior.positive))
    tails = special.fdtrc(sizes, left, 2 * gain / sizes)
    return float(tails @ (_MIXTURE if len(sizes) == 2 else [0.5]))


def terms_table(
    design: Design, candidates: list[Candidate], source: Callable[[Term], Selected], gram: Gram
) -> pd.DataFrame:
    rows = []
    for (name, process), term in design.terms(candidates).items():
        solution, gains = source(term).solution, source(term).gains
        problem, prior, mean = solution.problem, solution.prior, solution.mean
        layout = problem.layout
        eigenvalues = layout.eigenvalues(term, prior.positive)
        tau2, alpha, variance = 0.0, np.nan, 0.0
        if term in prior.thetas:
            strength, alpha = prior.thetas[term]
            points = np.prod([float(layout.basis(axis).points) for axis in term.axes])
            scale = solution.variance * points / design.size[design.varying[term.covariate]] ** 2
            tau2 = scale * np.exp(min(strength - alpha * np.log(eigenvalues.max()), 600))
            # The process by itself is the intercept's columns with this term's coefficients.
            alone = layout.columns(Term(0, term.axes))
            variance = _variance(gram, alone, mean[layout.columns(term)], np.zeros(layout.fixed))
        cost = price(problem, term, prior.positive, np.log(problem.observations))
        rank, gain = np.count_nonzero(eigenvalues), gains.get(term, np.nan)
        rows.append(
            (
                name,
                process,
                term in prior.thetas,
                tau2,
                alpha,
                rank,
                variance,
                cost - 2 * gain,
                _chance(solution, term, gain),
            )
        )
    types = {
        "covariate": object, "process": object, "selected": bool, "tau2": float, "alpha": float,
        "rank": int, "variance_share": float, "delta_bic": float, "p_value": float,
    }  # fmt: skip
    columns: dict[str, Vector] = {
        name: np.array([row[i] for row in rows], kind)
        for i, (name, kind) in enumerate(types.items())
    }
    covariate = np.unique(columns["covariate"], return_inverse=True)[1]
    totals = np.bincount(covariate, columns["variance_share"])[covariate]
    columns["variance_share"] /= np.where(totals > 0, totals, 1)
    return pd.DataFrame(
        {name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()}
    )


def fixed_table(model: Model, gram: Gram) -> pd.DataFrame:
    design, layout, mean = model.design, model.design.layout, model.posterior.mean
    nowhere = Frame(np.zeros((1, layout.shape[1])), np.zeros((1, layout.shape[2])))
    nowhere.sites[0, 0] = nowhere.times[0, 0] = 1
    rows = []
    for k in range(len(design.names)):
        base, loadings = model.coefficient(k)
        estimate = base + sum(load * mean[j] for j, load in loadings.fixed.items())
        variance = Variance(model, list(loadings.fixed), []).at(
            nowhere, Loadings(loadings.fixed, {})
        )
        rows.append((estimate, np.sqrt(variance.item()), _explained(model, gram, k)))
    estimate, error, explained = np.transpose(rows)
    return pd.DataFrame(
        constant_parts(model, estimate, error, explained),
        pd.Index(design.names, name="covariate", dtype=object),
    )


def _explained(model: Model, gram: Gram, k: int) -> float:
    """Return the variance of (x_k − its mean) β_k, or for k = 0 of the intercept at those means."""
    design, layout, mean = model.design, model.design.layout, model.posterior.mean
    gamma, shift = layout.gamma(mean), design.mixing[:, 0]
    # Z has x_p / size, which is the centred covariate plus shift_p times the intercept's column.
    vector = np.zeros(layout.size)
    if not k:
        layout.gamma(vector)[0] = np.tensordot(shift, gamma, 1)
    elif k in design.varying:
        p = design.varying.index(k)
        layout.gamma(vector)[[0, p]] = -shift[p] * gamma[p], gamma[p]
    columns = np.flatnonzero(vector)
    own = [k, *design.bends.get(design.names[k], ())]
    vector[own] = mean[own] * bool(k)
    return _variance(gram, columns, vector[columns], vector[: layout.fixed])


def _variance(gram: Gram, columns: Index, values: Vector, fixed: Vector) -> float:
    """Return the variance, weighted as in the fit, of X fixed + (these columns of Z) values."""
    vector = np.concatenate([fixed, values])
    if columns.size:
        image = gram.product(np.concatenate([np.arange(len(fixed)), columns]))(vector[None])[0]
    else:
        image = gram.fixed @ fixed
    weight = gram.border[0, 0]
    return max(float(vector @ image / weight - (image[0] / weight) ** 2), 0.0)
