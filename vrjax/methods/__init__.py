"""The methods: one folder for each family, one file for each algorithm."""
