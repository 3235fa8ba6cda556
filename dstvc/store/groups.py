"""The records of curves and groups: their knots and labels, and the groups' fitted effects."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from dstvc.bases.spline import Spline
from dstvc.data.coding import Coding
from dstvc.data.labels import Labels
from dstvc.linalg.inverse import Inverse
from dstvc.model.groups import Effects, Factor
from dstvc.results.groups import Groups
from dstvc.store.values import Group, get, number, plain, put, rich


def write_knots_and_labels(parent: Group, coding: Coding) -> None:
    for i, curve in enumerate(coding.curves.values()):
        group = parent.create_group(f"curve_{i}")
        put(group, "knots", ["knot"], curve.knots)
        put(group, "values", ["knot", "vector"], curve.values)
    for i, (name, labels) in enumerate(coding.labels.items()):
        group = parent.create_group(f"labels_{i}", attributes={"kind": labels.kind})
        put(group, "label", ["label"], np.array(labels.texts.to_pylist(), np.dtypes.StringDType()))
        put(group, "count", ["label"], coding.counts[name])


def with_knots_and_labels(parent: Group, coding: Coding) -> Coding:
    curves = {name: parent[f"curve_{i}"] for i, name in enumerate(coding.schema.smooths)}
    groups = {name: parent[f"labels_{i}"] for i, name in enumerate(coding.schema.groups)}
    return replace(
        coding,
        curves={name: Spline(get(g, "knots"), get(g, "values")) for name, g in curves.items()},
        labels={
            name: Labels(pa.array(get(g, "label").tolist(), pa.large_string()), g.attrs["kind"])
            for name, g in groups.items()
        },
        counts={name: get(g, "count") for name, g in groups.items()},
    )


def write_groups(parent: Group, groups: Groups | None) -> None:
    if groups is None:
        return
    effects, inverse = groups.effects, groups.inverse
    factors = [
        {
            "key": plain(f.key),
            "columns": list(f.columns),
            "labels": f.shape[0],
            "covariance": c.tolist(),
        }
        for f, c, _ in effects.parts
    ]
    attributes = {
        "factors": factors,
        "scale": number(groups.scale),
        "drawn": bool(groups.drawn),
        "logdet": number(inverse.logdet),
    }
    group = parent.create_group("groups", attributes=attributes)
    put(group, "counts", ["label"], np.concatenate([f.counts for f in effects.factors]))
    put(group, "values", ["effect"], effects.values)
    put(group, "errors", ["effect"], groups.errors)
    put(group, "edf", ["factor"], groups.edf)
    put(group, "directions", ["direction", "used"], groups.directions)
    put(group, "shifts", ["effect", "direction"], groups.shifts)
    put(group, "blocks", ["first_label", "block_row", "block_column"], inverse.blocks)
    put(group, "root", ["other_row", "other_column"], inverse.root)
    put(group, "lean", ["entry"], inverse.lean.data)
    put(group, "lean_columns", ["entry"], inverse.lean.indices)
    put(group, "lean_starts", ["start"], inverse.lean.indptr)


def read_groups(parent: Group) -> Groups | None:
    if "groups" not in parent:
        return None
    group = parent["groups"]
    records, root = group.attrs["factors"], get(group, "root")
    counts = np.split(get(group, "counts"), np.cumsum([one["labels"] for one in records])[:-1])
    factors = tuple(
        Factor(rich(one["key"]), tuple(one["columns"]), count)
        for one, count in zip(records, counts, strict=True)
    )
    covariances = tuple(np.array(one["covariance"]) for one in records)
    entries = get(group, "lean"), get(group, "lean_columns"), get(group, "lean_starts")
    lean = csr_array(entries, (factors[0].size, len(root)))
    return Groups(
        effects=Effects(factors, covariances, get(group, "values")),
        scale=float(group.attrs["scale"]),
        inverse=Inverse(get(group, "blocks"), lean, root, float(group.attrs["logdet"])),
        directions=get(group, "directions"),
        shifts=get(group, "shifts"),
        drawn=group.attrs["drawn"],
        errors=get(group, "errors"),
        edf=get(group, "edf"),
    )
