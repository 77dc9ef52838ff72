"""The papers' experiments, and the benchmarks. `python -m experiments` runs them."""
