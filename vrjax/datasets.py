"""Readers for data files."""

__all__: list[str] = []
