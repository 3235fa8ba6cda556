"""Error, coverage and false terms under noise that is dependent and uneven."""
