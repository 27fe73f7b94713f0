"""Implied volatility smiles, from a file of quotes to scenarios. Needs the `smiles` extra."""

from ._basis import Basis, Projection, project
from ._read import Smiles, read_smiles
from ._study import Study, run_study

__all__ = ["Basis", "Projection", "Smiles", "Study", "project", "read_smiles", "run_study"]
