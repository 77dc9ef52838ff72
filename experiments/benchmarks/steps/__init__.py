"""What one step or stage costs, as the problem grows."""
