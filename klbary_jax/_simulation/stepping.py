"""The one stepping loop: a diffrax solver's `step`, driven by `lax.scan` over given increments.

A control u enters as a shift of the Brownian increment, dW_bar = dW + u dt. The density of that shift is
exact for any one-step scheme, so weights carry only the scheme's own error. So is that of a stretch of dW.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._base import folded, for_many_draws, product, split_paths
from .._statistics import after_step, tamed
from .._system import Clock, Control, Dynamics, OtherDrift, Rows, Sigma, Steering, Timeline
from .grids import TimeGrid
from .jumping import Leap, leaps
from .schemes import usual_scheme

_STRETCHES = 0.6, 2.0  # of a step's variance: a truer step, against heavy weights where log omega is no parabola


class Random(NamedTuple):
    """Random increments, and the key of the jumps. Noise that is given in any other way has no jumps."""

    increments: Callable[[Array], Array]
    key: Array
    counters: Int[Array, " steps"]  # steps of no length use up no random numbers

    def __call__(self, i: Array) -> Float[Array, "paths m"]:
        return self.increments(i)


Noise = Random | Callable[[Array], Array] | Float[Array, "steps paths m"]  # each step's increments, or all of them


class Increment(diffrax.AbstractPath):
    """A path known only by its increment over the current step."""

    value: Array
    t0: Any = 0.0
    t1: Any = jnp.inf

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        return self.value


class _Term(diffrax.AbstractTerm):
    field: Callable[..., Any]
    product: Callable[..., Any]
    path: Increment

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return self.field(t, y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.path.evaluate(t0, t1)

    def prod(self, vf: Any, control: Any) -> Any:
        return self.product(vf, control)


class Side(NamedTuple):
    """A node's part in the trapezoid rule. Where coefficients may switch, it has one for each side."""

    t: Float[Array, "*nodes"]
    weight: Float[Array, "*nodes"]
    segment: Int[Array, "*nodes"]
    spill: Float[Array, "*nodes"]  # the part of the weight that lies in the next segment

    def row_weights(self, rows: Rows) -> Float[Array, " beliefs"]:
        """Its weight in each row's integral, which ends at the row's date."""
        if not rows.timeline.early:
            return self.weight
        return (self.weight - self.spill) * rows.is_open(self.segment) + self.spill * rows.is_open(self.segment + 1)


def trapezoid_sides(timeline: Timeline, grid: TimeGrid) -> tuple[Side, ...]:
    """For every node, the horizon included."""
    earlier, later, segments = jnp.pad(grid.dts, (1, 0)) / 2, jnp.pad(grid.dts, (0, 1)) / 2, grid.starts.segment
    ended, begun = jnp.concatenate([segments[:1], segments]), jnp.concatenate([segments, segments[-1:]])
    if timeline.breaks is None:
        return (Side(grid.ts, earlier + later, ended, later * (begun > ended)),)
    before, after = jnp.concatenate([grid.starts.t[:1], grid.stops]), jnp.concatenate([grid.starts.t, grid.stops[-1:]])
    return Side(before, earlier, ended, 0 * earlier), Side(after, later, begun, 0 * later)


def at_node(sides: tuple[Side, ...], index: Any) -> tuple[Side, ...]:
    return jax.tree.map(lambda field: field[index], sides)


def node_length(sides: tuple[Side, ...]) -> Array:
    return functools.reduce(jnp.add, (side.weight for side in sides))


def over_sides(sides: tuple[Side, ...], rate: Callable[[Array], Array]) -> Array:
    """A node's part of the integral of rate(t)."""
    return functools.reduce(jnp.add, (side.weight * rate(side.t) for side in sides))


class Step(NamedTuple):
    """What one path did in one step."""

    number: Int[Array, ""]
    clock: Clock
    dt: Float[Array, ""]
    sides: tuple[Side, ...]  # of this step's start
    x: Float[Array, " d"]
    control_point: Float[Array, " d"]  # where the control was read: x, unless that is close to a root wall
    control: Float[Array, " m"]
    noise: Float[Array, " m"]  # dW, under the model that is simulated
    stretch: Float[Array, ""]  # what stretching dW adds to the log density
    leap: Leap | None  # its jumps, which come before its diffusion

    @property
    def log_density(self) -> Float[Array, ""]:
        """Girsanov's increment, of the controlled model against the one without the control."""
        found = jnp.sum(self.control * (self.noise + self.control * self.dt / 2)) + self.stretch
        return found if self.leap is None else found + self.leap.log_density


class Moment(NamedTuple):
    """What all paths share in one step."""

    number: Int[Array, ""]
    clock: Clock
    dt: Float[Array, ""]
    stop: Float[Array, ""]
    sides: tuple[Side, ...]


class Run(NamedTuple):
    totals: Any  # the sum over steps of `tally`, for each path
    observed: Any  # `observe` at each step, for each path
    saved: Float[Array, "times paths d"]
    final: Float[Array, "paths d"]


def brownian(dynamics: Dynamics, key: Array, grid: TimeGrid, num_paths: int, mesh: Mesh | None = None) -> Random:
    counters, shape, key = jnp.cumsum(grid.dts > 0), (num_paths, dynamics.noises), for_many_draws(key)

    def increments(i: Array) -> Array:
        draw = lambda: jr.normal(jr.fold_in(key, counters[i]), shape, grid.dts.dtype)
        # The branch also keeps XLA from fusing the normals into each of their uses, and working them out again.
        normals = jax.lax.cond(grid.dts[i] > 0, draw, lambda: jnp.zeros(shape, grid.dts.dtype))
        return jnp.sqrt(grid.dts[i]) * split_paths(normals, mesh)

    return Random(increments, key, counters)


def _over_step(control: Control, clock: Clock, x: Array, dt: Array) -> Array:
    return (
        control.policy.step_control(control.system, clock, x, dt)
        if isinstance(control, Steering)
        else control(clock, x)
    )


def stretched(control: Control | None, clock: Clock, x: Array, dt: Array, dw: Array) -> tuple[Array, Array]:
    """The increment with the variance that it has under the optimum (Tweedie's formula), and the log density of that.

    A shift alone leaves a gap of the order of dt.
    """
    found = control.policy.curvature(control.system, clock, x, dt) if isinstance(control, Steering) else None
    if found is None:
        return dw, jnp.zeros_like(dt)
    bends, directions = jax.lax.stop_gradient((found.values * dt, found.directions))
    variances, along = jnp.clip(1 + bends, *_STRETCHES), product(directions, dw)
    terms = (variances - 1) * along**2 / jnp.where(dt > 0, dt, 1) - jnp.log(variances)
    return dw + product((jnp.sqrt(variances) - 1) * along, directions), folded(jnp.add, terms) / 2


def moments_of(timeline: Timeline, grid: TimeGrid) -> Moment:
    """Of every step, stacked."""
    sides = at_node(trapezoid_sides(timeline, grid), slice(-1))
    return Moment(jnp.arange(grid.dts.size), grid.starts, grid.dts, grid.stops, sides)


def stepper(
    dynamics: Dynamics, drift: OtherDrift | None, control: Control | None, scheme: diffrax.AbstractSolver | None
) -> Callable[[Moment, Array, Array, Leap | None], tuple[Array, Step]]:
    """One step of one path: from its state, its Brownian increment and its jumps, to its next state."""
    solver, memory = scheme or usual_scheme(dynamics.boundary), dynamics.memory

    def advance(moment: Moment, first: Array, dw: Array, leap: Leap | None) -> tuple[Array, Step]:
        (i, clock, dt, stop, (*earlier, later)), x = moment, first if leap is None else leap.end
        point = dynamics.boundary.control_point(x, dt)
        u = jnp.zeros_like(dw) if control is None else tamed(memory, _over_step(control, clock, point, dt), dt)
        dw, stretch = stretched(control, clock, point, dt, dw)
        terms = diffrax.MultiTerm(
            _Term(lambda t, y: dynamics.drift(t, y, drift), jnp.multiply, Increment(dt)),
            _Term(dynamics.sigma, Sigma.times, Increment(dw if control is None else dw + u * dt)),
        )
        free = solver.step(terms, clock.t, stop, x, None, solver.init(terms, clock.t, stop, x, None), False)[0]
        moved = after_step(memory, dynamics, clock.t, dt, x, free, dynamics.boundary.reflected(free), dw)
        moved = memory.caught_up(moved, dynamics.inside(moved), dynamics.timeline.dates[clock.segment])
        # The clock's own time on the later side lets XLA share the evaluation.
        return moved, Step(i, clock, dt, (*earlier, later._replace(t=clock.t)), first, point, u, dw, stretch, leap)

    return advance


def simulate(
    dynamics: Dynamics,
    grid: TimeGrid,
    noise: Noise,
    *,
    drift: OtherDrift | None = None,
    control: Control | None = None,
    tally: Callable[[Step], Any] = lambda step: None,
    observe: Callable[[Step], Any] = lambda step: None,
    save: Int[Array, " times"] | None = None,
    scheme: diffrax.AbstractSolver | None = None,
) -> Run:
    """Paths of dX = (drift + sigma control) dt + sigma dW and any jumps, keeping the states at the indices `save`."""
    take_step, count = stepper(dynamics, drift, control, scheme), grid.dts.size

    def advance(moment: Moment, x: Array, dw: Array, leap: Leap | None) -> tuple[Array, Any, Any]:
        moved, step = take_step(moment, x, dw, leap)
        return moved, tally(step), observe(step)

    # As a jitted function it is traced once, for its shapes and for the loop.
    advance_all = jax.jit(jax.vmap(advance, in_axes=(None, 0, 0, 0)), inline=True)

    @functools.partial(jax.jit, inline=True)
    def jump(moment: Moment, x: Array) -> Leap | None:
        if not (dynamics.jumps and isinstance(noise, Random)):
            return None
        key = jr.fold_in(jr.fold_in(noise.key, noise.counters[moment.number]), 1)
        return leaps(dynamics, control if isinstance(control, Steering) else None, moment.clock, moment.dt, x, key)

    moments = moments_of(dynamics.timeline, grid)
    one = lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype)
    increments = jax.eval_shape(noise, one(moments.number)) if callable(noise) else one(noise)
    x0 = jnp.broadcast_to(dynamics.x0, (len(increments), dynamics.x0.size))
    moment = jax.tree.map(one, moments)
    zeros = jax.tree.map(jnp.zeros_like, advance_all.eval_shape(moment, x0, increments, jump.eval_shape(moment, x0))[1])
    # Times that are not wanted are written to a spare slot.
    kept = 0 if save is None else save.size
    slots = jnp.full(count + 1, kept).at[save].set(jnp.arange(kept)) if kept else None

    def keep(saved: Array, x: Array, slot: Any) -> Array:
        return jax.lax.dynamic_update_index_in_dim(saved, x, slot, 0, allow_negative_indices=False) if kept else saved

    def body(carry: tuple[Any, Any, Any], entry: Any) -> tuple[tuple[Any, Any, Any], Any]:
        (x, totals, saved), (moment, slot, given) = carry, entry
        saved = keep(saved, x, slot)
        x, terms, observed = advance_all(moment, x, noise(moment.number) if callable(noise) else given, jump(moment, x))
        return (x, jax.tree.map(jnp.add, totals, terms), saved), observed

    first = x0, zeros, jnp.zeros((kept + 1 if kept else 0, *x0.shape), x0.dtype)
    entries = moments, None if slots is None else slots[:-1], None if callable(noise) else noise
    (final, totals, saved), observed = jax.lax.scan(body, first, entries)
    return Run(totals, observed, saved if slots is None else keep(saved, final, slots[-1])[slots[save]], final)
