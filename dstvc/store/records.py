"""Fits and statistics, field by field. Every later version must read these names."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dstvc.bases.frame import Frame
from dstvc.fitting.statistics import Accumulated
from dstvc.linalg.gram import Gram
from dstvc.linalg.margins import Margins
from dstvc.model.layout import Term
from dstvc.reml.likelihood import Problem
from dstvc.reml.posterior import Posterior
from dstvc.results.fit import Figures, Fitted
from dstvc.results.intervals import constant_parts
from dstvc.results.model import Model
from dstvc.spec.options import Options
from dstvc.store.design import read_design, write_design
from dstvc.store.extent import read_extent, write_extent
from dstvc.store.groups import read_groups, write_groups
from dstvc.store.noise import read_noise, read_sample, write_noise, write_sample
from dstvc.store.values import Group, get, get_labels, number, plain, put, put_labels, rich

_TERMS = (
    "covariate", "process", "selected", "tau2", "alpha", "rank", "variance_share", "delta_bic",
    "p_value",
)  # fmt: skip
_FIXED = ("estimate", "std_error", "p_value", "variance_explained", "lower", "upper")


def write_fit(group: Group, fit: Fitted) -> None:
    figures, options = fit._figures, fit._options
    _write_model(group, fit._model)
    write_extent(group, fit._extent)
    _write_table(group.create_group("terms"), "term", fit._terms, _TERMS)
    fixed = fit._fixed.assign(covariate=fit._fixed.index)
    _write_table(group.create_group("fixed"), "covariate", fixed, ("covariate", *_FIXED))
    group.create_group(
        "figures",
        attributes={
            "nobs": int(figures.nobs),
            "loglik": number(figures.loglik),
            "loglik_error": number(figures.loglik_error),
            "bic": number(figures.bic),
            "aic": number(figures.aic),
            "edf": number(figures.edf),
            "deviance": number(figures.deviance),
            "null_deviance": number(figures.null_deviance),
            "converged": bool(figures.converged),
        },
    )
    group.create_group(
        "options",
        attributes={
            "procedure": options.procedure,
            "criterion": options.criterion,
            "keep": [plain(list(pair)) for pair in options.keep],
            "seed": int(options.seed),
            "noise": options.noise,
        },
    )


def read_fit(group: Group) -> Fitted:
    figures, options = group["figures"].attrs, group["options"].attrs
    covariates = pd.Index(
        get_labels(group["fixed"], "covariate"), object, name="covariate", tupleize_cols=False
    )
    model, fixed = _read_model(group), _read_table(group["fixed"], _FIXED).set_axis(covariates)
    # Format 1 has neither bounds nor the terms' p-values.
    if "lower" not in fixed:
        given = (fixed[name].to_numpy() for name in ("estimate", "std_error", "variance_explained"))
        parts = constant_parts(model, *given)
        fixed = fixed.assign(lower=parts["lower"], upper=parts["upper"])
    terms = _read_table(group["terms"], _TERMS)
    return Fitted(
        _model=model,
        _terms=terms if "p_value" in terms else terms.assign(p_value=np.nan),
        _fixed=fixed,
        _figures=Figures(
            nobs=figures["nobs"],
            loglik=float(figures["loglik"]),
            loglik_error=float(figures["loglik_error"]),
            bic=float(figures["bic"]),
            aic=float(figures["aic"]),
            edf=float(figures["edf"]),
            deviance=float(figures["deviance"]),
            null_deviance=float(figures["null_deviance"]),
            converged=figures["converged"],
        ),
        _options=Options(
            procedure=options["procedure"],
            criterion=options["criterion"],
            keep=rich(options["keep"]),
            seed=options["seed"],
            noise=options.get("noise", "independent"),
        ),
        _extent=read_extent(group),
    )


def write_statistics(group: Group, statistics: Accumulated) -> None:
    problem = statistics._problem
    write_design(group, statistics._design)
    write_extent(group, statistics._extent)
    write_sample(group, statistics._sample, statistics._design.coding)
    sums = group.create_group(
        "sums",
        attributes={
            "candidates": [plain(list(pair)) for pair in statistics._candidates],
            "nobs": int(problem.observations),
            "total": number(problem.total),
            "constant": number(statistics._constant),
            "exact": bool(statistics._exact),
            "meshes": len(problem.gram.margins),
        },
    )
    put(sums, "score", ["column"], problem.score)
    put(sums, "border", ["covariate", "column"], problem.gram.border)
    for i, part in enumerate(problem.gram.margins):
        mesh, frame = group.create_group(f"mesh_{i}"), part.frame
        put(mesh, "site_basis", ["site_node", "row"], frame.sites)
        put(mesh, "time_basis", ["time_node", "slot"], frame.times)
        if frame.cells is None:
            put(mesh, "weights", ["pair", "site_node", "time_node"], part.weights)
        else:
            put(mesh, "weights", ["pair", "cell"], part.weights)
            put(mesh, "site_of_cell", ["cell"], frame.cells[0])
            put(mesh, "time_of_cell", ["cell"], frame.cells[1])


def read_statistics(group: Group) -> Accumulated:
    design, sums, margins = read_design(group), group["sums"], []
    for i in range(sums.attrs["meshes"]):
        mesh, cells = group[f"mesh_{i}"], None
        if "site_of_cell" in mesh:
            cells = get(mesh, "site_of_cell"), get(mesh, "time_of_cell")
        frame = Frame(sites=get(mesh, "site_basis"), times=get(mesh, "time_basis"), cells=cells)
        margins.append(Margins(frame=frame, weights=get(mesh, "weights")))
    return Accumulated(
        _design=design,
        _candidates=[(name, process) for name, process in rich(sums.attrs["candidates"])],
        _problem=Problem(
            gram=Gram(layout=design.layout, border=get(sums, "border"), margins=tuple(margins)),
            score=get(sums, "score"),
            total=float(sums.attrs["total"]),
            observations=sums.attrs["nobs"],
        ),
        _constant=float(sums.attrs["constant"]),
        _exact=sums.attrs["exact"],
        _sample=read_sample(group, design.coding),
        _extent=read_extent(group),
    )


def _write_model(parent: Group, model: Model) -> None:
    write_design(parent, model.design)
    write_noise(parent, model.noise)
    write_groups(parent, model.groups)
    prior = [
        {"varying": int(term.covariate), "axes": list(map(int, term.axes)), "variance": number(v)}
        for term, v in model.prior_variance.items()
    ]
    attributes = {
        "prior": prior,
        "curves": [number(edf) for edf in model.curves.values()],
        "centred": list(map(int, model.design.centred)),
        "cancels": model.cancels,
        "dispersion": number(model.dispersion),
        "shape": number(model.shape),
        "freedom": number(model.freedom),
    }
    group, posterior = parent.create_group("posterior", attributes=attributes), model.posterior
    put(group, "mean", ["column"], posterior.mean)
    put(group, "columns", ["used"], posterior.columns)
    put(group, "head", ["head_column"], posterior.head)
    put(group, "head_root", ["head_row", "head_column"], posterior.head_root)
    put(group, "unit", ["used"], posterior.unit)
    put(group, "draws", ["draw", "used"], posterior.draws)
    put(group, "signs", ["draw", "used"], posterior.signs)
    put(group, "control_sd", ["used"], posterior.control_sd)
    put(group, "doubtful", ["doubtful_column"], posterior.doubtful)
    put(group, "doubtful_sd", ["doubtful_column"], posterior.doubtful_sd)


def _read_model(parent: Group) -> Model:
    group, design = parent["posterior"], read_design(parent)
    return Model(
        design=replace(design, centred=tuple(group.attrs.get("centred", ()))),
        cancels=group.attrs.get("cancels", False),
        noise=read_noise(parent, group["columns"].shape[0], design.layout.fixed),
        posterior=Posterior(
            mean=get(group, "mean"),
            columns=get(group, "columns"),
            head=get(group, "head"),
            head_root=get(group, "head_root"),
            unit=get(group, "unit"),
            draws=get(group, "draws"),
            signs=get(group, "signs"),
            control_sd=get(group, "control_sd"),
            doubtful=get(group, "doubtful"),
            doubtful_sd=get(group, "doubtful_sd"),
        ),
        prior_variance={
            Term(term["varying"], tuple(term["axes"])): float(term["variance"])
            for term in group.attrs["prior"]
        },
        dispersion=float(group.attrs["dispersion"]),
        shape=float(group.attrs.get("shape", 0.0)),
        freedom=float(group.attrs["freedom"]),
        curves=dict(zip(design.bends, map(float, group.attrs.get("curves", ())), strict=True)),
        groups=read_groups(parent),
    )


def _write_table(group: Group, dim: str, table: pd.DataFrame, columns: tuple[str, ...]) -> None:
    for name in columns:
        put_labels(group, name, [dim], np.asarray(table[name]))


def _read_table(group: Group, columns: tuple[str, ...]) -> pd.DataFrame:
    found = {name: get_labels(group, name) for name in columns if name in group}
    return pd.DataFrame({name: pd.Series(a, dtype=a.dtype) for name, a in found.items()})
