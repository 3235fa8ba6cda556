"""Fits to a part of the data, scored on the rest."""
