"""Curves and groups: beside mgcv, on simulations with a known truth, and at scale."""
