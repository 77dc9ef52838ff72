"""Readers for data files."""

from vrjax.datasets.idx import load_idx
from vrjax.datasets.libsvm import load_libsvm

__all__ = ["load_idx", "load_libsvm"]
