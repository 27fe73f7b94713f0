"""Reading files into tables, and cells into numbers and dates. It needs pandas."""

from . import cells
from .files import read_table, tidy

__all__ = ["cells", "read_table", "tidy"]
