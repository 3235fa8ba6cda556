"""Which terms exist."""
