"""Timings. Run one as `python -m experiments.benchmarks.<name>`; each prints a Markdown table."""
