"""The Gaussian integral over the combinations, on cells that are cut on the beliefs' edges.

Given the state at some time, the combinations at their date are normal. That transition is the *outlook*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import detached, product
from ..._system import System
from ..corners import centres, cut_grid
from . import tuning
from .chain import Transition
from .projection import Projection, split


def thickening(covariance: Array) -> Array:
    """Variance along the combinations that no noise reaches, so that their law has a density. `in_state` undoes it."""
    values, vectors = jnp.linalg.eigh(detached(covariance))
    none = values < max(tuning.NO_VARIANCE * jnp.finfo(values.dtype).eps, 1e-12) * values[-1]
    return (vectors * (none * values[-1])) @ vectors.T


def thickened(outlook: Transition, variance: Array) -> Transition:
    return outlook._replace(covariance=outlook.covariance + variance)


def outlooks(transitions: Transition, matrix: Float[Array, "k d"], due: int) -> tuple[Transition, Transition]:
    """The outlook at time 0 and at each date. After the segment that is `due` it is zero."""

    def step(later: Transition, entry: tuple[Transition, Array]) -> tuple[Transition, Transition]:
        transition, is_due = entry
        at_date = later._replace(matrix=jnp.where(is_due, matrix, later.matrix))
        return at_date.after(transition), at_date

    last = Transition(jnp.zeros_like(matrix), jnp.zeros(len(matrix)), jnp.zeros((len(matrix),) * 2))
    return jax.lax.scan(step, last, (transitions, np.arange(len(transitions.offset)) == due), reverse=True)


class Frame(NamedTuple):
    """The unit box lies at `centre + axes (place - 1/2)`."""

    centre: Float[Array, " n"]
    axes: Float[Array, "n k"]

    def placed(self, outlook: Transition) -> Transition:
        inverse = jnp.linalg.inv(self.axes)
        offset = (outlook.offset - self.centre) @ inverse.T + 0.5
        return Transition(inverse @ outlook.matrix, offset, inverse @ outlook.covariance @ inverse.T)


def fit_frame(first: Transition, late: Array, width: float) -> Frame:
    """Along its axes the combinations are independent, both from time 0 and from the `late` covariance's time."""
    root = jnp.linalg.cholesky(first.covariance)
    inverse = jnp.linalg.inv(root)
    turn = jnp.linalg.eigh(inverse @ late @ inverse.T)[1] if len(root) > 1 else jnp.ones((1, 1))
    return detached(Frame(first.offset, 2 * width * root @ turn))


class Atoms(NamedTuple):
    places: Float[Array, "k cells pieces"]
    widths: Float[Array, "k cells pieces"]
    values: Float[Array, "rows cells pieces"]
    shares: Float[Array, "cells pieces"]  # of the cell


def in_state(frame: Frame, projection: Projection, law: Transition, thickness: Array) -> Frame:
    """With each point of the thickened `law` moved to its conditional mean without the `thickness`."""
    added = thickness @ jnp.linalg.inv(law.covariance)
    centre, axes = frame.centre - added @ (frame.centre - law.offset), frame.axes - added @ frame.axes
    return Frame(projection.inverse @ centre, projection.inverse @ axes)


def state_at(system: System, states: Frame, place: Array) -> Array:
    """One of those that lie at this place."""
    return system.x0 + (states.centre + product(states.axes, place - 0.5))


def cut_box(system: System, states: Frame, points: int) -> Atoms:
    (_, rows, segment), count = split(system), states.axes.shape[1]
    assert segment is not None
    date, values = system.timeline.dates[segment], lambda t, x: system.rows.dated_part(segment, x)[np.asarray(rows)]
    state = lambda t, place: state_at(system, states, place)
    # XLA would fold each constant cell by cell, and slowly.
    cells = jax.lax.optimization_barrier(jnp.asarray(centres(count, points), float))
    shares, offsets, found = cut_grid(values, state, date, cells, points)
    places = cells[..., None] + offsets / points
    widths = jnp.where(jnp.any(offsets != 0, axis=2, keepdims=True), shares[:, None], 1) / points
    return Atoms(*(jnp.moveaxis(each, 1, 0) for each in (places, widths, found)), shares=shares)


def log_masses(atoms: Atoms, outlook: Transition) -> Float[Array, " atoms"]:
    """Of each piece, under a normal law on the unit box. The density's curvature within it counts."""
    precision, centred = jnp.linalg.inv(outlook.covariance), atoms.places - outlook.offset[:, None, None]
    slopes, shares = jnp.tensordot(precision, centred, 1), atoms.shares
    bend = jnp.sum(atoms.widths**2 * (slopes**2 - jnp.diag(precision)[:, None, None]), axis=0) / 24
    log_shares = jnp.log(jnp.where(shares > 0, shares, 1)) + bend - jnp.sum(slopes * centred, axis=0) / 2
    return jax.nn.log_softmax(jnp.where(shares > 0, log_shares, -jnp.inf).ravel())


def _cell_chances(points: int, variance: Float[Array, ""]) -> Float[Array, " points"]:
    """The chance that a normal move ends so many cells to one side. Its variance is in cells."""
    # The cells' widths stand for some of the variance.
    variance = jnp.maximum(jnp.maximum(variance - 1 / 6, variance / 2), 1e-6)
    beyond = jax.lax.erfc((np.arange(points + 1) - 0.5) * jax.lax.rsqrt(2 * variance))
    return beyond[:-1] - beyond[1:]


def _smoothed_line(factors: Float[Array, " cells"], variances: Float[Array, " times"]) -> Float[Array, "times cells"]:
    """All the times at once, as one product of their chances with the factors that lie at each distance."""
    points = factors.size
    chances = jax.vmap(_cell_chances, (None, 0))(points, variances * points**2)
    padded = jnp.pad(factors, points)
    distances = jnp.arange(points)
    left, right = (
        jax.vmap(lambda start: jax.lax.dynamic_slice(padded, (start,), (points,)))(points + side * distances)
        for side in (-1, 1)
    )
    # Its own cell is counted on both sides.
    chances = chances.at[:, 0].divide(2)
    one_side = jnp.cumsum(chances, axis=1)
    return jnp.log(jnp.maximum(chances @ (left + right) / (one_side + one_side[:, ::-1]), tuning.FLOOR))


def smoothed(factors: Float[Array, "*cells"], covariances: Float[Array, "times k k"]) -> Float[Array, "times *cells"]:
    """The log of their mean under a normal law about each cell's centre, for each covariance in the unit box."""
    if factors.ndim == 1:
        return _smoothed_line(factors, covariances[:, 0, 0])
    return jax.lax.map(lambda covariance: _smoothed_box(factors, covariance), covariances)


def _smoothed_box(factors: Float[Array, "*cells"], covariance: Float[Array, "k k"]) -> Float[Array, "*cells"]:
    points = factors.shape[0]
    count = factors.ndim
    gaps = np.abs(np.subtract.outer(*[np.arange(points)] * 2))
    covariance = covariance * points**2
    for axis in range(count):
        kernel = _cell_chances(points, covariance[axis, axis])[gaps]
        factors = jnp.moveaxis(
            jnp.tensordot(kernel / jnp.sum(kernel, axis=1, keepdims=True), factors, (1, axis)), 0, axis
        )
    found = table = jnp.log(jnp.maximum(factors, tuning.FLOOR))
    # What correlation the frame leaves counts to first order.
    for a, b in zip(*np.triu_indices(count, 1), strict=True):
        first, second = (jnp.asarray(jnp.gradient(table, axis=int(axis))) for axis in (a, b))
        mixed = jnp.asarray(jnp.gradient(first, axis=int(b))) + first * second
        found += jnp.arcsinh(covariance[a, b] * mixed)
    return found
