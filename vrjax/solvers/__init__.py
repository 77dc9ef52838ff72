"""The doors: to a certified answer, over a grid, along a path, across folds."""
