"""The coefficients of the linear equation for omega, on each cell and time step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._problem import Problem, Roots, constraints, contested_walls, dynamics, has_extremes, limits, within
from ..._simulation import dated_part, graded, grading_power, running_part, spaced_nodes
from ..cells import Pieces, cut_cell
from ..corners import centres, cut_grid
from . import tuning
from .domain import Domain
from .fitting import on_axes
from .records import Records, find_records, reads_record, whole_state


class Stencil(NamedTuple):
    """One time step. Every rate is already multiplied by its length."""

    down: Float[Array, "d *grid"]
    up: Float[Array, "d *grid"]
    cross: Any  # the mixed derivative's coefficient; `None` in one dimension
    varsigma: Float[Array, "*grid"]
    running: Any  # (running, *grid)
    sink: Float[Array, "d *grid"] | None  # the part of varsigma that grows without bound at each axis's walls
    damping: Float[Array, "d *grid"] | None  # of ripples, on axes that drift carries


class Tables(NamedTuple):
    """With `records`, the beliefs' grids have a first axis over the classes."""

    remaining: Float[Array, "segments nodes"]
    stencils: Stencil
    pieces: Float[Array, "segments pieces *grid"]  # the share of each cell between the jumps in it
    offsets: Float[Array, "segments d pieces *grid"] | None  # where each lies in its cell
    dated: Float[Array, "segments beliefs pieces *grid"]
    origin: Float[Array, " d"]  # where x0 is at time 0
    usual: Float[Array, " d"]  # where the average drift's paths lie
    at_walls: Bool[Array, "2 d"]
    records: Records | None
    diffusion: Float[Array, "2 d *grid"]  # over all time: the model's own, and what upwinding adds to it
    powers: Float[Array, " cells"] | None  # zeros, if each cell is to carry an exponent of its own


class Size(NamedTuple):
    points: int  # along each axis
    steps: int  # in each segment, breaks aside
    parts: int  # that each step is cut into
    fill: int  # an extreme's levels, besides those where a belief jumps
    wide: bool = False  # whether the box, and the range of omega in it, may grow far beyond the pilot's

    def halved(self) -> "Size":
        return self._replace(points=self.points // 2, parts=self.parts // 2, fill=self.fill // 2)


def _averaged(problem: Problem, domain: Domain, t: Array, place: Array, points: int) -> tuple[Array, Array, Array]:
    """A cell's drift, covariance and varsigma. Across a jump, their ratios to the variance are what add up."""
    d = place.size

    def coefficients(t: Array, x: Array) -> Array:
        here = dynamics.local(problem, t, x)
        return jnp.concatenate([here.average, dynamics.covariance(problem, t, x).ravel(), here.varsigma[None]])

    if constraints.traits(problem).dynamics_jump:
        shares, _, values = cut_cell(coefficients, domain.state, t, place, points)
        variances = jnp.diagonal(values[d:-1].reshape(d, d, -1))
        largest = jax.lax.stop_gradient(jnp.max(variances, axis=0))
        weights = shares / jnp.sum(variances / jnp.where(largest > 0, largest, 1), axis=1)
        values = jnp.sum(values * weights, axis=1) / jnp.sum(weights)
    else:
        values = coefficients(t, domain.state(t, place))
    return values[:d], values[d:-1].reshape(d, d), values[-1]


def _sink(
    problem: Problem, roots: Roots, t: Array, x: Array, beside: Array, rates: Array, local: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """Split varsigma into a sink on each axis and the rest. The sink makes the differences exact for omega = y^p.

    `beside` and `rates` hold the neighbouring states and the rates of moving there, by side and axis.
    """
    (average, covariance, varsigma), box, found = local, roots.box, limits(problem, roots, t, x)
    p, y, axes = found.power, box.distances(dynamics.inside(problem, x)), box.coordinates
    ratios = jnp.diagonal(box.distances(dynamics.inside(problem, beside))[:, axes], axis1=1, axis2=2) / y
    by_differences = jnp.sum(rates[:, axes] * jnp.expm1(p * jnp.log(ratios)), axis=0)
    exactly = p / y * (box.inward(average) + jnp.diag(covariance)[axes] * (p - 1) / (2 * y))
    parts = 2 * found.c / y
    parts *= jnp.minimum(1, varsigma / jnp.where(jnp.any(found.c > 0), jnp.sum(parts), 1))
    return (parts + by_differences - exactly) @ np.abs(box.normals), varsigma - jnp.sum(parts)


def _on_grid(cells: Any, d: int, points: int) -> Any:
    """From a first axis over the cells, to the grid's axes last."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1).reshape(*a.shape[1:], *[points] * d), cells)


def _over_cells(fn: Callable[[Array], Any], d: int, points: int) -> Any:
    """`fn` at the centre of each cell, with the grid's axes last."""
    # XLA would fold each constant cell by cell, and slowly.
    places = jax.lax.optimization_barrier(jnp.asarray(centres(d, points), float))
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], *[points] * d), jax.vmap(fn, out_axes=-1)(places))


def _over_steps(problem: Problem, remaining: Array, fn: Callable[[Array, Array, Array], Any]) -> Any:
    """`fn(t, dt, segment)` in the middle of each step."""
    dates = constraints.dates(problem)
    middles = dates[:, None] - (remaining[:, 1:] + remaining[:, :-1]) / 2
    at_time = lambda t, dt, segment: fn(within(problem, t, segment), dt, segment)
    # One map over both, since each level of mapping slows the tracing.
    segments = jnp.repeat(jnp.arange(dates.size), middles.shape[1])
    found = jax.vmap(at_time)(middles.ravel(), jnp.diff(remaining, axis=1).ravel(), segments)
    return jax.tree.map(lambda a: a.reshape(*middles.shape, *a.shape[1:]), found)


def _fitted(own: Array, flow: Array) -> Array:
    """The diffusion of Scharfetter and Gummel, which is exact for the exponential layer that drift makes at a level."""
    strong = jnp.abs(flow) > 1e-3 * own
    peclet = jnp.where(strong, jnp.abs(flow), 1) / jnp.where(strong, jnp.maximum(own, 0.05 * jnp.abs(flow)), 1)
    return jnp.where(strong, jnp.abs(flow) / jnp.tanh(peclet), own)


def _motion(problem: Problem, domain: Domain, remaining: Array, points: int, layers: bool) -> tuple[Stencil, Array]:
    """The stencils, and `Tables.diffusion`. With `layers`, omega has levels at which it is held."""
    d = problem.x0.size

    def stencil(t: Array, dt: Array, place: Array) -> tuple[Stencil, Array]:
        x, local = dynamics.inside(problem, domain.state(t, place)), _averaged(problem, domain, t, place, points)
        (drift, covariance), varsigma, sink, damping = domain.dynamics(t, x, *local[:2]), local[2], None, None
        flow, own = drift * domain.unrounding(place, x) * points / 2, jnp.diag(covariance) * points**2 / 2
        # Central differences where they are monotone; where drift dominates, just enough diffusion is added.
        spread = jnp.maximum(own, jnp.abs(flow))
        if domain.carried is not None:
            central = domain.carried & (jnp.abs(place - 0.5) < 0.5 - 2 / points)
            damping = central * jnp.minimum(tuning.RIPPLE_DAMPING * dt * (spread - own), tuning.MOST_RIPPLE_DAMPING)
            spread = jnp.where(central, own, spread)
        diffusion = dt * jnp.stack([own, spread - own])
        if layers:
            spread = jnp.where(domain.axes is not None and domain.axes.rooted, spread, _fitted(own, flow))
        has_below, has_above = place > 1 / points, place < 1 - 1 / points
        cross = dt * covariance[0, 1] * points**2 / 4 * jnp.all(has_below & has_above) if d == 2 else None
        rates = jnp.stack([(spread - flow) * has_below, (spread + flow) * has_above])
        if (roots := contested_walls(problem)) is not None:
            moves = np.array([-1, 1])[:, None, None] * np.eye(d) / points
            beside = jax.vmap(jax.vmap(lambda move: domain.state(t, jnp.clip(place + move, 0, 1))))(moves)
            sink, varsigma = _sink(problem, roots, t, x, beside, rates, local)
            sink *= dt
        return Stencil(dt * rates[0], dt * rates[1], cross, dt * varsigma, None, sink, damping), diffusion

    at_time = lambda t, dt, _: _over_cells(functools.partial(stencil, t, dt), d, points)
    stencils, diffusion = _over_steps(problem, remaining, at_time)
    return stencils, jax.lax.stop_gradient(jnp.sum(diffusion, axis=(0, 1)))


def _running(problem: Problem, domain: Domain, remaining: Array, points: int, whole: Callable[[Array], Array]) -> Array:
    rows, d = np.flatnonzero(constraints.layout(problem).running), domain.corners.shape[1]

    def at_time(t: Array, dt: Array, segment: Array) -> Array:
        is_open = constraints.is_open(problem, segment).astype(t.dtype)
        fn = lambda t, x: running_part(problem, t, whole(x), is_open)[rows] if rows.size else jnp.zeros(0)
        shares, _, values = cut_grid(fn, domain.state, t, d, points)
        return _on_grid(dt * jnp.sum(values * shares[:, None], axis=2), d, points)

    return _over_steps(problem, remaining, at_time)


def _dated(problem: Problem, domain: Domain, points: int, whole: Callable[[Array], Array]) -> Pieces:
    dates, d = constraints.dates(problem), domain.corners.shape[1]

    def due(segment: Array) -> Pieces:
        fn = lambda t, x: jnp.stack([dated_part(problem, s, whole(x)) for s in range(dates.size)])[segment]
        return _on_grid(cut_grid(fn, domain.state, dates[segment], d, points), d, points)

    return jax.vmap(due)(jnp.arange(dates.size))


def tabulate(problem: Problem, domain: Domain, size: Size) -> Tables:
    own, power, points, records = on_axes(problem), grading_power(problem), size.points, None
    remaining = spaced_nodes(problem, size.steps, lambda u: graded(u, power), parts=size.parts)
    running = functools.partial(_running, problem, domain, remaining, points)
    dated = functools.partial(_dated, problem, domain, points)
    if has_extremes(problem):
        records = find_records(problem, domain, points, size.fill)
        by_class = lambda fn, passed: jax.vmap(lambda record: fn(whole_state(problem, record, passed)), out_axes=-2)
        costs = by_class(running, False)(records.values if reads_record(problem) else records.values[:1])
        shares, offsets, values = by_class(dated, True)(records.values)
    else:
        costs, (shares, offsets, values) = running(lambda x: x), dated(lambda x: x)
    stencils, diffusion = _motion(own, domain, remaining, points, records is not None)
    stencils, offsets = stencils._replace(running=costs), offsets if shares.shape[1] > 1 else None
    origin = domain.place(jnp.zeros_like(problem.horizon), dynamics.start(own))
    places, powers = (origin, domain.usual_place, domain.at_walls), jnp.zeros(points) if size.wide else None
    return Tables(remaining, stencils, shares, offsets, values, *places, records, diffusion, powers)
