"""The optimal drift, interpolated from log omega on the grid."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base import product
from ..._system import Clock, Curvature, Policy, System
from ..._tracing import slopes_optional
from ..interpolation import between, read_linear, read_table
from . import tuning
from .domain import Domain
from .held import held_place
from .records import sign_of


def _within_margins(domain: Domain, place: Array) -> Array:
    margins = jnp.where(domain.at_walls, -tuning.MARGIN, tuning.MARGIN)
    return jnp.clip(place, margins[0], 1 - margins[1])


def _at_time(remaining: Array, clock: Clock, table: Array) -> Array:
    """Between two nodes. Paths share their clock, so this is done once for them all."""
    i, blend = between(remaining[clock.segment], clock.remaining)
    return blend(table[clock.segment, i + jnp.arange(2)])


class GridPolicy(Policy):
    domain: Domain
    remaining: Float[Array, "segments nodes"]
    table: Float[Array, "segments nodes *grid"]
    log_scale: Float[Array, "segments nodes"]

    def _read(self, clock: Clock, place: Array) -> tuple[Array, Array]:
        """log omega and its slope in the unit box. Beyond the margin it is a plane, so the control stays bounded."""
        i, blend = between(self.remaining[clock.segment], clock.remaining)
        value, slope = read_table(self.table, (clock.segment, i), blend, place, _within_margins(self.domain, place))
        return value + blend(self.log_scale[clock.segment, i + jnp.arange(2)]), slope

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        return self._read(clock, self.domain.place(clock.t, x))[0]

    def potential(self, system: System, clock: Clock, x: Array) -> Array:
        return read_linear(_at_time(self.remaining, clock, self.table), self.domain.place(clock.t, x))

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        slope = self._read(clock, self.domain.place(clock.t, x))[1]
        return system.sigma(clock.t, x).transposed_times(product(slope, self.domain.jacobian(clock.t, x)))

    @slopes_optional()
    def curvature(self, system: System, clock: Clock, x: Array, dt: Array) -> Curvature | None:
        if x.size > 1 or system.noises > 1 or system.boundary.roots is not None:
            return None
        volatility = lambda x: system.sigma(clock.t, x).matrix(1)[0]
        # The scheme follows a volatility's change within the step only beside a natural wall.
        moves = (walls := system.boundary.walls) is not None and jnp.any(walls.natural)
        speed = lambda y: self.domain.jacobian(clock.t, y)[0] * jnp.where(moves, volatility(y), volatility(x))
        row = _at_time(self.remaining, clock, self.table)
        speed, turn = (row.size * each for each in jax.jvp(speed, (x,), (volatility(x),)))
        # Across the step's own reach. Neighbouring cells differ by little more than their rounding.
        stride = jnp.clip(jnp.abs(speed) * jnp.sqrt(dt), 1, row.size // 4).astype(int)
        cell = (self.domain.place(clock.t, x) * row.size).astype(int)
        before, here, after = (row.at[cell + side * stride].get(mode="clip") for side in (-1, 0, 1))
        bend = (before + after - 2 * here) * (speed / stride) ** 2 + (after - before) * turn / (2 * stride)
        return Curvature(jnp.where((cell >= stride) & (cell + stride < row.size), bend, 0), jnp.ones((1, 1)))


class AtomPolicy(GridPolicy):
    """For a scalar state that jumps and may have no diffusion. Omega has edges, so it is read in straight lines."""

    states: Float[Array, "segments nodes"]  # of the path that never jumps
    logs: Float[Array, "segments nodes"]  # its entries in the table
    tolerance: Float[Array, ""]  # within which a state is that path's; negative if there is no such path

    def potential(self, system: System, clock: Clock, x: Array) -> Array:
        state, own = (_at_time(self.remaining, clock, each) for each in (self.states, self.logs))
        return jnp.where(jnp.abs(x[0] - state) <= self.tolerance, own, super().potential(system, clock, x))

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        return self.potential(system, clock, x) + _at_time(self.remaining, clock, self.log_scale)


class HeldPolicy(Policy):
    """For a scalar state with one `At`. Until its date, the rows of the table are all the same."""

    domain: Domain
    remaining: Float[Array, "segments nodes"]
    table: Float[Array, "segments nodes cells cells"]
    log_scale: Float[Array, "segments nodes"]

    def _read(self, system: System, clock: Clock, z: Array) -> tuple[Array, Array]:
        """log omega, and its slope in the present place."""
        i, blend = between(self.remaining[clock.segment], clock.remaining)
        places = held_place(system, self.domain, z[1], self.table.shape[-1]), self.domain.place(clock.t, z[:1])
        edge = jnp.concatenate([_within_margins(self.domain, place) for place in places])
        value, slope = read_table(self.table, (clock.segment, i), blend, jnp.concatenate(places), edge)
        return value + blend(self.log_scale[clock.segment, i + jnp.arange(2)]), slope[1]

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        return self._read(system, clock, x)[0]

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        slope = self._read(system, clock, x)[1] * self.domain.jacobian(clock.t, x[:1])[0]
        return system.sigma(clock.t, x).transposed_times(jnp.pad(slope, (0, 1)))


class RecordPolicy(Policy):
    """For a scalar state with one extreme. Omega bends at each level, so it is read in straight lines."""

    domain: Domain
    remaining: Float[Array, "segments nodes"]
    table: Float[Array, "segments nodes classes peaks cells"]
    log_scale: Float[Array, "segments nodes"]
    levels: Float[Array, " classes-1"]
    rising: Bool[Array, ""] | None  # these three are a drawdown's, as in `Peaks`
    heights: Float[Array, " sides"] | None
    span: Float[Array, "2"] | None

    def _read(self, system: System, clock: Clock, z: Array) -> tuple[Array, Array]:
        """log omega, and its slope in the unit box."""
        memory, points = system.memory, self.table.shape[-1]
        i, blend = between(self.remaining[clock.segment], clock.remaining)
        place = _within_margins(self.domain, self.domain.place(clock.t, z[:1]))[0]
        position, row, share, turn = place * points - 0.5, jnp.zeros((), int), 0.0, 1
        if self.heights is not None and self.rising is not None and self.span is not None:
            side, last = jnp.interp(z[2], self.heights, jnp.arange(points + 1, dtype=z.dtype)), self.table.shape[-2] - 1
            position = side - 1 - jnp.where(self.rising, position, points - 1 - position)
            peak = jnp.clip((side - self.span[0]) / jnp.maximum(self.span[1], 1e-3), 0, last)
            row, turn = jnp.minimum(peak.astype(int), last - 1), jnp.where(self.rising, -1, 1)
            share = peak - row
        first = jnp.clip(jnp.floor(position - 0.5).astype(int), 0, points - 3)
        reached = jnp.sum(self.levels <= sign_of(memory) * z[1])
        corner = tuple(index.astype(first.dtype) for index in (clock.segment, i, reached, row, first))
        rows = blend(jax.lax.dynamic_slice(self.table, corner, (1, 2, 1, 1 + (self.heights is not None), 3))[0, :, 0])
        cells, offset = (1 - share) * rows[0] + share * rows[-1], jnp.clip(position - first - 1, -1.5, 1.5)
        before, after = (jnp.clip(cells[k + 1] - cells[k], -tuning.STEEPEST_CELL, tuning.STEEPEST_CELL) for k in (0, 1))
        value = cells[1] + offset * jnp.where(offset < 0, before, after)
        slope = turn * points * (before + (offset + 0.5) * (after - before))
        return value + blend(self.log_scale[clock.segment, i + jnp.arange(2)]), slope

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        return self._read(system, clock, x)[0]

    def potential(self, system: System, clock: Clock, x: Array) -> Array:
        reached = jnp.sum(self.levels <= sign_of(system.memory) * x[1])
        return read_linear(_at_time(self.remaining, clock, self.table), self.domain.place(clock.t, x[:1]), reached)

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        slope = self._read(system, clock, x)[1] * self.domain.jacobian(clock.t, x[:1])[0]
        return system.sigma(clock.t, x).transposed_times(jnp.pad(slope, (0, x.size - 1)))
