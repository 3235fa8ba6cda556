"""Blocks held out: dstvc beside what a user would have done without it."""
