"""Awkward problems, and a judge of the answers that shares no code with vrjax."""
