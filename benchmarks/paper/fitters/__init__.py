"""Programs that each fit one panel in a process of their own, for `methods.py`."""
