"""Omega between the dates, kept at the start of each time step in a window that follows the state's law."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._base import compiled_to_repeat, detached
from ...._system import Clock, Policy, Rows, System
from ...interpolation import between
from . import bounds, tuning
from .barriers import barrier_of, omega_by_steps
from .increments import Increments
from .kernels import Channels, small_drift
from .lattices import Lattice, Steps, kernel_of
from .layout import Form, Layout
from .sweeps import at_dates, log_tilts, stepped

_MANY_JUMPS = 4.0  # of some size or larger, before a date: with so many, omega moves with their mean


class LevyPolicy(Policy):
    """For a scalar state with independent increments. y is the state less x0, or the logarithm of their ratio.

    Between two nodes, each one's table is read where y would be if it moved with the `track`.
    """

    remaining: Float[Array, "segments nodes"]
    spacing: Float[Array, ""]
    starts: Float[Array, "segments nodes"]  # the y of each table's first point
    track: Float[Array, "segments nodes"]
    stills: Float[Array, "segments nodes"]  # the y of the path that never jumps
    table: Float[Array, "segments nodes points"]  # log omega, less the scale
    log_scale: Float[Array, "segments nodes"]
    atoms: Float[Array, "segments nodes points"] | None  # what is added to that for a state on a point itself
    tolerance: Float[Array, ""]  # within which a y is on a point
    logarithmic: bool = eqx.field(static=True)

    def _coordinate(self, system: System, x: Array) -> Array:
        if self.logarithmic:
            return jnp.log(jnp.maximum(x[0] / system.x0[0], jnp.finfo(x.dtype).tiny))
        return x[0] - system.x0[0]

    def _around(self, clock: Clock) -> tuple[tuple[Array, Array], Any]:
        """The index of the two nodes around a time, and how to blend values at them."""
        first, blend = between(self.remaining[clock.segment], clock.remaining)
        return (clock.segment, first + jnp.arange(2)), blend

    def _positions(self, clock: Clock, y: Array, track: Array) -> Float[Array, "2"]:
        """In the two nodes' tables, in cells."""
        nodes, blend = self._around(clock)
        positions = (y - blend(track[nodes]) + (track[nodes] - self.starts[nodes])) / self.spacing
        return jnp.clip(jnp.nan_to_num(positions), 0, self.table.shape[-1] - 1)

    def _between_points(self, clock: Clock, y: Array) -> Array:
        nodes, blend = self._around(clock)
        positions = self._positions(clock, y, self.track)
        first = jnp.minimum(positions.astype(int), self.table.shape[-1] - 2)
        before = self.table[(*nodes, first)]
        return blend(before + (positions - first) * (self.table[(*nodes, first + 1)] - before))

    def potential(self, system: System, clock: Clock, x: Array) -> Array:
        y = self._coordinate(system, x)
        value = self._between_points(clock, y)
        if self.atoms is None:
            return value
        nodes, blend = self._around(clock)
        positions = self._positions(clock, y, self.stills)
        nearest = jnp.round(positions)
        is_on_point = jnp.abs(positions - nearest) * self.spacing <= self.tolerance
        return value + blend(jnp.where(is_on_point, self.atoms[(*nodes, nearest.astype(int))], 0))

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        nodes, blend = self._around(clock)
        return self.potential(system, clock, x) + blend(self.log_scale[nodes])

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        y = self._coordinate(system, x)
        rise = self._between_points(clock, y + self.spacing / 2) - self._between_points(clock, y - self.spacing / 2)
        slope = rise / self.spacing / (x if self.logarithmic else jnp.ones_like(x))
        return system.sigma(clock.t, x).transposed_times(slope)


def _with_date(at_date: Array, at_steps: Array) -> Array:
    """Each segment's nodes: its date, and then the start of each step."""
    return jnp.concatenate([at_date[:, None], at_steps], axis=1)


def _crowd_drifts(layout: Layout) -> Float[Array, "segments steps"]:
    """The mean of each step's jumps, counting only the sizes of which many are still to come."""
    pool = layout.pool
    coming = jax.lax.cumsum(jnp.cumsum(pool.counts, axis=1), 3, reverse=True)
    sizes = bounds.SIGNS[:, None] * jnp.minimum(pool.sizes, layout.clips[:, None])
    return jnp.sum(-jnp.expm1(-((coming / _MANY_JUMPS) ** 2)) * pool.counts * sizes, axis=(2, 3))


@compiled_to_repeat
def policy_at(
    eta: Array, x0: Array, increments: Increments, layout: Layout, lattice: Lattice, steps: Steps, form: Form
) -> LevyPolicy:
    spacing = steps.spacing
    dated = at_dates(lattice, log_tilts(lattice.readings, eta, form.has_atoms))
    whole = small_drift(steps.measures)[:, -1]
    moved = jnp.cumsum(whole)[:, None] - small_drift(steps.measures)
    firsts = jnp.round(steps.middles / spacing - moved).astype(int) - form.points // 2

    def from_step(index: Array) -> Channels:
        at = jnp.unravel_index(index, firsts.shape)
        own = jax.tree.map(lambda each: each[at], (steps.measures, steps.variances, steps.cumulants))
        kernel, start = kernel_of(own, steps, layout, form, jnp.asarray(tuning.NOISE_FLOOR))
        return stepped(kernel, jax.tree.map(lambda each: each[at[0]], dated), firsts[at] + start - steps.firsts[at[0]])

    found = jax.lax.map(from_step, jnp.arange(firsts.size))
    omega = jax.tree.map(lambda first, rest: _with_date(first, rest.reshape(*firsts.shape, -1)), dated, found)
    middles = omega.spread[..., form.points // 2]
    stills = bounds.up_to_nodes(increments.drifts)
    zeros = jnp.zeros(len(stills))
    later = jnp.sum(increments.varsigma) - bounds.up_to_dates(increments.varsigma)
    magnitude = jnp.max(jnp.abs(lattice.offsets))
    magnitude += 1 if form.logarithmic else jnp.abs(x0[0])
    return LevyPolicy(
        eta=eta,
        remaining=increments.remaining,
        spacing=spacing,
        starts=stills + _with_date(lattice.offsets[:, 0], spacing * (firsts + moved)),
        track=stills - _with_date(zeros, jnp.cumsum(_crowd_drifts(layout), axis=1)),
        stills=stills,
        table=omega.spread - middles[..., None],
        log_scale=middles - later[:, None] - _with_date(zeros, jnp.cumsum(increments.varsigma, axis=1)),
        atoms=None if omega.atoms is None else omega.atoms - omega.spread,
        tolerance=tuning.DRIFT_REACH * jnp.ptp(stills) + tuning.ROUNDING * jnp.finfo(eta.dtype).eps * magnitude,
        logarithmic=form.logarithmic,
    )


class BarrierPolicy(Policy):
    """For such a state without diffusion, whose minimum or maximum the beliefs compare with one level."""

    clear: LevyPolicy  # for paths that have not passed it
    passed: LevyPolicy
    level: Float[Array, ""]
    side: int = eqx.field(static=True)  # -1 for a minimum, and 1 for a maximum

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        has_passed = self.side * (x[1] - self.level) > 0
        return jnp.where(has_passed, self.passed.log_omega(system, clock, x), self.clear.log_omega(system, clock, x))

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        return jnp.zeros(system.noises, x.dtype)


@compiled_to_repeat
def barrier_policy_at(
    eta: Array, rows: Rows, increments: Increments, lattice: Lattice, steps: Steps, form: Form
) -> BarrierPolicy:
    way = steps.passage
    assert way is not None
    shares, pieces = (each[0].reshape(2, -1, *each.shape[2:]) for each in lattice.readings[:2])
    # A cell that one class never reaches has the other's pieces.
    shares = jnp.broadcast_to(jnp.sum(shares, axis=0), shares.shape)
    tilts = log_tilts(lattice.readings._replace(shares=shares, pieces=pieces), eta, has_atoms=False).spread
    top = detached(jnp.max(tilts))
    omega = omega_by_steps(way, form.barrier, jnp.exp(tilts - top), tuning.STEPS)
    floors = jnp.finfo(eta.dtype).eps * jnp.max(omega, axis=2, keepdims=True)
    tables = jnp.log(jnp.maximum(omega, floors + jnp.finfo(eta.dtype).tiny))
    left = jnp.linspace(0, 1, tuning.STEPS + 1)[None]
    starts = steps.spacing * (way.first(1 - left) + (1 - left) * way.speed)

    def of_class(table: Array) -> LevyPolicy:
        return LevyPolicy(
            eta=eta,
            remaining=left * rows.timeline.horizon,
            spacing=steps.spacing,
            starts=starts,
            track=0 * left,
            stills=(1 - left) * jnp.sum(increments.drifts),
            table=table[None],
            log_scale=top - left * lattice.varsigma,
            atoms=None,
            tolerance=jnp.zeros(()),
            logarithmic=False,
        )

    level = barrier_of(rows, form.barrier).level
    return BarrierPolicy(eta, of_class(tables[:, 0]), of_class(tables[:, 1]), level, form.barrier)
