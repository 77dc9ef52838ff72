"""The rates and settings that the papers prove."""

__all__: list[str] = []
