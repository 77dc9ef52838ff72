"""Frank-Wolfe methods."""

from vrjax.methods.record import Method

__all__: list[str] = []

METHODS: tuple[Method, ...] = ()
