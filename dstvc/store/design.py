"""The record of a design, field by field: its schema, its coding and its bases."""

from typing import Any

from dstvc.bases.moran import Basis
from dstvc.bases.neighbours import NEIGHBOURS, GraphBasis
from dstvc.bases.product import Bases
from dstvc.data.clock import Axis, Clock
from dstvc.data.coding import Coding
from dstvc.data.schema import Bounds, Schema
from dstvc.model.design import Design
from dstvc.store.groups import with_knots_and_labels, write_knots_and_labels
from dstvc.store.values import Group, get, number, plain, put, rich


def write_design(parent: Group, design: Design) -> None:
    coding = design.coding
    parent.create_group("schema", attributes=_schema_record(coding.schema))
    attributes = {
        "levels": plain(coding.levels),
        "level": number(coding.level),
        "varying": list(map(int, design.varying)),
    }
    group = parent.create_group("coding", attributes=attributes)
    put(group, "centre", ["covariate"], coding.centre)
    put(group, "spread", ["covariate"], coding.spread)
    write_knots_and_labels(parent, coding)
    _write_basis(parent, "basis_space", design.bases.space)
    for q, basis in enumerate(design.bases.time):
        _write_basis(parent, f"basis_time_{q}", basis)


def read_design(parent: Group) -> Design:
    schema, group = _schema(parent["schema"].attrs), parent["coding"]
    coding = Coding(
        schema=schema,
        levels=rich(group.attrs["levels"]),
        centre=get(group, "centre"),
        spread=get(group, "spread"),
        level=float(group.attrs["level"]),
    )
    return Design(
        coding=with_knots_and_labels(parent, coding),
        bases=Bases(
            space=_read_basis(parent["basis_space"]),
            time=tuple(_read_basis(parent[f"basis_time_{q}"]) for q in range(len(schema.axes))),
        ),
        varying=tuple(group.attrs["varying"]),
    )


def _schema_record(schema: Schema) -> dict[str, Any]:
    axes = [
        {
            "name": plain(axis.name),
            "coord": plain(axis.coord),
            "clock": axis.clock.kind,
            "zone": axis.clock.zone,
            "period": axis.period,
        }
        for axis in schema.axes
    ]
    return {
        "y": plain(schema.y),
        "x": plain(list(schema.x)),
        "weights": plain(schema.weights),
        "offset": plain(schema.offset),
        "family": schema.family,
        "east": plain(schema.east),
        "north": plain(schema.north),
        "geographic": bool(schema.geographic),
        "axes": axes,
        "labelled": plain(schema.labelled),
        "variable_units": plain(schema.units),
        "geometry": schema.geometry,
        "crs": schema.crs,
        "replicates": list(schema.replicates),
        "least_weight": number(schema.least_weight),
        "most_weight": number(schema.most_weight),
        "unranged": list(schema.unranged),
        "bounds": None if schema.bounds is None else plain(vars(schema.bounds)),
        "smooths": plain(schema.smooths),
        "groups": plain(schema.groups),
    }


def _schema(record: Any) -> Schema:
    axes = [
        Axis(
            name=rich(axis["name"]),
            coord=rich(axis["coord"]),
            clock=Clock(kind=axis["clock"], zone=axis["zone"]),
            period=axis["period"],
        )
        for axis in record["axes"]
    ]
    return Schema(
        y=rich(record["y"]),
        x=tuple(rich(record["x"])),
        weights=rich(record["weights"]),
        offset=rich(record["offset"]),
        family=record["family"],
        east=rich(record["east"]),
        north=rich(record["north"]),
        geographic=record["geographic"],
        axes=tuple(axes),
        labelled=rich(record["labelled"]),
        units=rich(record["variable_units"]),
        geometry=record.get("geometry"),
        crs=record.get("crs"),
        replicates=tuple(record.get("replicates", ())),
        least_weight=float(record.get("least_weight", 0)),
        most_weight=float(record.get("most_weight", "inf")),
        unranged=tuple(record.get("unranged", ())),
        bounds=Bounds(**rich(record["bounds"])) if record.get("bounds") else None,
        smooths=rich(record["smooths"]) if "smooths" in record else {},
        groups=rich(record["groups"]) if "groups" in record else {},
    )


def _write_basis(parent: Group, name: str, basis: Basis) -> None:
    attributes = {
        "geometry": basis.geometry,
        "kernel": basis.kernel,
        "range": number(basis.range),
        "spectrum": basis.spectrum,
        "points": int(basis.points),
        "reach": number(basis.reach),
        "stretch": number(basis.stretch),
        "budget": int(basis.budget),
        "grows": basis.grows,
        "coarse": basis.coarse,
    }
    group = parent.create_group(name, attributes=attributes)
    put(group, "knots", ["knot", "direction"], basis.knots)
    put(group, "loadings", ["knot", "vector"], basis.loadings)
    put(group, "shift", ["vector"], basis.shift)
    put(group, "eigenvalues", ["vector"], basis.eigenvalues)
    if basis.carry is not None:
        put(group, "carry", ["lag", "entry"], basis.carry)
    if basis.losses is not None:
        put(group, "losses", ["remoteness", "loss"], basis.losses)


def _read_basis(group: Group) -> Basis:
    return (GraphBasis if group.attrs["kernel"] == NEIGHBOURS else Basis)(
        geometry=group.attrs["geometry"],
        kernel=group.attrs["kernel"],
        range=float(group.attrs["range"]),
        spectrum=group.attrs["spectrum"],
        knots=get(group, "knots"),
        loadings=get(group, "loadings"),
        shift=get(group, "shift"),
        eigenvalues=get(group, "eigenvalues"),
        points=group.attrs["points"],
        reach=float(group.attrs["reach"]),
        stretch=float(group.attrs.get("stretch", 1)),
        budget=group.attrs.get("budget", 0),
        grows=group.attrs.get("grows", False),
        coarse=group.attrs.get("coarse", False),
        carry=get(group, "carry") if "carry" in group else None,
        losses=get(group, "losses") if "losses" in group else None,
    )
