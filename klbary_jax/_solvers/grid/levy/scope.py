"""Which problems this route takes."""

from typing import NamedTuple

import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...._base import compiled, concrete, detached, on_host, replace
from ...._gaussian import Linearity, depends_on_time, linearity_of
from ...._jumps import Source
from ...._statistics import Maximum, Minimum
from ...._system import Boundary, Dynamics, System
from ..jumps import effect_switches
from ..records import Needs, needs
from . import tuning
from .increments import increments_of

_ONE_LEVEL = Needs(edges=1, zeros=1, smooth=False)


class Independent(NamedTuple):
    """A problem with independent increments."""

    system: System  # without any bounds that no path moves towards
    linearity: Linearity


def _is_independent(linearity: Linearity) -> bool:
    return linearity.independent and linearity.proportional == linearity.logarithmic


@compiled
def _leaves_bounds(dynamics: Dynamics) -> Bool[Array, ""]:
    """Whether the state only ever moves away from its bounds, as a total of claims does from zero."""
    assert dynamics.limits is not None
    increments = increments_of(replace(dynamics, boundary=Boundary()), False, tuning.STEPS, np.asarray(False))
    ends = [end.ravel() for marks in increments.marks for end in (marks.lows, marks.highs)]
    moves = jnp.concatenate([increments.drifts.ravel(), *ends])
    is_approached = jnp.stack([jnp.any(moves < 0), jnp.any(moves > 0)]) | jnp.any(increments.variances > 0)
    return ~jnp.any(is_approached & jnp.isfinite(dynamics.limits[:, 0]))


@compiled
def _drifts(dynamics: Dynamics) -> Bool[Array, ""]:
    return dynamics.drift(dynamics.horizon / 2, dynamics.x0)[0] != 0


def _may_have_heavy_atoms(dynamics: Dynamics, source: Source) -> bool:
    is_short_table = source.sizes.atomic and source.masses.size <= tuning.FEW_SIZES
    return is_short_table or effect_switches(dynamics, source)


def _takes_barrier(system: System, linearity: Linearity) -> bool:
    """Whether the beliefs are events at the horizon, which compare the state's own extreme with one level.

    No diffusion may pass that level between two steps. An atom could come to rest on it, unless a drift moves it on.
    """
    statistics = system.memory.statistics
    if len(statistics) != 1 or type(statistics[0]) not in (Minimum, Maximum) or statistics[0].fn is not None:
        return False
    if not system.may_only_jump or linearity.logarithmic != (False,) or depends_on_time(system.dynamics):
        return False
    if system.rows.traits.growth or system.timeline.early or needs(system) != _ONE_LEVEL:
        return False
    dynamics = detached(system.dynamics)
    with on_host(dynamics):
        has_atoms = any(_may_have_heavy_atoms(dynamics, source) for source in dynamics.jumps)
        return not has_atoms or bool(concrete(_drifts(dynamics)))


def _without_idle_bounds(system: System) -> Independent | None:
    dynamics = concrete(detached(system.dynamics))
    if dynamics is None or not (system.may_only_jump and system.boundary.is_bounded):
        return None
    free = replace(system, boundary=Boundary())
    linearity = linearity_of(free.dynamics)
    if not _is_independent(linearity) or linearity.logarithmic != (False,):
        return None
    with jax.core.eval_context():
        return Independent(free, linearity) if _leaves_bounds(dynamics.without_memory()) else None


def as_independent(system: System) -> Independent | None:
    """`None` unless this route takes the problem."""
    if not system.jumps or system.memory.d > 1 or any(system.rows.layout.running):
        return None
    if system.timeline.room > tuning.MOST_BREAKS:
        return None
    linearity = linearity_of(system.dynamics)
    found = Independent(system, linearity) if _is_independent(linearity) else _without_idle_bounds(system)
    if found is None or (system.memory.size and not _takes_barrier(*found)):
        return None
    return found
