"""Moran bases and the geometry they stand on. NumPy and SciPy only."""
