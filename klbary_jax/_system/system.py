"""The `System`: a problem in the one flat form that solvers, simulations and checks see."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import compiled, is_traced, on_host, replace, reused
from .._beliefs import Belief, as_plain, has_relative, memory_for, with_slots
from .._jumps import Jumps, sources_for
from .._statistics import Memory
from .boundary import Boundary, Walls
from .box import Box, Sides, finite_sides
from .coefficients import Coefficients
from .drifts import OtherDrift
from .dynamics import Dynamics
from .rank import lacks_noise
from .rows import Rows
from .survey import find_breaks
from .timeline import Breaks, Timeline
from .walls import find_walls


class Statement(NamedTuple):
    """What a user stated, with each function in the form to call."""

    experts: tuple[Callable[..., Any], ...]
    weights: Float[Array, " experts"]
    diffusion: Array | Callable[..., Any]
    x0: Float[Array, "*state"]
    horizon: Float[Array, ""]
    beliefs: tuple[Belief, ...]
    lower: Float[Array, "*state"] | None
    upper: Float[Array, "*state"] | None
    jumps: tuple[Jumps, ...]


class Survey(eqx.Module):
    """What only a statement's numbers can tell, and the shapes of arrays depend on."""

    sides: Sides = eqx.field(static=True)  # the bounds that are finite
    picks: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)  # where each belief's arguments lie in the state
    degenerate: bool = eqx.field(static=True, default=False)
    breaks: Breaks | None = None
    walls: Walls | None = None


class System(Dynamics):
    """The dynamics with the beliefs."""

    rows: Rows

    @property
    def is_continuous(self) -> bool:
        """Whether every coefficient and every belief is continuous in the state."""
        return self.rows.traits.continuous and not self.traits.discontinuous

    @property
    def without_experts(self) -> "System":
        """For reading the beliefs alone, so that problems which differ only in their model share compiled code."""
        return replace(self, experts=(), weights=None, diffusion=None, jumps=(), boundary=Boundary(self.boundary.box))

    def with_beliefs(self, beliefs: Sequence[Belief]) -> "System":
        """With variants of its own beliefs, which keep their dates and their places in the memory."""
        return replace(self, rows=Rows.of(tuple(beliefs), self.timeline, self.x0))


@compiled
def _placed(memory: Memory, x0: Array, lower: Array | None, upper: Array | None, sides: Sides) -> tuple[Array, Any]:
    start = memory.whole(jnp.ravel(x0))
    return start, Box.of(lower, upper, start, sides)


def _beliefs(stated: Statement, survey: Survey) -> tuple[Belief, ...]:
    """On the whole state. One whose target is not yet settled has no bounds, and none keeps its name."""
    settled = (as_plain(belief) if has_relative(belief) else belief for belief in stated.beliefs)
    pairs = zip(settled, survey.picks, strict=True)
    return tuple(replace(belief, picks=picks, shape=stated.x0.shape, name=None, when=()) for belief, picks in pairs)


@reused
def assemble_dynamics(stated: Statement, survey: Survey) -> Dynamics:
    memory = memory_for(_beliefs(stated, survey), stated.x0.shape)
    with on_host((memory, stated.x0, stated.lower, stated.upper)):
        x0, box = _placed(memory, stated.x0, stated.lower, stated.upper, survey.sides)
    dates = {*(date for belief in stated.beliefs for date in belief.dates), *memory.dates}
    early = tuple(sorted(date for date in dates if date and date < math.inf))
    timeline, boundary = Timeline(stated.horizon, survey.breaks, early), Boundary(box, survey.walls)
    parts = timeline, boundary, memory, sources_for(stated.jumps, stated.weights)
    return Dynamics(stated.experts, stated.weights, stated.diffusion, x0, *parts, survey.degenerate)


@reused
def assemble(stated: Statement, survey: Survey) -> System:
    """Put the parts together, with no measuring."""
    dynamics = assemble_dynamics(stated, survey)
    rows = Rows.of(_beliefs(stated, survey), dynamics.timeline, dynamics.x0)
    return System(**{name: getattr(dynamics, name) for name in Dynamics.__dataclass_fields__}, rows=rows)


def outline(stated: Statement, earlier: Survey) -> Survey:
    """The part of a survey that calls no function. `earlier` stands in where numbers are traced."""
    sides = finite_sides(stated.lower, stated.upper, stated.x0.size)
    picks = tuple(belief.picks for belief in with_slots(stated.beliefs, stated.x0.size))
    # Traced statistics cannot be compared, and those that were one stay one.
    hidden = is_traced([belief.statistics for belief in stated.beliefs]) and len(earlier.picks) == len(picks)
    return Survey(earlier.sides if sides is None else sides, earlier.picks if hidden else picks, earlier.degenerate)


def take_survey(stated: Statement, earlier: Survey, other: OtherDrift | None = None) -> Survey:
    """Measure the breaks, the walls and the rank of the noise, and the breaks of one `other` drift too.

    `earlier` is the survey of the same problem, perhaps with other numbers. It is read only where `jit` or `vmap`
    hides the present ones, since shapes must then be fixed before those are known.
    """
    earlier_breaks = earlier.breaks if is_traced((stated, other)) else None
    return _measured(stated, outline(stated, earlier), earlier_breaks, other)


@reused
def _measured(stated: Statement, found: Survey, earlier_breaks: Breaks | None, other: OtherDrift | None) -> Survey:
    dynamics = assemble_dynamics(stated, found)
    coefficients = Coefficients.of(dynamics, _beliefs(stated, found), other)
    breaks = find_breaks(coefficients, earlier_breaks)
    degenerate = lacks_noise(dynamics, breaks) if stated.x0.size > 1 else None
    walls = find_walls(replace(coefficients, running=()))
    return replace(found, breaks=breaks, walls=walls, degenerate=found.degenerate if degenerate is None else degenerate)
