"""Cross-validation as one program."""

__all__: list[str] = []
