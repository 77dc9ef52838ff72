"""What a sweep costs, and what tuning saves."""
