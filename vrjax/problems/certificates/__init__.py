"""How far a point is from the optimum: proven gaps, and tests where there is none."""
