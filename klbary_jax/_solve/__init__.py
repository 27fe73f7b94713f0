"""Choosing and running a solver."""

from .attribution import Attribution, attribute, axis_in
from .entry import solve

__all__ = ["Attribution", "attribute", "axis_in", "solve"]
