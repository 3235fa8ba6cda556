"""Passes over the data: what a task sums, and the Dask graph that adds the sums up."""
