"""Fitting the domain to a pilot run, and to the state's walls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import Status, compiled, concrete, detached, replace
from ..._simulation import WALK_STEPS, TimeGrid, fault_times, flag_faults, make_grid, simulate, walk
from ..._statistics import Memory
from ..._system import Dynamics
from ..transform import LogTransform, find_transform
from . import tuning
from .basins import with_basins
from .domain import Domain, WallAxes, basis
from .jumps import may_move, moved_axes, no_jump_path
from .sites import find_sites, furthest_landings

_OUTWARDS = np.array([[-1], [1]], np.int32)


def _over_paths(fn: Callable[[Array, Array], Array], ts: Array, xs: Array) -> Array:
    return jax.vmap(jax.vmap(fn, (None, 0)))(ts, xs)


def _wall_axes(
    dynamics: Dynamics, transform: LogTransform, ts: Array, xs: Array, noisy: Array
) -> tuple[WallAxes, Array]:
    """The axes, and which of them end at a plain wall. A wall that no path could feel is left out."""
    box, walls = dynamics.boundary.box, dynamics.boundary.walls
    assert box is not None and walls is not None
    on_walls = box.own(jax.vmap(transform)(box.beside(box.x0, jnp.zeros_like(box.levels))))
    distances = box.inward(jax.vmap(jax.vmap(transform))(xs)) - on_walls
    reach = jnp.where(walls.slope > 0, tuning.ROOT_WALL_REACH, tuning.WALL_REACH)
    close = jnp.min(jnp.mean(distances, axis=1) - reach * jnp.std(distances, axis=1), axis=0) <= 0
    close |= jnp.any(jnp.min(distances, axis=1) < jnp.ptp(distances, axis=1), axis=0)

    def pressed(t: Array, x: Array) -> Array:
        drifts = jax.vmap(lambda x: dynamics.drift(t, x))(box.beside(x, 0 * box.levels))
        return box.own(drifts) < 0

    felt = noisy[box.coordinates] | jnp.any(_over_paths(pressed, ts[::8], xs[::8]), axis=(0, 1))
    real = felt & ~walls.natural
    walled = jnp.any(box.table(close & real, False), axis=0)
    roots, plain = (box.table(close & real & kind, False) for kind in (walls.slope > 0, walls.slope == 0))
    levels, span = box.table(box.levels, 0), tuning.FAR_POLE * jnp.ptp(xs, axis=(0, 1))
    poles = jnp.where(roots, levels, box.x0 + _OUTWARDS * span)
    bounds = box.table(box.levels, _OUTWARDS * np.inf)
    axes = WallAxes(walled, jnp.any(roots, axis=0), bounds, poles, poles, jnp.zeros_like(box.x0))
    ends = box.table(real, False) & walled
    limits = jax.vmap(lambda x: axes(transform, x))(jnp.where(ends, levels, poles))
    return replace(axes, limits=jnp.where(ends | axes.rooted, limits, _OUTWARDS * jnp.inf)), jnp.any(plain, axis=0)


def _shear(covariance: Array, axes: WallAxes | None, plain: Array | None, jumping: Any) -> Float[Array, "d d"]:
    """The part of one coordinate's noise that it shares with the other. A `jumping` one moves no other axis."""
    if len(covariance) == 1:
        return jnp.zeros((1, 1))
    variances = jnp.diag(covariance)
    slopes = jnp.where(variances > 0, covariance / jnp.where(variances > 0, variances, 1), 0)
    second_follows = jnp.array([[0, 0], [1, 0]])
    if jumping is not None:
        second_follows = jnp.where(jumping[0], second_follows.T, second_follows)
        slopes *= jumping[:, None]
    if axes is None or plain is None:
        return slopes * second_follows
    # A walled axis cannot be sheared, and a plain wall's reflection must stay along its own axis.
    return (
        slopes * jnp.where(axes.walled[1], np.array([[0, 1], [0, 0]]), second_follows) * ~axes.walled[:, None] * ~plain
    )


def on_axes(dynamics: Dynamics) -> Dynamics:
    """On the coordinates that are the grid's axes. An extreme has `records` instead, and an `At` is `held`."""
    return dynamics.without_memory() if dynamics.memory.has_extremes or dynamics.memory.held else dynamics.dynamics


def may_be_carried(dynamics: Dynamics) -> bool:
    """Whether an axis may have little noise of its own, everywhere or beside a wall."""
    return (
        dynamics.x0.size == 2
        and not (dynamics.memory.has_extremes or dynamics.memory.held)
        and (dynamics.boundary.is_bounded or dynamics.lacks_noise)
    )


class _Pilot(NamedTuple):
    grid: TimeGrid
    xs: Float[Array, "steps paths d"]
    transformed: Float[Array, "steps paths d"]
    covariance: Float[Array, "d d"]  # of the transformed noise, over the whole horizon


def _run_pilot(dynamics: Dynamics, transform: LogTransform, steps: int, xs: Array | None) -> tuple[_Pilot, Status]:
    """A few average drift paths, unless `xs` has them already. Their noise is fixed, so the solver needs no key."""
    grid = make_grid(dynamics.timeline, steps, 1)
    if xs is None:
        half = np.random.default_rng(0).standard_normal((grid.dts.size, tuning.PILOT_PATHS // 2, dynamics.noises))
        noise = jnp.asarray(np.concatenate([half, -half], axis=1), dynamics.x0.dtype)
        xs = simulate(dynamics, grid, jnp.sqrt(grid.dts)[:, None, None] * noise, observe=lambda step: step.x).observed
    assert xs is not None
    ts = grid.starts.t
    status = flag_faults(Status.fine(1), fault_times(replace(dynamics, jumps=()), ts, xs))
    crossed = jnp.any(jax.vmap(jax.vmap(transform.outside))(dynamics.inside(xs)), axis=1)
    status = status.flag("singular_diffusion", crossed, time=ts[jnp.argmax(crossed)])

    def transformed_covariance(t: Array, x: Array) -> Array:
        slope = transform.slope(x)
        return slope[:, None] * dynamics.covariance(t, x) * slope

    covariance = jnp.einsum("t,tij->ij", grid.dts, jnp.mean(_over_paths(transformed_covariance, ts, xs), axis=1))
    return _Pilot(grid, xs, jax.vmap(jax.vmap(transform))(xs), covariance), status


def _has_fat_tails(axes: WallAxes | None) -> Array | None:
    """A free axis beside a square-root one."""
    return None if axes is None or axes.walled.size < 2 else axes.rooted[::-1] & ~axes.walled


def _oriented(dynamics: Dynamics, transform: LogTransform, pilot: _Pilot, moving: bool) -> Domain:
    """A domain with its axes and its track, and no size yet."""
    ts, d, noisy = pilot.grid.starts.t, dynamics.x0.size, jnp.diag(pilot.covariance) > 0
    axes, plain = _wall_axes(dynamics, transform, ts, pilot.xs, noisy) if dynamics.boundary.is_touched else (None, None)
    middles = jnp.mean(pilot.transformed, axis=1)
    if (fat := _has_fat_tails(axes)) is not None:
        middles = jnp.where(jnp.any(fat), jnp.median(pilot.transformed, axis=1), middles)
    terms, lengths = basis(ts / dynamics.horizon), pilot.grid.dts[:, None] / dynamics.horizon
    track = jnp.zeros((tuning.TRACK_DEGREE, d))
    if moving and dynamics.jumps:
        # With the path that never jumps, so that a constant drift leaves a count on its sites.
        middles = jax.vmap(transform)(no_jump_path(dynamics, pilot.grid)[:-1])
    if moving:
        track = jnp.linalg.solve(terms.T @ (lengths * terms), terms.T @ (lengths * middles))
    jumping = moved_axes(dynamics)[0] if dynamics.jumps and d > 1 else None
    shear, unit = _shear(pilot.covariance, axes, plain, jumping), jnp.eye(d)
    corners, record = jnp.zeros((2, d)), None if moving else jnp.zeros(2)
    return Domain(transform, dynamics.horizon, track, unit + shear, unit - shear, corners, axes, None, record, None)


def _sized(dynamics: Dynamics, domain: Domain, pilot: _Pilot) -> Domain:
    x0, axes, white = dynamics.x0, domain.axes, _over_paths(domain.white, pilot.grid.starts.t, pilot.xs)
    mean, spread = jnp.mean(white, axis=1), jnp.std(white, axis=1)
    # Where no noise reaches, the box still needs a width that rounding does not fill.
    size = jnp.ptp(pilot.transformed, axis=(0, 1))
    size = jnp.where(size > 0, size, jnp.where(x0 != 0, jnp.abs(x0), 1))
    rooted = jnp.zeros(x0.size, bool) if axes is None else axes.rooted
    still = (jnp.max(spread, axis=0) < tuning.STILL * size) & ~rooted
    if (fat := _has_fat_tails(axes)) is not None:
        cores = tuning.CORE_WIDTH * jnp.max(jnp.median(jnp.abs(white), axis=1), axis=0)
        domain = replace(domain, axes=replace(axes, cores=jnp.where(fat & ~still, cores, 0)))
    if may_be_carried(dynamics):
        own = jnp.diag(domain.inverse_root @ pilot.covariance @ domain.inverse_root.T)
        quiet = still | (own < (tuning.CARRIED * jnp.max(spread, axis=0)) ** 2)
        domain = replace(domain, carried=(quiet | rooted[::-1]) & ~rooted)
    reach = jnp.where(still, tuning.STILL_WIDTH * size, tuning.WIDTH * spread)
    furthest = jnp.stack([jnp.min(white, axis=(0, 1)), jnp.max(white, axis=(0, 1))])
    if dynamics.jumps:
        landings = furthest_landings(dynamics, domain, pilot.grid.starts.t, pilot.xs)
        furthest = jnp.stack([jnp.minimum(furthest[0], landings[0]), jnp.maximum(furthest[1], landings[1])])
        furthest += 2 * tuning.MARGIN * (furthest[1] - furthest[0]) * _OUTWARDS
    low = jnp.minimum(jnp.min(mean - reach, axis=0), furthest[0])
    high = jnp.maximum(jnp.max(mean + reach, axis=0), furthest[1])
    return _with_extent(replace(domain, usual=jnp.mean(mean, axis=0)), jnp.stack([low, high]))


def _with_record(memory: Memory, domain: Domain, pilot: _Pilot) -> Domain:
    values = _over_paths(lambda t, x: memory.read(x.reshape(memory.shape)), pilot.grid.starts.t, pilot.xs)
    records = jax.vmap(memory.along, (None, 1))(pilot.grid.starts.t, values)[:, -1, 0]
    return replace(domain, record=jnp.stack([jnp.mean(records), jnp.std(records)]))


def _within_reach(memory: Memory, domain: Domain, pilot: _Pilot) -> Domain:
    """The integral of a bounded function, such as a time spent, needs less room than its spread suggests."""
    ts, places = pilot.grid.ts, jnp.stack([jnp.linspace(0, 1, 65), jnp.full(65, 0.5)], axis=1)
    rate = lambda t, place: memory.rates(memory.split(domain.state(t, place))[0])[0]
    rates = jax.vmap(jax.vmap(rate, (None, 0)), (0, None))(ts[:: ts.size // 8], places)
    white = lambda t, rate: domain.white(t, pilot.xs[0, 0].at[1].set(t * rate))[1]
    reached = jax.vmap(jax.vmap(white, (None, 0)), (0, None))(ts, jnp.stack([jnp.min(rates), jnp.max(rates)]))
    hull = jnp.stack([jnp.min(reached), jnp.max(reached)]) + tuning.HULL_MARGIN * jnp.ptp(reached) * _OUTWARDS[:, 0]
    extent = _extent(domain)
    return _with_extent(
        domain, extent.at[:, 1].set(jnp.where(jnp.ptp(rates) > 0, jnp.clip(extent[:, 1], *hull), extent[:, 1]))
    )


@compiled
def _scales_other_noise(dynamics: Dynamics) -> Bool[Array, " walls"]:
    """For each wall, whether the other coordinate's variance grows with the distance from it."""
    box = dynamics.boundary.box
    assert box is not None
    further = box.beside(box.x0, 2 * box.distances(box.x0))
    variances = jax.vmap(dynamics.covariance, (None, 0))(dynamics.horizon / 2, jnp.vstack([further, box.x0]))
    others = 1 - box.coordinates
    return variances[np.arange(others.size), others, others] > tuning.SCALED_VARIANCE * variances[-1, others, others]


def _volatility_wall(dynamics: Dynamics) -> int | None:
    """The natural wall of a coordinate that is the other's stochastic volatility, as in SABR, if there is one."""
    walls = dynamics.boundary.walls
    if dynamics.memory.size or dynamics.x0.size != 2 or walls is None or walls.roots or not walls.naturals:
        return None
    known = concrete(dynamics)
    if known is None:
        return None
    with jax.core.eval_context():
        scales = np.asarray(_scales_other_noise(known))
    found = [wall for wall in walls.naturals if scales[wall]]
    return found[0] if len(found) == 1 else None


def _as_root(dynamics: Dynamics, wall: int) -> Dynamics:
    """With this wall taken for a root wall, so that the axes are laid out as for a square-root volatility.

    The shear is then linear in the volatility, and not in its logarithm, which leaves no correlation. And the other
    axis has cells that grow out into its fat tails.
    """
    walls = dynamics.boundary.walls
    assert walls is not None
    rooted = replace(walls, order=walls.order.at[wall].set(1), slope=walls.slope.at[wall].set(1), touched=True)
    return replace(dynamics, boundary=replace(dynamics.boundary, walls=rooted))


@compiled
def _fit_domain(dynamics: Dynamics, steps: int, xs: Array | None, volatile: int | None = None) -> tuple[Domain, Status]:
    """A box that holds some paths of the average drift, with room to spare; and the faults that those paths met.

    An extreme's levels need a box that stands still, on the state alone. `volatile` is from `_volatility_wall`.
    """
    own, memory = on_axes(dynamics), dynamics.memory
    walled = own if volatile is None else _as_root(own, volatile)
    transform = find_transform(walled)
    pilot, status = _run_pilot(own, transform, steps, xs)
    domain = _sized(own, _oriented(walled, transform, pilot, not memory.has_extremes and may_move(own)), pilot)
    if not own.traits.affine_inside:
        times = np.linspace(0, len(pilot.xs), 9, dtype=int)[1::2]
        middles = jax.vmap(transform.inverse)(jnp.mean(pilot.transformed[times], axis=1))
        domain = with_basins(own, domain, pilot.grid.starts.t[times], middles)
    if memory.size and not memory.held:
        domain = (_with_record if memory.has_extremes else _within_reach)(memory, domain, pilot)
    if own.may_only_jump and own.x0.size == 1:
        domain = replace(domain, sites=find_sites(own, domain, pilot.grid.starts.t, pilot.xs))
    return domain, status


def fit_domain(dynamics: Dynamics, steps: int) -> tuple[Domain, Status]:
    if not dynamics.jumps:
        return _fit_domain(dynamics, steps, None, _volatility_wall(dynamics))
    # That walk was compiled as the problem was built.
    steps = max(steps, WALK_STEPS)
    return _fit_domain(dynamics, steps, walk(on_axes(dynamics), steps).xs)


def _extent(domain: Domain) -> Float[Array, "2 d"]:
    """The corners before any stretching."""
    return domain.corners if domain.axes is None else domain.axes.unstretched(domain.corners)


def _with_extent(domain: Domain, extent: Array) -> Domain:
    axes = domain.axes
    return replace(domain, corners=extent if axes is None else jnp.clip(axes.stretched(extent), *axes.limits))


@compiled
def widened(domain: Domain, shares: Array) -> Domain:
    """With each side moved out by its share of the width."""
    extent = _extent(domain)
    return _with_extent(domain, extent + shares * (extent[1] - extent[0]) * _OUTWARDS)


def reach_of(first: Domain, last: Domain) -> Array:
    """About how many standard deviations the box came to cover, on its furthest side."""
    before = _extent(first)
    return tuning.WIDTH * (1 + 2 * jnp.max(jnp.abs(_extent(last) - before) / (before[1] - before[0])))


@compiled
def tied_to_walls(domain: Domain, dynamics: Dynamics) -> Domain:
    """The same domain, with the derivative that keeps its sides on the state's bounds."""
    if (axes := domain.axes) is None or (box := on_axes(dynamics).boundary.box) is None:
        return domain
    levels = jax.lax.stop_gradient(box.table(box.levels, box.x0))
    moves = box.table(box.levels - detached(box.levels), 0) * domain.at_walls
    on_pole = axes.rooted & (axes.poles == levels)
    axes = replace(axes, poles=axes.poles + on_pole * moves)
    ends = jax.vmap(lambda x: axes(domain.transform, x))(levels + moves)
    change = jnp.where(domain.at_walls & ~on_pole, ends - detached(ends), 0)
    return replace(domain, corners=domain.corners + change, axes=axes)
