"""The figures of docs/benchmarks.md, one section to a function."""
