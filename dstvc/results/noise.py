"""What a fit found out about its noise, as a Dataset and in one line."""

import numpy as np
import xarray as xr

from dstvc.results.model import Model


def noise_dataset(model: Model, observations: int) -> xr.Dataset:
    noise, sites = model.noise, model.noise.sites
    sd = None if sites is None else sites.precision**-0.5
    figures = {
        "serial_correlation": (noise.serial, "correlation of residuals one step apart"),
        "spatial_correlation": (noise.spatial, "Moran's I of residuals at the nearest sites"),
        "level_sd": (np.sqrt(model.level_variance), "sd of the sites' own levels"),
        "sd_ratio": (
            1.0 if sd is None else np.quantile(sd, 0.9) / np.quantile(sd, 0.1),
            "noise sd at the ninth decile of the sites over that at the first",
        ),
        "filter": (noise.filter, "coefficient of the AR(1) filter"),
    }
    effective = observations / noise.inflation[: len(model.design.names)]
    label = {"long_name": "independent observations that would tell as much of the mean effect"}
    return xr.Dataset(
        {name: ((), float(value), {"long_name": text}) for name, (value, text) in figures.items()}
        | {"effective_observations": ("covariate", effective, label)},
        {"covariate": np.array(model.design.names, object)},
        {"kind": noise.kind},
    )


def noise_line(model: Model, observations: int) -> str:
    if model.noise.kind == "independent":
        return "noise: assumed independent and of one size"
    found = noise_dataset(model, observations)
    serial, spatial = float(found.serial_correlation), float(found.spatial_correlation)
    slopes = found.effective_observations[1:] if found.sizes["covariate"] > 1 else None
    least = None if slopes is None else slopes[int(slopes.values.argmin())]
    parts = {
        f"AR(1) filter {float(found['filter']):.2f}": model.noise.kind == "serial",
        f"serial r {serial:.2f}": np.isfinite(serial),
        f"spatial r {spatial:.2f}": np.isfinite(spatial),
        f"site levels sd {float(found.level_sd):.2g}": found.level_sd > 0,
        f"site sds differ {float(found.sd_ratio):.1f}-fold": found.sd_ratio > 1,
    }
    cost = "no observations lost"
    if least is not None and least < observations:
        cost = f"worth {float(least):,.0f} observations to {least.covariate.item()}"
    return f"noise: {', '.join([*(text for text, shown in parts.items() if shown), cost])}"
