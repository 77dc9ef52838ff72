"""Runs in which working sets and safe rules make the problem smaller."""
