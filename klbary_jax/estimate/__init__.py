"""Experts from a time series: one drift for each period, and one volatility for all."""

from ._affine import fit_affine
from ._experts import Experts, Score
from ._neural import fit_neural
from ._read import read_series
from ._storage import load, save

__all__ = ["Experts", "Score", "fit_affine", "fit_neural", "load", "read_series", "save"]
