"""Reading files into tables, and cells into numbers and dates. It needs pandas."""

from . import cells
from .dates import is_date, read_dates, read_moments, read_stamps
from .files import read_table
from .headers import Header
from .history import read_history
from .joining import with_joined_dates
from .labels import DATE_NAMES, EXPIRY_NAMES, YEAR_NAMES, find_label, tidy
from .periods import MONTHS_IN
from .rows import dated_rows
from .series import read_values

__all__ = [
    "DATE_NAMES",
    "EXPIRY_NAMES",
    "MONTHS_IN",
    "YEAR_NAMES",
    "Header",
    "cells",
    "dated_rows",
    "find_label",
    "is_date",
    "read_dates",
    "read_history",
    "read_moments",
    "read_stamps",
    "read_table",
    "read_values",
    "tidy",
    "with_joined_dates",
]
