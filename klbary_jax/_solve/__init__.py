"""Choosing and running a solver."""

from .entry import solve

__all__ = ["solve"]
