"""The labels of a group, which may be too many to handle one by one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dstvc.arrays import Array, Index, Vector
from dstvc.data.values import label_of

_NUMBERS = {"integer", "floating", "mixed-integer-float"}
_DATES = {"date", "datetime", "datetime64"}


@dataclass(frozen=True)
class Labels:
    """Labels as Arrow text, so that 7, 7.0 and "7" are one, and the `kind` that they were."""

    texts: Any
    kind: str = "text"

    def __len__(self) -> int:
        return len(self.texts)

    @classmethod
    def read(cls, values: Any) -> tuple[Array, "Labels"]:
        """Return each value's position among the labels, or NaN where it is missing, and those."""
        flat = values.ravel() if isinstance(values, np.ndarray) else values
        if isinstance(flat, np.ndarray) and not flat.dtype.isnative:
            flat = flat.astype(flat.dtype.newbyteorder("="))
        codes, found = pd.factorize(flat)
        index = pd.Index(found, tupleize_cols=False)
        if isinstance(index, pd.CategoricalIndex):
            index = index.categories[index.codes]
        return np.where(codes < 0, np.nan, codes).reshape(values.shape), cls._of(index)

    @classmethod
    def _of(cls, index: pd.Index) -> "Labels":
        held = index.inferred_type
        kind = "numbers" if held in _NUMBERS else "dates" if held in _DATES else "text"
        if held == "floating":
            values = index.to_numpy(float)
            if (values == values.round().clip(-(2**62), 2**62)).all():
                index = pd.Index(values.astype(np.int64))
        if index.inferred_type in ("integer", "string"):
            texts = pa.table({"label": pd.Series(index)}).column(0)
            return cls(texts.cast(pa.large_string()).combine_chunks(), kind)
        named = map(str, pd.DatetimeIndex(index)) if kind == "dates" else map(label_of, index.array)
        return cls(pa.array(list(named), pa.large_string()), kind)

    def find(self, other: "Labels") -> Index:
        """Return the position of each of the other's labels, or their number for a new one."""
        return np.asarray(pc.index_in(other.texts, self.texts).fill_null(len(self)))

    @property
    def index(self) -> pd.Index:
        """The labels in their own type."""
        texts = pd.Index(self.texts.to_pylist())
        if self.kind == "numbers":
            return pd.Index(pd.to_numeric(texts))
        if self.kind == "dates":
            zoned = bool(texts.str.contains(r"[+-]\d\d:\d\d$").any())
            return pd.Index(pd.to_datetime(texts, format="ISO8601", utc=zoned))
        return texts


@dataclass(frozen=True)
class LabelCounts:
    """How many observations have each label."""

    labels: Labels
    counts: Vector

    @classmethod
    def merged(cls, parts: list["LabelCounts"]) -> "LabelCounts":
        """Return the distinct labels that have any."""
        counts = np.concatenate([part.counts for part in parts])
        texts = pa.concat_arrays([part.labels.texts for part in parts]).filter(counts > 0)
        coded = texts.dictionary_encode()
        kinds = {part.labels.kind for part in parts if part.counts.any()}
        labels = Labels(coded.dictionary, kinds.pop() if len(kinds) == 1 else "text")
        return cls(labels, np.bincount(coded.indices, counts[counts > 0], len(labels)))

    def ordered(self) -> "LabelCounts":
        order = self.labels.index.argsort()
        return LabelCounts(
            Labels(self.labels.texts.take(order), self.labels.kind), self.counts[order]
        )
