"""The records of what a fit knows of its noise, and of the sample that statistics keep for that."""

from dstvc.data.coding import Coding
from dstvc.data.tile import Tile
from dstvc.model.noise import Noise, Sites
from dstvc.passes.sample import Sample
from dstvc.store.values import Group, get, number, put


def write_noise(parent: Group, noise: Noise) -> None:
    attributes = {
        "kind": noise.kind,
        "serial": number(noise.serial),
        "spatial": number(noise.spatial),
        "filter": number(noise.filter),
    }
    group, sites = parent.create_group("noise", attributes=attributes), noise.sites
    put(group, "inflation", ["used"], noise.inflation)
    put(group, "freedom", ["covariate"], noise.freedom)
    if sites is not None:
        group = parent.create_group("sites", attributes={"ridge": number(sites.ridge)})
        put(group, "points", ["site", "direction"], sites.points)
        put(group, "precision", ["site"], sites.precision)
        put(group, "level", ["site"], sites.level)
        put(group, "error", ["site"], sites.error)
        put(group, "means", ["site", "covariate"], sites.means)


def read_noise(parent: Group, columns: int, fixed: int) -> Noise:
    """Return the noise of a model that uses so many columns. Format 1 took it to be independent."""
    if "noise" not in parent:
        return Noise.independent(columns, fixed)
    sites = None
    if "sites" in parent:
        group = parent["sites"]
        sites = Sites(
            points=get(group, "points"),
            precision=get(group, "precision"),
            ridge=float(group.attrs["ridge"]),
            level=get(group, "level"),
            error=get(group, "error"),
            means=get(group, "means"),
        )
    group = parent["noise"]
    return Noise(
        kind=group.attrs["kind"],
        sites=sites,
        inflation=get(group, "inflation"),
        freedom=get(group, "freedom"),
        serial=float(group.attrs["serial"]),
        spatial=float(group.attrs["spatial"]),
        filter=float(group.attrs["filter"]),
    )


def write_sample(parent: Group, sample: Sample | None, coding: Coding) -> None:
    if sample is None:
        return
    attributes = {"sites": number(sample.sites), "rows": number(sample.rows)}
    group, tile = parent.create_group("sample", attributes=attributes), sample.tile
    assert tile.cells is not None
    put(group, "sites", ["site", "direction"], tile.sites)
    put(group, "times", ["time", "axis"], tile.times)
    put(group, "site_of_row", ["row"], tile.cells[0])
    put(group, "time_of_row", ["row"], tile.cells[1])
    for i, name in enumerate(coding.schema.variables):
        put(group, f"variable_{i}", ["row"], tile.values[name])


def read_sample(parent: Group, coding: Coding) -> Sample | None:
    if "sample" not in parent:
        return None
    group = parent["sample"]
    tile = Tile(
        sites=get(group, "sites"),
        times=get(group, "times"),
        cells=(get(group, "site_of_row"), get(group, "time_of_row")),
        values={n: get(group, f"variable_{i}") for i, n in enumerate(coding.schema.variables)},
        levels={name: list(levels) for name, levels in coding.levels.items()},
    )
    return Sample(tile, float(group.attrs["sites"]), float(group.attrs["rows"]))
