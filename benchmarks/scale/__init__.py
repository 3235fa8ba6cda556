"""Time and memory on a cluster, for panels of up to a billion cells."""
