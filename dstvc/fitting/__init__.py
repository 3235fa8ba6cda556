"""The steps of a fit: checks, the design, statistics and the loop of passes."""
