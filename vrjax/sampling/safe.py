"""Safe adaptive importance sampling."""

__all__: list[str] = []
