"""Each script redraws a paper's figure. Run one as `python -m experiments.<name> [--quick]`."""
