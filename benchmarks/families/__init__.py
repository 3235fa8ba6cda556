"""The families: on simulated panels, on US rain, and beside mgcv."""
