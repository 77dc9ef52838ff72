"""Local sensitivities."""

__all__: list[str] = []
