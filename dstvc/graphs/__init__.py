"""A pass over a panel as a Dask graph: merged in a fixed order, checked, and retried."""
