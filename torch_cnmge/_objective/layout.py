"""Pickles of releases 0.1 and 0.2 name these classes by this module."""

from .._problem.layout import Layout, Leaf

__all__ = ["Layout", "Leaf"]
