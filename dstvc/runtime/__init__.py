"""How work runs: Dask graphs, sharing, faults, threads and progress."""
