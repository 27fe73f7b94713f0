"""The coefficients of the linear equation for omega, on each cell and time step.

The equation is d omega / dt + L omega = (varsigma + eta . g) omega, where L generates the average drift's diffusion.
varsigma is the experts' disagreement, and g holds the running beliefs' functions. Going backwards from omega = 1, each
date multiplies omega by exp(-eta . f), where f holds the functions of the beliefs due then.
On cells, L becomes the rates of a Markov chain that moves to a neighbour.

Here only `motion` and `costs` call the user's functions. Each is compiled once for both grids: with a `stride` of 2 it
fills the fine grid's arrays with the coarse grid's entries, each repeated along every axis, and `coarsened` then drops
the repeats.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import at_least, compiled, picked
from ..._simulation import graded, spaced_nodes
from ..._system import Box, Dynamics, Limits, System, Timeline, limits
from ..cells import Pieces, cut_cell
from ..corners import Field, cut_grid
from . import tuning
from .domain import Domain
from .held import held_state
from .jumps import JumpTables
from .records import Records, reads_record, whole_state


class Stencil(NamedTuple):
    """One time step. Every rate is already multiplied by its length."""

    down: Float[Array, "d *grid"]  # the rate of moving to the cell below, along each axis
    up: Float[Array, "d *grid"]
    cross: Float[Array, "*grid"] | None  # the mixed derivative's coefficient; `None` in one dimension
    varsigma: Float[Array, "*grid"]
    running: Float[Array, "running *grid"] | None
    sink: Float[Array, "d *grid"] | None  # the part of varsigma that grows without bound at each axis's walls
    damping: Float[Array, "d *grid"] | None  # of ripples, on axes that drift carries
    rates: Float[Array, "sources *grid"] | None = None  # of the jumps
    shift: Float[Array, " cells"] | None = None  # with jumps: the drift beyond what the rates of moving hold, in cells

    def halved(self) -> "Stencil":
        return jax.tree.map(lambda part: part / 2, self)


class Tables(NamedTuple):
    """With `records`, the beliefs' grids have a first axis over the classes."""

    remaining: Float[Array, "segments nodes"]
    stencils: Stencil
    pieces: Float[Array, "segments pieces *grid"]  # the share of each cell between the edges in it
    offsets: Float[Array, "segments d pieces *grid"] | None  # where each lies in its cell
    dated: Float[Array, "segments beliefs pieces *grid"]
    origin: Float[Array, " d"]  # where x0 is at time 0
    usual: Float[Array, " d"]  # where the average drift's paths lie
    at_walls: Bool[Array, "2 d"]
    records: Records | None
    diffusion: Float[Array, "2 d *grid"]  # over all time: the model's own, and what upwinding adds to it
    powers: Float[Array, " cells"] | None  # zeros, if each cell is to carry an exponent of its own
    merges: Bool[np.ndarray, " segments"] | None = None  # with an `At`: the segment that ends on its date
    jumps: JumpTables | None = None


class Size(NamedTuple):
    points: int  # along each axis
    steps: int  # in each segment, breaks aside
    parts: int  # that each step is cut into
    fill: int  # an extreme's levels, besides those on a belief's edges
    wide: bool = False  # whether the box, and the range of omega in it, may grow far beyond the pilot's
    chosen: bool = False  # whether the user chose it, and so will wait for it

    def halved(self) -> "Size":
        return self._replace(points=self.points // 2, parts=self.parts // 2, fill=self.fill // 2)


def _occupation(shares: Float[Array, " pieces"], variances: Float[Array, "pieces d"]) -> Float[Array, " pieces"]:
    """How a path's time in a cell is shared among its pieces: by the speed measure, dx / sigma^2."""
    largest = jax.lax.stop_gradient(jnp.max(variances, axis=0))
    relative = jnp.sum(jnp.where(largest > 0, variances / jnp.where(largest > 0, largest, 1), 1 / largest.size), axis=1)
    weights = shares / jnp.maximum(relative, jnp.finfo(shares.dtype).eps)
    return weights / jnp.sum(weights)


def _averaged(dynamics: Dynamics, domain: Domain, t: Array, place: Array, points: Array) -> tuple[Array, Array, Array]:
    """A cell's drift, covariance and varsigma, averaged over the time that a path spends in it."""
    d = place.size

    def coefficients(t: Array, x: Array) -> Array:
        here = dynamics.local(t, x)
        return jnp.concatenate([here.average, dynamics.covariance(t, x).ravel(), here.varsigma[None]])

    if dynamics.traits.discontinuous:
        shares, _, values = cut_cell(coefficients, domain.state, t, place, points)
        values = jnp.sum(values * _occupation(shares, jnp.diagonal(values[d:-1].reshape(d, d, -1))), axis=1)
    else:
        values = coefficients(t, domain.state(t, place))
    return values[:d], values[d:-1].reshape(d, d), values[-1]


def _sink(
    found: Limits, box: Box, x: Array, moves: Array, rates: Array, local: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """Split varsigma into a sink on each axis and the rest. The sink makes the differences exact for omega = y^p.

    `moves` and `rates` hold the change of state to each neighbour and the rate of moving there, by side and axis.
    """
    (average, covariance, varsigma), p, y, axes = local, found.power, box.distances(x), box.coordinates
    changes = jnp.diagonal(box.inward(moves)[:, axes], axis1=1, axis2=2) / y
    changes = at_least(changes, float(jnp.finfo(y.dtype).eps) - 1)
    by_differences = jnp.sum(rates[:, axes] * jnp.expm1(p * jnp.log1p(changes)), axis=0)
    exactly = p / y * (box.inward(average) + jnp.diag(covariance)[axes] * (p - 1) / (2 * y))
    parts = 2 * found.c / y
    parts *= jnp.minimum(1, varsigma / jnp.where(jnp.any(found.c > 0), jnp.sum(parts), 1))
    return (parts + by_differences - exactly) @ np.abs(box.normals), varsigma - jnp.sum(parts)


class Lattice(NamedTuple):
    """The cells and steps of either grid, in arrays of the fine grid's shape."""

    remaining: Float[Array, "segments nodes"]  # the time left to each date, at the fine grid's nodes
    cells: int  # along each axis of the fine grid
    stride: Int[np.ndarray, ""]  # 1 for the fine grid, and 2 for the coarse one

    @property
    def points(self) -> Float[Array, ""]:
        """The cells along each axis of this grid."""
        return jnp.asarray(self.cells // self.stride, float)

    def places(self, d: int) -> tuple[Float[Array, "cells d"], Bool[Array, " cells"]]:
        """The centre of each cell, and whether it is the first of its repeats."""
        indices, shift = np.indices((self.cells,) * d, self.stride.dtype).reshape(d, -1).T, self.stride - 1
        return (jnp.right_shift(indices, shift) + 0.5) / self.points, jnp.all(indices & shift == 0, axis=1)

    def on_grid(self, cells: Any, d: int) -> Any:
        """From a first axis over the cells, to the grid's axes last."""
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1).reshape(*a.shape[1:], *[self.cells] * d), cells)

    def over_steps(self, timeline: Timeline, fn: Callable[[Array, Array, Array], Any]) -> Any:
        """`fn(t, dt, segment)` in the middle of each step."""
        nodes, twice = self.remaining, lambda a: jnp.repeat(a, 2, axis=1)
        near = jnp.where(self.stride == 1, nodes[:, :-1], twice(nodes[:, :-1:2]))
        far = jnp.where(self.stride == 1, nodes[:, 1:], twice(nodes[:, 2::2]))
        # One map over segments and steps, since each level of mapping slows the tracing.
        middles = timeline.dates[:, None] - (near + far) / 2
        segments = jnp.asarray(np.repeat(np.arange(len(near)), near.shape[1]))
        found = jax.vmap(fn)(timeline.within(middles.ravel(), segments), (far - near).ravel(), segments)
        return jax.tree.map(lambda a: a.reshape(*near.shape, *a.shape[1:]), found)


@compiled
def time_nodes(timeline: Timeline, steps: int, parts: int, power: int) -> Float[Array, "segments nodes"]:
    """The fine grid's. Every other one is the coarse grid's."""
    return spaced_nodes(timeline, steps, lambda u: graded(u, power), parts=parts)


def _fitted(own: Array, flow: Array) -> Array:
    """The diffusion of Scharfetter and Gummel, which is exact for the exponential layer that drift makes at a level.

    It is flow coth(flow / own), so that the rates up and down have the ratio exp(2 flow / own).
    """
    strong = jnp.abs(flow) > 1e-3 * own
    peclet = jnp.where(strong, jnp.abs(flow), 1) / jnp.where(strong, jnp.maximum(own, 0.05 * jnp.abs(flow)), 1)
    return jnp.where(strong, jnp.abs(flow) / jnp.tanh(peclet), own)


class Motion(NamedTuple):
    """The fields of `Tables` that the dynamics give. The stencils have no running rows."""

    stencils: Stencil
    diffusion: Float[Array, "2 d *grid"]
    origin: Float[Array, " d"]
    usual: Float[Array, " d"]
    at_walls: Bool[Array, "2 d"]


@compiled
def motion(dynamics: Dynamics, domain: Domain, lattice: Lattice, layers: bool) -> Motion:
    """With `layers`, omega has levels at which it is held, and the differences are fitted to its decay there."""
    d, points = dynamics.x0.size, lattice.points

    def stencil(t: Array, dt: Array, place: Array) -> tuple[Stencil, Array]:
        x, local = dynamics.inside(domain.state(t, place)), _averaged(dynamics, domain, t, place, points)
        (drift, covariance), varsigma, sink, damping = domain.ito(t, x, *local[:2]), local[2], None, None
        flow, own = drift * domain.unrounding(place, x) * points / 2, jnp.diag(covariance) * points**2 / 2
        jumps, shift = None, None
        if dynamics.jumps:
            own_state = dynamics.before_jump(domain.state(t, place))
            jumps = dt * jnp.stack([source.rate(t, own_state) for source in dynamics.jumps])
            if d == 1 and dynamics.boundary.roots is None:
                flow, shift = jnp.clip(flow, -own, own), 2 * dt * (flow - jnp.clip(flow, -own, own))[0]
        # Central differences where they are monotone; where drift dominates, just enough diffusion is added.
        spread = jnp.maximum(own, jnp.abs(flow))
        if domain.carried is not None:
            central = domain.carried & (jnp.abs(place - 0.5) < 0.5 - 2 / points)
            damping = central * jnp.minimum(tuning.RIPPLE_DAMPING * dt * (spread - own), tuning.MOST_RIPPLE_DAMPING)
            spread = jnp.where(central, own, spread)
        diffusion = dt * jnp.stack([own, spread - own])
        if layers:
            spread = (
                _fitted(own, flow) if domain.axes is None else jnp.where(domain.axes.rooted, spread, _fitted(own, flow))
            )
        has_below, has_above = place > 1 / points, place < 1 - 1 / points
        cross = dt * covariance[0, 1] * points**2 / 4 * jnp.all(has_below & has_above) if d == 2 else None
        rates = jnp.stack([(spread - flow) * has_below, (spread + flow) * has_above])
        if (roots := dynamics.contested) is not None and domain.axes is not None:
            steps = (np.array([-1, 1])[:, None, None] * np.eye(d)).astype(x.dtype) / points
            # By the midpoint rule: the rates would magnify the rounding in a difference of two states.
            move = lambda step: jax.jvp(functools.partial(domain.state, t), (place + step / 2,), (step,))[1]
            # An axis far from its wall slides with the paths, so its rates are not those of the distance y.
            found = limits(dynamics, roots, t, x)
            found = found._replace(c=jnp.where(domain.axes.rooted[roots.box.coordinates], found.c, 0))
            sink, varsigma = _sink(found, roots.box, x, jax.vmap(jax.vmap(move))(steps), rates, local)
            sink *= dt
        return Stencil(dt * rates[0], dt * rates[1], cross, dt * varsigma, None, sink, damping, jumps, shift), diffusion

    at_time = lambda t, dt, _: jax.vmap(functools.partial(stencil, t, dt), out_axes=-1)(lattice.places(d)[0])
    found = lattice.over_steps(dynamics.timeline, at_time)
    stencils, diffusion = jax.tree.map(lambda a: a.reshape(*a.shape[:-1], *[lattice.cells] * d), found)
    places = domain.place(jnp.zeros_like(dynamics.horizon), dynamics.x0), domain.usual_place, domain.at_walls
    return Motion(stencils, jax.lax.stop_gradient(jnp.sum(diffusion, axis=(0, 1))), *places)


def _cut(fn: Field, state: Field, t: Array, d: int, lattice: Lattice, uneven: Dynamics | None) -> Pieces:
    """`fn` on the pieces of each cell. If the volatility of `uneven` steps within one, paths favour its calm side."""
    places, real = lattice.places(d)
    cells = cut_grid(fn, state, t, places, lattice.points, real)
    if uneven is None or cells.shares.shape[1] == 1:
        return cells
    variances = lambda place: jnp.diag(uneven.covariance(t, state(t, place)[: uneven.x0.size]))
    middles = places[:, None] + jnp.swapaxes(cells.offsets, 1, 2) / lattice.points
    shares = jax.vmap(_occupation)(cells.shares, jax.vmap(jax.vmap(variances))(middles))
    # An offset moves part of a piece to a neighbour, which keeps its mass only if their speed measures agree.
    even = jnp.all(jnp.abs(shares - cells.shares) <= tuning.EVEN_VARIANCE * cells.shares, axis=1)
    return Pieces(shares, cells.offsets * even[:, None, None], cells.values)


def _running(
    system: System, domain: Domain, lattice: Lattice, uneven: Dynamics | None, whole: Callable[[Array], Array]
) -> Array:
    rows, d = np.flatnonzero(system.rows.layout.running), domain.corners.shape[1]
    if not rows.size:
        return jnp.zeros((*lattice.remaining[:, 1:].shape, 0, *[lattice.cells] * d))

    def at_time(t: Array, dt: Array, segment: Array) -> Array:
        is_open = system.rows.is_open(segment).astype(t.dtype)
        fn = lambda t, x: picked(system.rows.running_part(t, whole(x), is_open), rows)
        shares, _, values = _cut(fn, domain.state, t, d, lattice, uneven)
        return lattice.on_grid(dt * jnp.sum(values * shares[:, None], axis=2), d)

    return lattice.over_steps(system.timeline, at_time)


def _dated(
    system: System, state: Field, d: int, lattice: Lattice, uneven: Dynamics | None, whole: Callable[[Array], Array]
) -> Pieces:
    dates = system.timeline.dates

    def due(segment: Any) -> Pieces:
        fn = lambda t, x: system.rows.dated_part(segment, whole(x))
        return lattice.on_grid(_cut(fn, state, dates[segment], d, lattice, uneven), d)

    return jax.vmap(due)(jnp.arange(dates.size)) if dates.size > 1 else jax.tree.map(lambda a: a[None], due(0))


class Costs(NamedTuple):
    """The fields of `Tables` that the beliefs give."""

    running: Float[Array, "segments steps running *grid"]
    pieces: Float[Array, "segments pieces *grid"]
    offsets: Float[Array, "segments d pieces *grid"] | None
    dated: Float[Array, "segments beliefs pieces *grid"]


@compiled
def costs(
    system: System, domain: Domain, lattice: Lattice, records: Float[Array, " classes"] | None, uneven: Dynamics | None
) -> Costs:
    """Each row's mean on each cell, or on its pieces. With an extreme, for each of these values of its record.

    `uneven` is the model, if its volatility may be discontinuous.
    """
    running = functools.partial(_running, system, domain, lattice, uneven)
    dated = functools.partial(_dated, system, domain.state, domain.corners.shape[1], lattice, uneven)
    if system.memory.held:
        rates, state = running(system.memory.whole)[..., None, :], functools.partial(held_state, system, domain)
        shares, offsets, values = _dated(system, state, 2, lattice, uneven, lambda z: z)
    elif records is None:
        rates, (shares, offsets, values) = running(lambda x: x), dated(lambda x: x)
    else:

        def by_class(fn: Callable[..., Any], passed: bool) -> Callable[[Array], Any]:
            return jax.vmap(lambda record: fn(whole_state(system, record, passed)), out_axes=-2)

        rates = by_class(running, False)(records if reads_record(system) else records[:1])
        shares, offsets, values = by_class(dated, True)(records)
    return Costs(rates, shares, offsets if shares.shape[1] > 1 else None, values)


@compiled
def coarsened(
    remaining: Array, motion: Motion, costs: Costs, classes: int | None
) -> tuple[Float[Array, "segments nodes"], Motion, Costs]:
    """Without the repeats that a stride of 2 leaves, and with only so many classes."""
    cells = (..., *[slice(None, None, 2)] * motion.origin.size)
    on_cells = lambda tree, cells=cells: jax.tree.map(lambda a: a[cells], tree)
    on_steps = lambda tree: jax.tree.map(lambda a: a[:, ::2], tree)
    motion = motion._replace(stencils=on_cells(on_steps(motion.stencils)), diffusion=motion.diffusion[cells])
    both = cells if classes else (..., *[slice(None, None, 2)] * (costs.pieces.ndim - 2))
    costs = on_cells(costs._replace(running=costs.running[:, ::2]), both)
    return remaining[:, ::2], motion, costs if classes is None else jax.tree.map(lambda a: a[..., :classes, :], costs)
