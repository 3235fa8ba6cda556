"""From the solver's outcome to a `Fit`: the posterior, and the figures that sum it up."""

import numpy as np

from dstvc.data.extent import Extent
from dstvc.errors import warn
from dstvc.fitting.findings import noise_of, warn_if_cancelling, warn_if_short
from dstvc.fitting.goodness import goodness
from dstvc.fitting.intercept import PINNED
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.penalised import penalised_terms
from dstvc.fitting.penalised.base import Contribution
from dstvc.fitting.tables import fixed_table, terms_table
from dstvc.model.candidates import Candidate
from dstvc.model.design import Design
from dstvc.model.layout import Term
from dstvc.reml.posterior import Posterior, Totals, spliced, summarise
from dstvc.results.fit import Figures, Fitted
from dstvc.results.model import Model
from dstvc.runtime.progress import Progress
from dstvc.select.evidence import parameters
from dstvc.select.selected import Selected
from dstvc.spec.options import Options

_OVERDISPERSED = 1.25  # a variance at which intervals are a tenth too narrow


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
    intercept = outcome.intercept or outcome.selected
    solution, count = intercept.solution, outcome.now.problem.observations

    def source(term: Term) -> Selected:
        return outcome.selected if term.covariate else intercept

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
    solved = whole.converged and outcome.selected.settled and intercept.settled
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
    terms = terms_table(design, candidates, source, gram)
    return Fitted(model, terms, fixed_table(model, gram), figures, options, extent)


def _posterior(outcome: Outcome, seed: int) -> tuple[Posterior, Totals]:
    solution, intercept = outcome.selected.solution, outcome.intercept
    posterior, whole = summarise(solution, outcome.selected.doubtful, seed, coarse=outcome.coarse)
    if intercept is None:
        return posterior, whole
    layout = solution.layout
    own = np.zeros(layout.size, bool)
    own[0] = layout.gamma(own)[0] = True
    of_intercept, figures = summarise(
        intercept.solution, intercept.doubtful, seed + 1, coarse=outcome.coarse
    )
    # The slopes add to the figures as if their columns were orthogonal.
    edf = np.clip(solution.edf[~own[solution.columns] & (solution.ridge > 0)], 0, 1 - 1e-12)
    pinned = (layout.fixed - 1) * np.log(PINNED)
    return spliced(of_intercept, posterior, own, layout.fixed), Totals(
        figures.logdet - np.log1p(-edf).sum() - pinned,
        figures.logdet_error,
        figures.edf + edf.sum(),
        figures.converged and whole.converged,
    )
