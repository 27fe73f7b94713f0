"""Reading files into tables, and cells into numbers and dates. It needs pandas."""

from . import cells
from .dates import dated_rows, read_dates, read_moments
from .files import Header, read_table
from .labels import DATE_NAMES, find_label, tidy
from .series import read_values

__all__ = [
    "DATE_NAMES",
    "Header",
    "cells",
    "dated_rows",
    "find_label",
    "read_dates",
    "read_moments",
    "read_table",
    "read_values",
    "tidy",
]
