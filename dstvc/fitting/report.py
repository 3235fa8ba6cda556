"""From the solver's outcome to a `Fit`: its figures and its two tables, in the data's units."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from dstvc.arrays import Index, Vector
from dstvc.bases.frame import Frame
from dstvc.data.extent import Extent
from dstvc.errors import warn
from dstvc.fitting.field import PINNED
from dstvc.fitting.findings import freedom, noise_of, warn_if_cancelling, warn_if_short
from dstvc.fitting.goodness import goodness
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.penalised import penalised_terms
from dstvc.fitting.penalised.base import Contribution
from dstvc.linalg.gram import Gram
from dstvc.model.candidates import Candidate
from dstvc.model.design import Design
from dstvc.model.layout import Term
from dstvc.reml.posterior import Posterior, Totals, spliced, summarise
from dstvc.reml.solution import Solution
from dstvc.results.fit import Figures, Fitted
from dstvc.results.intervals import constant_parts
from dstvc.results.model import Loadings, Model
from dstvc.results.variance import Variance
from dstvc.runtime.progress import Progress
from dstvc.select.evidence import parameters, price
from dstvc.select.selected import Selected
from dstvc.spec.options import Options

_OVERDISPERSED = 1.25  # a variance at which intervals are a tenth too narrow
_MIXTURE = 0.5, 0.25  # the chances that one and that two of θ's entries are free


def report(
    design: Design,
    candidates: list[Candidate],
    options: Options,
    outcome: Outcome,
    constant: float,
    extent: Extent,
    progress: Progress,
) -> Fitted:
    """Return the fit. `constant` is the part of l that only the weights and y decide."""
    family, sites, layout = outcome.now.request.families[0], outcome.sites, design.layout
    with progress.stage("Measuring uncertainty"):
        posterior, whole = _posterior(outcome, int(options.seed))
    field = outcome.field or outcome.selected
    solution, count = field.solution, outcome.now.problem.observations

    def source(term: Term) -> Selected:
        return outcome.selected if term.covariate else field

    selected = {
        t: source(t).solution
        for t in design.terms(candidates).values()
        if t in source(t).solution.terms
    }
    sizes = (parameters(layout, term, at.prior.positive) for term, at in selected.items())
    added = [Contribution(whole.edf, whole.logdet, sum(sizes))]
    added += [terms.contribution(outcome) for terms in penalised_terms(design)]
    edf = sum(one.edf for one in added) + outcome.now.level_edf(solution.edf_of_space)
    left = max(count - edf, 1e-9)
    loglik, deviance, null = goodness(design, outcome, sum(one.logdet for one in added))
    ridge = outcome.now.request.ridge
    free = np.arange(layout.fixed) if ridge is None else np.flatnonzero(ridge == 0)
    # X was scaled to unit spread, and l is for X as given.
    loglik += constant - np.log(design.coding.spread[free]).sum()
    size = len(free) + sum(one.size for one in added) + len(family.parameters)
    size += 0 if sites is None else sites.has_levels + bool(np.ptp(sites.precision))
    solved = whole.converged and outcome.selected.settled and field.settled
    if not solved:
        what = "The search for the terms' variances" if whole.converged else "The iterative solver"
        warn(
            f"{what} stopped short, so estimates and intervals may be off. Terms that nearly "
            "repeat each other are the usual cause: centre the covariates, give a covariate that "
            "varies only in space or only in time fewer processes in terms, or lower the ranks."
        )
    if family.caution:
        warn(f"{design.coding.schema.y!r} {family.caution}")
    pearson = float(outcome.now.totals["squares"]) / left
    if family.overdispersed_as and pearson > _OVERDISPERSED + 5 / np.sqrt(left):
        harm = "intervals for new counts are too narrow"
        if outcome.calibrator is None:
            harm = "intervals are too narrow and false terms are likely"
        warn(
            f"{design.coding.schema.y!r} is overdispersed: Pearson's χ² is {pearson:.2f} times its "
            f"degrees of freedom, so {harm}. Use family={family.overdispersed_as!r}."
        )
    if outcome.calibrator is not None:
        warn_if_short(outcome.calibrator)
    warn_if_cancelling(design, outcome)
    figures = Figures(
        nobs=count,
        loglik=float(loglik),
        loglik_error=0.5 * whole.logdet_error,
        bic=float(np.log(count) * size - 2 * loglik),
        aic=float(2 * size - 2 * loglik),
        edf=edf,
        deviance=float(deviance),
        null_deviance=float(null),
        converged=bool(solved and outcome.converged),
    )
    prior = {term: selected[term].prior_variance(term) for term in sorted(selected)}
    dispersion = solution.variance if family.linear else family.dispersion
    kind = "independent" if outcome.calibrator is None else options.noise
    noise = noise_of(design, outcome, posterior, kind)
    degrees = left if family.scaled else np.inf
    model = Model(design, posterior, prior, float(dispersion), degrees, noise, family.shape)
    for one in added:
        model = one.added_to(model)
    gram = outcome.now.problem.gram.plain or outcome.now.problem.gram
    terms = _terms(design, candidates, source, gram)
    return Fitted(model, terms, _fixed(model, gram), figures, options, extent)


def _posterior(outcome: Outcome, seed: int) -> tuple[Posterior, Totals]:
    solution, field = outcome.selected.solution, outcome.field
    posterior, whole = summarise(solution, outcome.selected.doubtful, seed)
    if field is None:
        return posterior, whole
    layout = solution.layout
    own = np.zeros(layout.size, bool)
    own[0] = layout.gamma(own)[0] = True
    described, figures = summarise(field.solution, field.doubtful, seed + 1)
    # The slopes add to the figures as if their columns were orthogonal.
    edf = np.clip(solution.edf[~own[solution.columns] & (solution.ridge > 0)], 0, 1 - 1e-12)
    pinned = (layout.fixed - 1) * np.log(PINNED)
    return spliced(described, posterior, own, layout.fixed), Totals(
        figures.logdet - np.log1p(-edf).sum() - pinned,
        figures.logdet_error,
        figures.edf + edf.sum(),
        figures.converged and whole.converged,
    )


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


def _terms(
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
            level, alpha = prior.thetas[term]
            points = np.prod([float(layout.basis(axis).points) for axis in term.axes])
            scale = solution.variance * points / design.size[design.varying[term.covariate]] ** 2
            tau2 = scale * np.exp(min(level - alpha * np.log(eigenvalues.max()), 600))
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


def _fixed(model: Model, gram: Gram) -> pd.DataFrame:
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
