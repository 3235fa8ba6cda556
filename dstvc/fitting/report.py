"""From the solver's outcome to a `Fit`: its figures and its two tables, in the data's units."""

import numpy as np
import pandas as pd

from dstvc.arrays import Index, Vector
from dstvc.bases.frame import Frame
from dstvc.data.extent import Extent
from dstvc.errors import warn
from dstvc.fitting.iterate import Outcome
from dstvc.linalg.gram import Gram
from dstvc.model.design import Design
from dstvc.model.layout import Term, prior_sd
from dstvc.reml.posterior import summarise
from dstvc.reml.whole import Solved
from dstvc.results.fit import Figures, Fit
from dstvc.results.intervals import p_value
from dstvc.results.model import Loadings, Model
from dstvc.results.variance import Variance
from dstvc.select.selection import parameters
from dstvc.spec.options import Options
from dstvc.spec.terms import Candidate

_OVERDISPERSED = 1.25


def report(
    design: Design,
    candidates: list[Candidate],
    options: Options,
    outcome: Outcome,
    constant: float,
    extent: Extent,
) -> Fit:
    """Return the fit. `constant` is the part of l that only the weights and y decide."""
    point, family = outcome.found.point, design.family
    problem, layout = point.model.problem, design.layout
    posterior, whole = summarise(point, outcome.found.doubtful, int(options.seed))
    count, freedom = problem.observations, max(problem.observations - whole.edf, 1e-9)
    penalty = point.ridge @ point.estimate**2
    # X was scaled to unit spread, and l is for X as given.
    constant -= np.log(design.coding.spread).sum()
    if family.linear:
        dispersion, deviance = point.variance, max(point.residual - penalty, 0.0)
        loglik = problem.loglik(whole.logdet, point.residual) + constant
        null = problem.total - problem.score[0] ** 2 / problem.gram.border[0, 0]
    else:
        dispersion, deviance, null = outcome.dispersion, outcome.deviance, outcome.null_deviance
        laplace = layout.fixed * np.log(2 * np.pi) - penalty - whole.logdet
        loglik = outcome.loglik + 0.5 * laplace + constant
    size = layout.fixed + (family.linear or family.shape is not None)
    size += sum(parameters(layout, term, point.model.positive) for term in point.model.terms)
    solved = whole.converged and outcome.found.settled
    if not solved:
        part = "The search for the terms' variances" if whole.converged else "The iterative solver"
        warn(
            f"{part} stopped short, so estimates and intervals may be off. Terms that nearly "
            "repeat each other are the usual cause: centre the covariates, give a covariate that "
            "varies only in space or only in time fewer processes in terms, or lower the ranks."
        )
    if family.overdispersed_as and outcome.pearson / freedom > _OVERDISPERSED + 5 / np.sqrt(
        freedom
    ):
        warn(
            f"{design.coding.schema.y!r} is overdispersed: Pearson's χ² is "
            f"{outcome.pearson / freedom:.2f} times its degrees of freedom, so intervals are too "
            f"narrow and false terms are likely. Use family={family.overdispersed_as!r}."
        )
    figures = Figures(
        nobs=count,
        loglik=float(loglik),
        loglik_error=0.5 * whole.logdet_error,
        bic=float(np.log(count) * size - 2 * loglik),
        aic=float(2 * size - 2 * loglik),
        edf=whole.edf,
        deviance=float(deviance),
        null_deviance=float(null),
        converged=bool(solved and outcome.converged),
    )
    selected = zip(point.model.terms, point.thetas, point.model.spectra, strict=True)
    prior = {t: float(point.variance * np.sum(prior_sd(a, b) ** 2)) for t, a, b in selected}
    model = Model(design, posterior, prior, float(dispersion), freedom if family.linear else np.inf)
    terms = _terms(design, candidates, point, outcome.found.gains)
    return Fit(model, terms, _fixed(model, problem.gram), figures, options, extent)


def _terms(
    design: Design, candidates: list[Candidate], point: Solved, gains: dict[Term, float]
) -> pd.DataFrame:
    layout, problem, prior, mean = design.layout, point.model.problem, point.prior, point.mean
    rows = []
    for (name, process), term in design.terms(candidates).items():
        eigenvalues = layout.eigenvalues(term, prior.positive)
        tau2, alpha, variance = 0.0, np.nan, 0.0
        if term in prior.thetas:
            level, alpha = prior.thetas[term]
            points = np.prod([float(layout.basis(axis).points) for axis in term.axes])
            scale = (
                point.variance * points / design.coding.size[design.varying[term.covariate]] ** 2
            )
            tau2 = scale * np.exp(min(level - alpha * np.log(eigenvalues.max()), 600))
            # The process by itself is the intercept's columns with this term's coefficients.
            alone = layout.columns(Term(0, term.axes))
            variance = _variance(
                problem.gram, alone, mean[layout.columns(term)], np.zeros(layout.fixed)
            )
        price = np.log(problem.observations) * parameters(layout, term, prior.positive)
        rank = np.count_nonzero(eigenvalues)
        rows.append(
            (
                name,
                process,
                term in prior.thetas,
                tau2,
                alpha,
                rank,
                variance,
                price - 2 * gains[term],
            )
        )
    types = {
        "covariate": object, "process": object, "selected": bool, "tau2": float, "alpha": float,
        "rank": int, "variance_share": float, "delta_bic": float,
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


def _fixed(model: Model, gram: Gram) -> pd.DataFrame:
    design, layout, mean = model.design, model.design.layout, model.posterior.mean
    nowhere = Frame(np.zeros((1, layout.shape[1])), np.zeros((1, layout.shape[2])))
    nowhere.sites[0, 0] = nowhere.times[0, 0] = 1
    rows = []
    for k in range(layout.fixed):
        base, loadings = model.coefficient(k)
        estimate = base + sum(load * mean[j] for j, load in loadings.fixed.items())
        variance = Variance(model, list(loadings.fixed), []).at(
            nowhere, Loadings(loadings.fixed, {})
        )
        terms = [term for term in model.prior_variance if term.covariate in loadings.varying]
        columns = np.concatenate([np.empty(0, np.intp), *map(layout.columns, terms)])
        own = np.where(np.arange(layout.fixed) == k, mean[: layout.fixed], 0) * bool(k)
        rows.append(
            (estimate, np.sqrt(variance.item()), _variance(gram, columns, mean[columns], own))
        )
    estimate, error, explained = np.transpose(rows)
    return pd.DataFrame(
        {
            "estimate": estimate,
            "std_error": error,
            "p_value": p_value(model.freedom, estimate / error),
            "variance_explained": explained,
        },
        pd.Index(design.names, name="covariate", dtype=object),
    )


def _variance(gram: Gram, columns: Index, values: Vector, fixed: Vector) -> float:
    """Return the variance, weighted as in the fit, of X fixed + (these columns of Z) values."""
    vector = np.concatenate([fixed, values])
    if columns.size:
        image = gram.product(np.concatenate([np.arange(len(fixed)), columns]))(vector[None])[0]
    else:
        image = gram.fixed @ fixed
    weight = gram.border[0, 0]
    return max(float(vector @ image / weight - (image[0] / weight) ** 2), 0.0)
