"""Leverage scores."""

__all__: list[str] = []
