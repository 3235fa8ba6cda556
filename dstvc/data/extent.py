"""What a fit remembers of its panel, which is no part of the model."""

from dataclasses import dataclass

from dstvc.data.schema import Schema
from dstvc.data.template import Template


@dataclass(frozen=True)
class Extent:
    """`template` is the fitted cube, if there is one."""

    template: Template | None

    def joined(self, other: "Extent", schema: Schema) -> "Extent":
        """Return the extent of two parts of one panel."""
        if self.template is None or other.template is None:
            return Extent(None)
        needed = [schema.east, schema.north, *(axis.coord for axis in schema.axes)]
        return Extent(self.template.joined(other.template, needed))
