"""One barrier on a state without diffusion, as in the ruin of an insurer.

The paths that have not passed the barrier are stepped through time, as many steps as the lattice has points. A step is
half of the drift, the jumps, and the other half (Strang). So jumps meet the barrier where it is in the middle of the
step, and the error is of second order. The coefficients do not change with time, so each step is a product with one
Fourier transform. Arrays of points are circular here: entry i stands for whichever point of the window is i modulo
their number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ...._system import Rows
from ...._tracing import TIME, levels, read_switches
from .kernels import Measure, small_drift, untilted_exponent


class Barrier(NamedTuple):
    level: Float[Array, ""]  # of the state
    records: Float[Array, "2"]  # a value of the extreme that has not passed it, and one that has


def barrier_of(rows: Rows, side: int) -> Barrier:
    """The beliefs read the extreme through one affine comparison, so one step of Newton's method finds its level.

    `side` is -1 for a minimum, and 1 for a maximum.
    """
    start = rows.x0[0]

    def values(record: Array, x: Array) -> list[Array]:
        end = rows.timeline.horizon
        return [belief.rows(belief.quantity(end, (x, record), end)) for belief in rows.beliefs]

    def edge(record: Array) -> Array:
        # The tracer expects (t, x), so `TIME` means the record.
        return levels(
            [each for each in read_switches(values, record, start) if each.depends == TIME and each.kind == "edge"]
        )[0]

    value, slope = jax.jvp(edge, (start,), (jnp.ones_like(start),))
    level = start - value / slope
    return Barrier(level, jnp.stack([start, start + side * (1 + jnp.abs(start) + 2 * jnp.abs(level - start))]))


class Passage(NamedTuple):
    """The steps towards a barrier, in cells of the lattice that moves with the drift."""

    gain: Complex[Array, " frequencies"]  # the transform of one step's jumps, less 1
    moving: Float[Array, ""]  # the chance that they move a path
    start: Float[Array, ""]  # where the barrier is at time 0
    speed: Float[Array, ""]  # how far the lattice moves over the horizon
    last: Int[Array, ""]  # the first point of the window at the horizon
    stride: Int[Array, ""]  # 2 if every other step is left out, and the rest are twice as long

    @property
    def points(self) -> int:
        return 2 * (self.gain.size - 1)

    def first(self, elapsed: Array) -> Int[Array, ""]:
        """The window's first point, after this share of the horizon."""
        half = self.points // 2
        return jnp.round(elapsed * (self.last + half)).astype(int) - half


def passage(measure: Measure, origin: Array, distance: Array, drift: Array, last: Array, stride: Array) -> Passage:
    """For the whole horizon's measure and drift, and a barrier at this distance from x0."""
    exponent, moves = untilted_exponent(measure, origin)
    share = stride / measure.shared.size
    return Passage(
        jnp.expm1(share * exponent), -jnp.expm1(-share * moves), distance, drift + small_drift(measure), last, stride
    )


class _Step(NamedTuple):
    gain: Complex[Array, " frequencies"]
    moving: Float[Array, ""]
    moved: Float[Array, " points"]  # the share of the mass that jumps to each point which passes the barrier
    stayed: Float[Array, " points"]  # the same for the mass that stays there


def _step(way: Passage, side: int, number: Array) -> _Step:
    points = way.points
    is_taken = number % way.stride == 0
    before = number / points
    length = way.stride / points
    first = way.first(before + length)
    places = (jnp.arange(points) - first) % points + first

    def clear(elapsed: Array) -> Array:
        """The share of each cell that lies short of the barrier."""
        return jnp.clip(0.5 + side * (way.start - elapsed * way.speed - places), 0, 1)

    earlier = clear(before)
    later = clear(before + length)
    is_overtaken = later < earlier
    return _Step(
        gain=is_taken * way.gain,
        moving=is_taken * way.moving,
        moved=1 - jnp.minimum(clear(before + length / 2), later),
        stayed=jnp.where(is_taken & is_overtaken, 1 - later / jnp.where(is_overtaken, earlier, 1), 0),
    )


def passed_shares(way: Passage, side: int) -> Float[Array, " points"]:
    """For each point of the last window, the share of the paths ending there that have passed the barrier."""
    points = way.points

    @jax.checkpoint
    def forwards(masses: Float[Array, "2 points"], number: Array) -> tuple[Array, None]:
        step = _step(way, side, number)
        changes = jnp.fft.irfft(step.gain * jnp.fft.rfft(masses), points)
        passing = (changes[0] + step.moving * masses[0]) * step.moved + (1 - step.moving) * masses[0] * step.stayed
        return masses + changes + jnp.stack([-passing, passing]), None

    masses = jax.lax.scan(forwards, jnp.zeros((2, points)).at[0, 0].set(1), jnp.arange(points))[0]
    clear, passed = jnp.roll(masses, -way.last, axis=1)
    total = clear + passed
    return jnp.clip(passed / jnp.where(total > jnp.finfo(total.dtype).eps ** 2, total, 1), 0, 1)


def omega_by_steps(
    way: Passage, side: int, final: Float[Array, "2 points"], kept: int
) -> Float[Array, "nodes 2 points"]:
    """Short of the barrier and past it, back from the horizon, at `kept` + 1 even times and in each one's window."""
    points = way.points

    def backwards(omega: Array, number: Array) -> tuple[Array, None]:
        step = _step(way, side, number)
        landed, stayed = omega[0] + jnp.stack([step.moved, step.stayed]) * (omega[1] - omega[0])
        later = jnp.stack([landed, omega[1]])
        earlier = later + jnp.fft.irfft(jnp.conj(step.gain) * jnp.fft.rfft(later), points)
        return earlier.at[0].add((1 - step.moving) * (stayed - landed)), None

    def to_node(omega: Array, numbers: Array) -> tuple[Array, Array]:
        omega = jax.lax.scan(backwards, omega, numbers)[0]
        return omega, jnp.roll(omega, -way.first(numbers[-1] / points), axis=1)

    numbers = jnp.arange(points)[::-1].reshape(kept, -1)
    return jnp.concatenate([final[None], jax.lax.scan(to_node, jnp.roll(final, way.last, axis=1), numbers)[1]])
