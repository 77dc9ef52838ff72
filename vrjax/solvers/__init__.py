"""Running methods: to a certified answer, over a grid, along a path."""
