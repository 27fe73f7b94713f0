"""What every solver is."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._base import Status
from .._system import Answer, Optimum, System


class Request(NamedTuple):
    """The options of one call to `solve`."""

    key: PRNGKeyArray | None = None
    eta: Float[Array, " beliefs"] | None = None
    start: Optimum | None = None
    mesh: Mesh | None = None
    on_chunk: Callable[[Answer], None] | None = None  # is given a learner's answer so far
    traced: bool = False  # whether derivatives may be asked for
    before: Status | None = None  # of the checks on the inputs
    coarser: Answer | None = None  # a rough one from the same exact solver, for a finer grid to start from


class Stopped(KeyboardInterrupt):
    """A solver was interrupted, and has this answer so far."""

    def __init__(self, answer: Answer) -> None:
        super().__init__()
        self.answer = answer


class AbstractSolver(eqx.Module):
    """The base of `Riccati`, `FiniteDifference`, `MonteCarlo`, `LearnDrift` and `LearnValue`."""

    # A solver implements these, and the package calls them through the functions below.
    @abc.abstractmethod
    def _refusal(self, system: System) -> str | None:
        """Why this solver cannot take the problem, and which can."""

    @abc.abstractmethod
    def _solve(self, system: System, request: Request) -> Answer: ...

    def _refined(self, system: System) -> "AbstractSolver | None":
        """The same solver on a finer grid, if the user left the grid to it."""
        return None


def refusal(solver: AbstractSolver, system: System) -> str | None:
    return solver._refusal(system)


def run_solver(solver: AbstractSolver, system: System, request: Request) -> Answer:
    return solver._solve(system, request)


def refined(solver: AbstractSolver, system: System) -> AbstractSolver | None:
    return solver._refined(system)
