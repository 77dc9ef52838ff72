"""Problems larger than memory."""

__all__: list[str] = []
