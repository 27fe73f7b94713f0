"""Reading files into tables, and cells into numbers and dates. It needs pandas."""

from . import cells
from .dates import are_years, is_date, read_dates, read_moments
from .files import read_table
from .headers import Header
from .history import read_history
from .joining import with_joined_dates
from .labels import DATE_NAMES, EXPIRY_NAMES, YEAR_NAMES, find_label, tidy
from .rows import dated_rows
from .series import read_values

__all__ = [
    "DATE_NAMES",
    "EXPIRY_NAMES",
    "YEAR_NAMES",
    "Header",
    "are_years",
    "cells",
    "dated_rows",
    "find_label",
    "is_date",
    "read_dates",
    "read_history",
    "read_moments",
    "read_table",
    "read_values",
    "tidy",
    "with_joined_dates",
]
