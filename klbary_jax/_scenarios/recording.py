"""Recording path statistics that no belief names."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import replace
from .._beliefs import Mean, placed
from .._problem import Problem, time_axis
from .._statistics import Statistic
from .._system import Clock, Curvature, Optimum, Policy, System
from .quantities import frozen_belief


def recording(problem: Problem, statistics: Sequence[Statistic] | Statistic) -> Problem:
    """The problem with a belief on each statistic that leaves it free, so that its paths carry them."""
    listed = [statistics] if isinstance(statistics, Statistic) else statistics
    if not isinstance(listed, list | tuple) or not all(isinstance(each, Statistic) for each in listed):
        raise ValueError(
            f"`statistics` must be a list of path statistics, such as [Integral()], not {statistics!r:.80}."
        )
    x = np.zeros(problem.x0.shape, problem.x0.dtype)
    try:
        beliefs = [Mean(of=each, at_least=-np.inf) for each in listed]
        beliefs = placed(beliefs, problem.horizon, problem.names, x.size, time_axis(problem))
        beliefs = tuple(frozen_belief(each, j, x) for j, each in enumerate(beliefs))
    except ValueError as error:
        raise ValueError(str(error).replace("beliefs[", "statistics[")) from None
    return replace(problem, beliefs=problem.beliefs + beliefs)


class _Widened(Policy):
    """A policy on a state that carries more statistics than it reads, and may have more dates."""

    policy: Policy
    system: System

    @property
    def noise(self) -> Float[Array, ""] | float:
        return self.policy.noise

    def _narrowed(self, wide: System, clock: Clock, z: Array) -> tuple[System, Clock, Array]:
        """The policy's own system, clock and whole state."""
        memory = self.system.memory
        named = len(memory.statistics)
        helpers = memory.d + len(wide.memory.statistics) + np.arange(memory.size - named)
        segment = jnp.asarray(np.searchsorted(self.system.timeline.early, (*wide.timeline.early, np.inf)))[
            clock.segment
        ]
        later = self.system.timeline.dates[segment] - wide.timeline.dates[clock.segment]
        own_state = z[np.append(np.arange(memory.d + named), helpers)]
        return self.system, Clock(clock.t, clock.remaining + later, segment), own_state

    def _on_all_noises(self, wide: System, values: Float[Array, "*n own"]) -> Float[Array, "*n m"]:
        """The noises beyond those of the user's state move nothing."""
        own = self.system.without_memory().noises
        return jnp.pad(values[..., :own], [(0, 0)] * (values.ndim - 1) + [(0, wide.noises - own)])

    def step_control(self, system: System, clock: Clock, x: Array, dt: Array) -> Array:
        return self._on_all_noises(system, self.policy.step_control(*self._narrowed(system, clock, x), dt))

    def curvature(self, system: System, clock: Clock, x: Array, dt: Array) -> Curvature | None:
        found = self.policy.curvature(*self._narrowed(system, clock, x), dt)
        return None if found is None else found._replace(directions=self._on_all_noises(system, found.directions))

    def potential(self, system: System, clock: Clock, x: Array) -> Array:
        return self.policy.potential(*self._narrowed(system, clock, x))


def steering_policy(solved: Optimum, wide: System) -> Policy:
    """A solution's policy, for a system that may carry further statistics."""
    return solved.policy if wide is solved.system else _Widened(solved.policy.eta, solved.policy, solved.system)
