"""Safe screening rules."""

__all__: list[str] = []
