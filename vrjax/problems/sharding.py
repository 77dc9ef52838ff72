"""Spread a problem over devices."""

__all__: list[str] = []
