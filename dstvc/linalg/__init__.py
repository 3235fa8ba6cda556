"""Gram blocks and products, and Krylov methods."""
