"""What can be held against an answer on a lattice: its errors, and targets that lie out of its reach."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._base import Status, compiled_to_repeat
from ...._beliefs import Bounds, check_range
from ...._dual import DualSolution, newton
from ..spikes import at_edges
from . import tuning
from .increments import Increments
from .kernels import NO_MASS
from .lattices import Lattice
from .layout import Layout
from .sweeps import log_mean, log_mean_under, log_tilts

_ROUNDING = 8  # of the divergence, in units of eps times the size of its terms
_CONSTANT = 1e-5  # a row's range, against its size, that is only rounding


class Reach(NamedTuple):
    status: Status
    ranges: Float[Array, " beliefs"]  # of each row's values on the lattice


def _check_finite(increments: Increments, dates: Array, status: Status) -> Status:
    times = dates[:, None] - increments.remaining[:, 1:]
    noise = increments.variances + increments.varsigma
    for name, values in (("nonfinite_drift", increments.drifts), ("singular_diffusion", noise)):
        is_bad = ~jnp.isfinite(values)
        status = status.flag(name, is_bad, time=jnp.maximum(jnp.min(jnp.where(is_bad, times, jnp.inf)), 0))
    return status


def _is_reached(lattice: Lattice, layout: Layout) -> tuple[Array, Array | None]:
    """The points at each date that spread mass reaches, and those that atoms do.

    The first kernel says so for the first date. Later, any point counts that is not on a barred side.
    """
    is_open = ~((lattice.offsets < 0) & layout.barred[0]) & ~((lattice.offsets > 0) & layout.barred[1])
    spread, atoms = lattice.kernels
    is_spread = (is_open & ~layout.is_exact).at[0].set(spread[0] > NO_MASS / 2)
    if atoms is None:
        return is_spread, None
    return is_spread, is_open.at[0].set(atoms[0] > NO_MASS / 2)


def _extremes(values: Array, where: Array, segments: tuple[int, ...]) -> Float[Array, "2 beliefs"]:
    """Each row's least and greatest value at its own date. The axes are the dates, any others, and the rows."""
    axes = tuple(range(1, values.ndim - 1))
    where = where[..., None] & ~jnp.isnan(values)
    least = jnp.min(values, axes, where=where, initial=jnp.inf)
    most = jnp.max(values, axes, where=where, initial=-jnp.inf)
    return jnp.stack([least, most])[:, np.asarray(segments, int), np.arange(len(segments))]


def _hull(first: Array, second: Array) -> Float[Array, "2 beliefs"]:
    return jnp.stack([jnp.minimum(first[0], second[0]), jnp.maximum(first[1], second[1])])


@compiled_to_repeat
def check_lattice(
    increments: Increments,
    layout: Layout,
    lattice: Lattice,
    dates: Array,
    segments: tuple[int, ...],
    targets: Bounds | None,
) -> Reach:
    """Flag what is not finite, and any `targets` that no state could meet. `segments` holds each row's own."""
    readings = lattice.readings
    is_spread, is_atom = _is_reached(lattice, layout)
    is_reached = is_spread if is_atom is None else is_spread | is_atom
    broken = jnp.any(readings.broken & is_reached[..., None], axis=(0, 1))
    status = _check_finite(increments, dates, Status.fine(len(segments))).flag("nonfinite_belief", broken, broken)
    inside = _extremes(readings.pieces, is_spread[:, None] & (readings.shares > 0), segments)
    if is_atom is not None:
        inside = _hull(inside, _extremes(readings.points, is_atom, segments))
    least, most = inside
    if targets is None:
        return Reach(status, most - least)
    # A target that needs the values of states outside the lattice is beyond it, and may yet be feasible.
    offsets = layout.scans.offsets
    is_below = offsets < jnp.min(lattice.offsets, 1, where=is_reached, initial=jnp.inf, keepdims=True)
    is_above = offsets > jnp.max(lattice.offsets, 1, where=is_reached, initial=-jnp.inf, keepdims=True)
    is_open = jnp.where(offsets < 0, ~layout.barred[0], ~layout.barred[1])
    lowest, highest = _hull(inside, _extremes(layout.scans.values, is_open & (is_below | is_above), segments))
    # Constants are left to the search, which allows for their rounding.
    widest = jnp.where(highest - lowest > _CONSTANT * jnp.abs(highest), 0, jnp.inf)
    status = check_range(status, targets, lowest - widest, highest + widest)
    is_beyond = ((targets.lower >= most) & (highest > most)) | ((targets.upper <= least) & (lowest < least))
    is_beyond &= targets.uncertainty == 0
    return Reach(status.flag("inaccurate", is_beyond, is_beyond), most - least)


def _blur(lattice: Lattice, layout: Layout, eta: Array) -> Float[Array, ""]:
    """The error in K from what sharing spreads across an edge."""
    tilts = log_tilts(lattice.readings, eta, lattice.kernels.atoms is not None)
    points = lattice.offsets.shape[1]
    lowest = jnp.where(layout.barred[0], jnp.sum(lattice.offsets < 0, axis=1), 0)
    highest = points - 1 - jnp.where(layout.barred[1], jnp.sum(lattice.offsets > 0, axis=1), 0)

    def moved_by(cells: Array) -> Array:
        indices = jnp.clip(jnp.arange(points) + cells, lowest[:, None], highest[:, None])
        return log_mean_under(lattice, tilts._replace(spread=jnp.take_along_axis(tilts.spread, indices, axis=1)))

    spike, density, smoothing = at_edges(moved_by)
    # Sites that are finer than the cells look like a density, and an edge may be misplaced by half of one.
    misplaced = density * layout.sites / (2 * layout.spacing)
    # The variance that sharing leaves may cancel its other errors in the difference between two lattices.
    return spike + misplaced + smoothing * jnp.minimum(jnp.sum(layout.pool.counts) / 6, tuning.KEPT_VARIANCE)


class Verdict(NamedTuple):
    divergence: Float[Array, ""]
    error: Float[Array, ""]
    rounding: Float[Array, ""]  # the part of that which no other lattice would lessen
    status: Status


@compiled_to_repeat
def judge(
    lattices: tuple[Lattice, ...], layout: Layout, found: DualSolution, targets: Bounds, solving: bool, has_edges: bool
) -> Verdict:
    """The first lattice is the answer's own. Each other one is worse in some ways, and shows their error."""
    eta = found.eta
    bounds = targets.shifted(-found.shift)
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *lattices)
    values, slopes = jax.vmap(jax.value_and_grad(log_mean, 1), (0, None))(stacked, eta)
    divergences = jax.vmap(lambda value, slope: newton.divergence_at(value, eta, -slope, bounds, solving))(
        values, slopes
    )
    changes = jnp.abs(divergences[1:] - divergences[0])
    if solving:
        # Another lattice would have another eta, which matters where this one is near zero.
        variances = jnp.diag(found.at.covariance) + bounds.uncertainty**2
        is_moved = (variances > 0) & (bounds.certain == 0) & (found.free | (bounds.lower == bounds.upper))
        changes += jnp.sum((slopes[1:] - slopes[0]) ** 2 / (2 * variances), axis=1, where=is_moved)
    error = jnp.sum(changes)
    sizes = 1 + jnp.abs(values[0]) + jnp.sum(jnp.abs(eta * slopes[0]), where=bounds.certain == 0)
    # The mean of many jumps is rounded by more of their standard deviation.
    sizes += jnp.sqrt(jnp.sum(layout.pool.counts) * jnp.abs(eta @ found.at.covariance @ eta))
    rounding = _ROUNDING * jnp.finfo(eta.dtype).eps * sizes
    error += rounding
    if has_edges:
        error += _blur(lattices[0], layout, eta)
    # One belief whose target is within its range is feasible.
    status = found.status
    alone = status.has("infeasible") & (jnp.sum(status.culprits) == 1) & jnp.any(status.culprits & (eta != 0))
    status = Status.fine(eta.size).flag("inaccurate", alone, status.culprits).then(status)
    return Verdict(divergences[0], jnp.where(jnp.isnan(error), jnp.inf, error), rounding, status)
