"""Coordinate descent and adaptive sampling."""

from vrjax.methods.record import Method

__all__: list[str] = []

METHODS: tuple[Method, ...] = ()
