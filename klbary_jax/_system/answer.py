"""What a solver returns: its figures, and the policy that gives the optimal drift."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float

from .._base import Status
from .system import System
from .timeline import Clock

Control = Callable[[Clock, Array], Array]  # sigma^-1 (drift - mu_bar), at a time and a whole state

STATED_ERRORS = 2  # standard errors in the `error` of an answer from random paths


class Curvature(NamedTuple):
    """The second derivatives of log omega along some orthonormal directions of the noise."""

    values: Float[Array, " k"]
    directions: Float[Array, "k m"]


class Policy(eqx.Module):
    """A solver's answer on flat states. It holds arrays only, so that it can be saved."""

    eta: Float[Array, " beliefs"]  # that it was built at, which a solver may afterwards refine

    values_memory: ClassVar[bool] = True  # whether log omega is known as a function of the path statistics
    reads_states: ClassVar[bool] = True  # whether it was found from functions' values at states, and their rounding
    learned: ClassVar[bool] = False  # whether it comes from random paths, so that its error is mostly noise
    has_drift: ClassVar[bool] = True

    @property
    def noise(self) -> Float[Array, ""] | float:
        """The standard error of the rows' means at the solution's eta, in their standard deviations, if it is known."""
        return 0.0

    def control(self, system: System, clock: Clock, x: Array) -> Float[Array, " m"]:
        """sigma^-1 (theta - mu_bar) = sigma' grad log omega."""
        slope = jax.grad(lambda x: self.log_omega(system, clock, x))(x)
        return system.sigma(clock.t, x).transposed_times(slope)

    def step_control(self, system: System, clock: Clock, x: Array, dt: Array) -> Float[Array, " m"]:
        """The control to hold over a step of this length."""
        return self.control(system, clock, x)

    def curvature(self, system: System, clock: Clock, x: Array, dt: Array) -> Curvature | None:
        """As a step of this length meets it, if it is cheap to know."""
        return None

    def potential(self, system: System, clock: Clock, x: Array) -> Float[Array, ""]:
        """log omega, up to a function of time. Its differences give the jumps."""
        return self.log_omega(system, clock, x)

    def centres(self, system: System) -> Float[Array, " beliefs"]:
        """The value that `log_omega` measures each row from."""
        return system.rows.offsets

    def log_omega(self, system: System, clock: Clock, x: Array) -> Float[Array, ""]:
        """With each belief measured from its centre rather than its target."""
        raise ValueError("This solution has no value function. Solve with LearnValue or an exact solver.")

    def moments(self, system: System, clock: Clock) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        raise ValueError(
            "Only Riccati gives exact moments, for quadratic beliefs. Use `sample` and `Paths.mean` for this solution."
        )


class Steering(NamedTuple):
    """A policy as a `Control`, whose curvature the stepping loop may also use."""

    policy: Policy
    system: System

    def __call__(self, clock: Clock, x: Array) -> Float[Array, " m"]:
        return self.policy.control(self.system, clock, x)


class History(NamedTuple):
    """A learner's progress, one entry for each update."""

    loss: Float[Array, " updates"]
    beliefs: Float[Array, "updates beliefs"]
    eta: Float[Array, "updates beliefs"]


class Figures(NamedTuple):
    """The numbers of an answer. They have the same shapes for every solver, so their checks compile once."""

    eta: Float[Array, " beliefs"]
    divergence: Float[Array, ""]
    achieved: Float[Array, " beliefs"]
    error: Float[Array, ""]
    covariance: Float[Array, "beliefs beliefs"]  # of the rows, under the optimum
    status: Status


class Answer(NamedTuple):
    figures: Figures
    policy: Policy
    shifts: Float[Array, " beliefs"] | None = None  # of the targets of dependent rows
    history: History | None = None
    reach: Float[Array, ""] | float = 0.0  # how far out the solver looked, in standard deviations
    cut: Bool[Array, " beliefs"] | None = None  # the rows whose heavy tail was cut
    several_modes: Bool[Array, ""] | None = None  # as far as a learner's search can tell

    @property
    def status(self) -> Status:
        return self.figures.status

    def with_figures(self, **changes: Array | Status) -> "Answer":
        return self._replace(figures=self.figures._replace(**changes))


class Optimum(NamedTuple):
    """A solution as the package's lower layers see it."""

    system: System
    figures: Figures
    policy: Policy

    @property
    def control(self) -> Steering:
        return Steering(self.policy, self.system)
