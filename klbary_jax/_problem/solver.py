"""What every solver is."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array

from .._beliefs import Relative
from .problem import Problem
from .solution import Solution


class Request(NamedTuple):
    """The options of one call to `solve`."""

    key: Array | None = None
    eta: Array | None = None
    start: Solution | None = None
    mesh: Mesh | None = None
    on_chunk: Callable[[Solution], None] | None = None
    traced: bool = False  # whether derivatives may be asked for
    anchors: tuple[tuple[Relative, Array], ...] = ()
    stated: Problem | None = None  # the problem before it was lifted
    coarser: Solution | None = None  # a rough answer from the same exact solver, for a finer grid to start from


class AbstractSolver(eqx.Module):
    """The base of `Riccati`, `FiniteDifference`, `LearnDrift` and `LearnValue`."""

    # A solver implements these, and the package calls them through the functions below.
    @abc.abstractmethod
    def _refusal(self, problem: Problem) -> str | None:
        """Why this solver cannot take the problem, and which can."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, request: Request) -> Solution: ...

    def _refined(self, problem: Problem) -> "AbstractSolver | None":
        """The same solver on a finer grid, if the user left the grid to it."""
        return None


def refusal(solver: AbstractSolver, problem: Problem) -> str | None:
    return solver._refusal(problem)


def run_solver(solver: AbstractSolver, problem: Problem, request: Request) -> Solution:
    return solver._solve(problem, request)


def refined(solver: AbstractSolver, problem: Problem) -> AbstractSolver | None:
    return solver._refined(problem)
