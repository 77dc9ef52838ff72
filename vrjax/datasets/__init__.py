"""Readers for data files."""

from vrjax.datasets.idx import load_idx

__all__ = ["load_idx"]
