"""The linear equation for omega on a grid: its coefficients, and the sweep from the horizon back to 0."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _constraints, _dynamics
from .._problem import Problem
from .._stepping import dated_part, running_part
from .._time import graded, spaced_nodes, within
from .cells import Pieces, cut_cell
from .frame import Frame

# At each time omega is scaled to lie between these. They span 110 nats, and leave float32 room for derivatives.
_FLOOR, _CEILING = 1e-30, 2.0**60


class Level(NamedTuple):
    """One time step. Every rate is already multiplied by its length."""

    down: Float[Array, "d *grid"]
    up: Float[Array, "d *grid"]
    cross: Any  # the mixed derivative's coefficient; `None` in one dimension
    varsigma: Float[Array, "*grid"]
    running: Float[Array, "running *grid"]


class Tables(NamedTuple):
    remaining: Float[Array, "segments nodes"]
    levels: Level
    pieces: Float[Array, "segments pieces *grid"]  # the share of each cell between the jumps in it
    offsets: Float[Array, "segments d pieces *grid"] | None  # where each lies in its cell
    dated: Float[Array, "segments beliefs pieces *grid"]
    origin: Float[Array, " d"]  # where x0 is at time 0


class Size(NamedTuple):
    points: int  # along each axis
    steps: int  # in each segment, breaks aside
    parts: int  # that each step is cut into

    def halved(self) -> "Size":
        return Size(self.points // 2, self.steps, self.parts // 2)


def _averaged(problem: Problem, frame: Frame, t: Array, place: Array, points: int) -> tuple[Array, Array, Array]:
    """The drift, the covariance and varsigma of a cell. Across a jump it is their ratios to the variance that add up."""
    d = place.size

    def coefficients(t: Array, x: Array) -> Array:
        here = _dynamics.local(problem, t, x)
        return jnp.concatenate([here.average, _dynamics.covariance(problem, t, x).ravel(), here.varsigma[None]])

    if _constraints.traits(problem).rough:
        shares, _, values = cut_cell(coefficients, frame, t, place, points)
        variances = jnp.diagonal(values[d:-1].reshape(d, d, -1))
        weights = shares / jnp.sum(variances / jax.lax.stop_gradient(jnp.max(variances, axis=0)), axis=1)
        values = jnp.sum(values * weights, axis=1) / jnp.sum(weights)
    else:
        values = coefficients(t, frame.state(t, place))
    return values[:d], values[d:-1].reshape(d, d), values[-1]


def _over_cells(fn: Callable[[Array], Any], d: int, points: int) -> Any:
    """`fn` at the centre of each cell, with the grid's axes last."""
    centres = (np.arange(points) + 0.5) / points
    places = jnp.asarray(np.stack(np.meshgrid(*[centres] * d, indexing="ij"), axis=-1).reshape(-1, d), float)
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], *[points] * d), jax.vmap(fn, out_axes=-1)(places))


def tabulate(problem: Problem, frame: Frame, size: Size) -> Tables:
    d, dates, points = problem.x0.size, _constraints.dates(problem), size.points
    running = np.flatnonzero(_constraints.layout(problem).running)
    power = 3 if _constraints.traits(problem).sharp else 2
    remaining = spaced_nodes(problem, size.steps, lambda u: graded(u, power), parts=size.parts)

    def level(t: Array, dt: Array, segment: Array, place: Array) -> Level:
        t = within(problem, t, segment)
        x, (average, covariance, varsigma) = frame.state(t, place), _averaged(problem, frame, t, place, points)
        drift, covariance = frame.dynamics(t, x, average, covariance)
        flow = drift * points / 2
        # Central differences where they are monotone; where drift dominates, just enough diffusion is added.
        spread = jnp.maximum(jnp.diag(covariance) * points**2 / 2, jnp.abs(flow))
        is_open = _constraints.is_open(problem, segment).astype(x.dtype)
        shares, _, values = cut_cell(
            lambda t, x: running_part(problem, t, x, is_open)[running], frame, t, place, points
        )
        has_below, has_above = place > 1 / points, place < 1 - 1 / points
        cross = dt * covariance[0, 1] * points**2 / 4 * jnp.all(has_below & has_above) if d == 2 else None
        down, up = dt * (spread - flow) * has_below, dt * (spread + flow) * has_above
        return Level(down, up, cross, dt * varsigma, dt * jnp.sum(values * shares, axis=1))

    middles = dates[:, None] - (remaining[:, 1:] + remaining[:, :-1]) / 2
    at_time = lambda t, dt, segment: _over_cells(functools.partial(level, t, dt, segment), d, points)
    levels = jax.vmap(jax.vmap(at_time, (0, 0, None)))(middles, jnp.diff(remaining, axis=1), jnp.arange(dates.size))

    def due(segment: Array) -> Pieces:
        fn = lambda t, x: jnp.stack([dated_part(problem, s, x) for s in range(dates.size)])[segment]
        return _over_cells(lambda place: cut_cell(fn, frame, dates[segment], place, points), d, points)

    origin = frame.place(jnp.zeros_like(problem.horizon), _dynamics.start(problem))
    shares, offsets, dated = jax.vmap(due)(jnp.arange(dates.size))
    return Tables(remaining, levels, shares, offsets if shares.shape[1] > 1 else None, dated, origin)


def interpolate(read: Callable[[Any], Array], points: int, place: Array, smooth: bool) -> Array:
    """A cubic through four cells on each axis: Catmull-Rom's if `smooth`, or else Lagrange's."""
    position = place * points - 0.5
    base = jnp.clip(jnp.floor(position).astype(int), 1, points - 3)
    s = position - base
    if smooth:
        weights = [
            s * ((2 - s) * s - 1) / 2,
            (s * s * (3 * s - 5) + 2) / 2,
            s * ((4 - 3 * s) * s + 1) / 2,
            s * s * (s - 1) / 2,
        ]
    else:
        weights = [
            -s * (s - 1) * (s - 2) / 6,
            (s * s - 1) * (s - 2) / 2,
            -s * (s + 1) * (s - 2) / 2,
            s * (s * s - 1) / 6,
        ]
    middle = read(tuple(base))
    total = middle
    for corner in np.ndindex(*[4] * place.size):
        weight = functools.reduce(jnp.multiply, [weights[k][axis] for axis, k in enumerate(corner)])
        total += weight * (read(tuple(base[axis] + k - 1 for axis, k in enumerate(corner))) - middle)
    return total


def _neighbours(omega: Array, axis: int) -> tuple[Array, Array]:
    return jnp.roll(omega, 1, axis), jnp.roll(omega, -1, axis)


def _step(omega: Array, level: Level, cost: Array, implicitness: Array) -> Array:
    """Crank-Nicolson in one dimension and Craig-Sneyd in two, solved for the change to save digits."""
    d = omega.ndim
    # This is exact for killing alone, and keeps the matrices monotone however large the cost.
    killing = 2 * jnp.tanh(cost / (2 * d))

    def implicit(change: Array) -> Array:
        for axis in range(d):
            down, up = implicitness * level.down[axis], implicitness * level.up[axis]
            parts = -down, 1 + down + up + killing / 2, -up, change
            lower, diagonal, upper, right = (jnp.moveaxis(part, axis, -1) for part in parts)
            solved = jax.lax.linalg.tridiagonal_solve(lower, diagonal, upper, right[..., None])
            change = jnp.moveaxis(solved[..., 0], -1, axis)
        return change

    def mixed(values: Array) -> Array:
        first = jnp.subtract(*_neighbours(values, 0))
        return level.cross * jnp.subtract(*_neighbours(first, 1))

    explicit = -d * killing * omega
    for axis in range(d):
        below, above = _neighbours(omega, axis)
        explicit += level.down[axis] * (below - omega) + level.up[axis] * (above - omega)
    if d == 2:
        explicit += mixed(omega)
        explicit += mixed(implicit(explicit)) / 2
    return jnp.maximum(omega + implicit(explicit), omega / 10)


def _deposited(masses: Array, offsets: Array | None) -> Array:
    """Each cell's pieces as one value. A part goes to a neighbour, so that their centre of mass stays in place."""
    total = jnp.sum(masses, axis=0)
    for axis, offset in enumerate(() if offsets is None else offsets):
        moment = jnp.sum(masses * offset, axis=0)
        up, down = jnp.maximum(moment, 0), jnp.maximum(-moment, 0)
        inner = jnp.moveaxis(jnp.ones(total.shape, bool).at[jnp.array([0, -1])].set(False), 0, axis)
        up, down = up * inner, down * inner
        total += jnp.roll(up, 1, axis) + jnp.roll(down, -1, axis) - (up + down)
    return total


def _log_share(omega: Array) -> Array:
    """The log of omega over the ceiling, with all its digits near the ceiling and no underflow far below."""
    large = omega > 1
    return jnp.log(omega * jnp.where(large, 1 / _CEILING, 1)) - jnp.where(large, 0, math.log(_CEILING))


def sweep(
    tables: Tables, running: tuple[bool, ...], eta: Array, probe: Any = 0.0, lift: Any = 0.0
) -> tuple[Array, tuple[Array, Array]]:
    """log omega(0, x0), and log omega on every level as a table whose largest entry is 0 and a shift.

    The derivative with respect to `probe` is the optimum's density on the grid, summed over the levels. That
    with respect to `lift` is the share of omega(0, x0) that the floor made up.
    """
    d, points = tables.origin.size, tables.pieces.shape[-1]
    rates = eta[np.flatnonzero(running)]
    combine = lambda weights, rows: jnp.sum(weights.reshape(-1, *[1] * (rows.ndim - 1)) * rows, axis=0)
    # Crank-Nicolson never damps the ringing that a jump sets off, so the first, tiny steps are fully implicit.
    # Four of them leave a trace in the drift, so there are up to eight where they take next to no time.
    number, elapsed = jnp.arange(tables.remaining.shape[1] - 1), tables.remaining[0, 1:] / tables.remaining[0, -1]
    damping = jnp.where((number < 4) | ((number < 8) & (elapsed < 2e-3)), 1.0, 0.5)
    middle = (slice(points * 7 // 16, points - points * 7 // 16),) * d

    def rescaled(omega: Array, log_scale: Array) -> tuple[Array, Array]:
        top = jax.lax.stop_gradient(jnp.maximum(jnp.max(omega) / _CEILING, _FLOOR))
        return jnp.maximum(omega * (1 / top), _FLOOR * (1 + lift)), log_scale + jnp.log(top)

    def step(carry: tuple[Array, Array], entry: tuple[Level, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        level, implicitness = entry
        cost = level.varsigma + combine(rates, level.running)
        # The cost that all likely states share is taken out exactly, however large it is.
        shared = jnp.mean(cost[middle])
        return rescaled(_step(carry[0], level, cost - shared, implicitness) * (1 + probe), carry[1] - shared), carry

    def segment(carry: tuple[Array, Array], part: Any) -> tuple[tuple[Array, Array], Any]:
        levels, pieces, offsets, dated = part
        exponent = -combine(eta, dated)
        top = jax.lax.stop_gradient(jnp.max(exponent))
        root = jnp.exp((exponent - top) / 2)  # the whole factor would underflow before omega does
        carry = rescaled(_deposited(carry[0] * root * (pieces * root), offsets), carry[1] + top)
        carry, earlier = jax.lax.scan(step, carry, (levels, damping))
        return carry, jax.tree.map(lambda a, last: jnp.concatenate([a, last[None]]), earlier, carry)

    first = jnp.full((points,) * d, _CEILING), jnp.zeros(())
    (omega, log_scale), (table, shifts) = jax.lax.scan(segment, first, tables[1:5], reverse=True)
    # Dividing by a constant near omega keeps second derivatives within range.
    near = jax.lax.stop_gradient(omega[tuple((tables.origin * points).astype(int))])
    value = interpolate(lambda index: jnp.log(omega[index] * (1 / near)), points, tables.origin, smooth=False)
    return value + _log_share(near) + log_scale, (_log_share(table), shifts)
