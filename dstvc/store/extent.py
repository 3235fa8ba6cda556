"""The record of what a fit remembers of its panel."""

from dstvc.data.extent import Extent
from dstvc.store.cube import read_template, write_template
from dstvc.store.values import Group


def write_extent(parent: Group, extent: Extent) -> None:
    write_template(parent, extent.template)


def read_extent(parent: Group) -> Extent:
    return Extent(read_template(parent))
