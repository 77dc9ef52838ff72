"""Each script redraws a paper's figure: `python -m experiments.papers.<name> [--quick]`."""
