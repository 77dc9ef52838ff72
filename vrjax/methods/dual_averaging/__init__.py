"""Dual averaging and online-to-batch conversion."""

from vrjax.methods.record import Method

__all__: list[str] = []

METHODS: tuple[Method, ...] = ()
