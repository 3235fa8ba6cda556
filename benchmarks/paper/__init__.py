"""The experiments of the paper, beside other tools. docs/experiments.md describes them."""
