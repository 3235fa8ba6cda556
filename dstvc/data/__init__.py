"""From a Dataset or a table to tiles of plain arrays."""
