"""Matching pursuit over a set of atoms."""

from vrjax.methods.record import Method

__all__: list[str] = []

METHODS: tuple[Method, ...] = ()
