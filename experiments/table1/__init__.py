"""Measures the paper's Table 1: `python -m experiments.table1`. See docs/experiments.md."""
