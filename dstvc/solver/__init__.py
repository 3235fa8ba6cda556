"""Likelihood, selection and posterior, on the driver. NumPy and SciPy only."""
