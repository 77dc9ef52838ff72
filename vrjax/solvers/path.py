"""Regularisation paths."""

__all__: list[str] = []
