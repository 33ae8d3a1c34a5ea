"""Comparisons with peers. Each module prints a table of docs/benchmarks.md."""
