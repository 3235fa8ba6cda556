"""How well a default fit recovers a design's slopes."""

import warnings

import numpy as np

import dstvc
from benchmarks.noise.designs import draw

MODEL = {"y": "y", "x": ["x", "null"], "space": ("east", "north"), "time": "time"}
VARIANTS = {
    "complete": {},
    "clouds": {"clouds": 0.3},
    "counts": {"counts": 0.3},
}


def quietly(*arguments, **settings):
    """Return a fit, and the start of each warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = dstvc.fit(*arguments, progress=False, **settings)
    return fit, [str(one.message)[:60] for one in caught if one.category is dstvc.FitWarning]


def as_table(panel):
    """Return the observed cells as rows, in no order."""
    return panel.to_dataframe().reset_index().dropna().sample(frac=1, random_state=0)


def by_site(panel):
    """Return the slope of x by least squares at each site."""
    columns = np.stack([np.ones(panel.y.shape), panel.x, panel.null], axis=-1)
    rows = zip(columns, panel.y.values, panel.y.notnull().values, strict=True)
    return np.array([np.linalg.lstsq(x[seen], y[seen])[0][[1]] for x, y, seen in rows])


def recovery(fit, panel):
    found = fit.coefficients(panel).sel(covariate="x")[["estimate", "lower", "upper"]].compute()
    terms, null = fit.terms.set_index(["covariate", "process"]), fit.fixed.loc["null"]
    return {
        "rmse": float(np.sqrt(((found.estimate - panel.beta) ** 2).mean())),
        "covered": float(((found.lower < panel.beta) & (panel.beta < found.upper)).mean()),
        "constant covered": float(null.lower < panel.constant < null.upper),
        "false terms": terms.selected["null"].mean(),
        "p < 0.05": (terms.p_value["null"].dropna() < 0.05).mean(),
        "space": float(terms.selected["x", "space"]),
        "space:time": float(terms.selected["x", "space:time"]),
    }


def score(variant, design, seed, folder):
    """Panels under clouds are given as tables."""
    panel = draw(design, seed, folder, **VARIANTS[variant])
    family = "poisson" if variant == "counts" else "gaussian"
    fit, told = quietly(as_table(panel) if variant == "clouds" else panel, **MODEL, family=family)
    plain = (
        np.nan
        if variant == "counts"
        else np.sqrt(np.mean((by_site(panel) - panel.beta.values) ** 2))
    )
    return {"by site": plain, **recovery(fit, panel), "warned": float(bool(told))}


def table_gap(design, seed, folder):
    """Return the largest gap between the fits of a cube and of its table, in standard errors."""
    panel = draw(design, seed, folder)
    cube, table = (
        quietly(data, **MODEL)[0].coefficients(panel) for data in (panel, as_table(panel))
    )
    return float(abs((cube.estimate - table.estimate) / cube.std_error).max())
