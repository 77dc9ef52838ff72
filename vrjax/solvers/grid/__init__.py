"""What `sweep` and `tune` are made of: the grid, its runs, their ranking and their file."""
