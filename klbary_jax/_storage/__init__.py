"""Saved solutions."""

from .solutions import load, save

__all__ = ["load", "save"]
