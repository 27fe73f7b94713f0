"""The Gaussian integral over the combinations, on cells that are cut on the beliefs' edges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import detached, product
from ..._system import System
from ..corners import centres, cut_grid
from . import tuning
from .equations import QuadraticForm, Row, Tables, less, time_derivative, zero_form
from .odes import integrate
from .projection import Projection, split


class Outlook(NamedTuple):
    """Given x now, the combinations at their date are normal, with the mean `matrix (x - x0) + offset`."""

    matrix: Array
    offset: Array
    covariance: Array


State = tuple[QuadraticForm, Outlook]


def joint_derivative(state: State, row: Row, eta: Array) -> State:
    (form, (matrix, _, _)), (offset, pull, covariance, *_) = state, row
    spread = matrix @ covariance
    outlook = Outlook(matrix @ pull + spread @ form.hessian, matrix @ offset + spread @ form.linear, spread @ matrix.T)
    return time_derivative(form, row, eta), outlook


def thickening(covariance: Array) -> Array:
    """Variance along the combinations that no noise reaches, so that their law has a density. `in_state` undoes it."""
    values, vectors = jnp.linalg.eigh(detached(covariance))
    none = values < max(tuning.NO_VARIANCE * jnp.finfo(values.dtype).eps, 1e-12) * values[-1]
    return (vectors * (none * values[-1])) @ vectors.T


def thickened(state: State, variance: Array) -> State:
    return state[0], state[1]._replace(covariance=state[1].covariance + variance)


def joint_sweep(tables: Tables, eta: Array, matrix: Array, due: int) -> tuple[State, State]:
    """The Riccati equations, with the outlook under the model that they give: at time 0, and at every node."""

    def segment(state: State, entry: tuple[Tables, Array]) -> tuple[State, State]:
        (form, outlook), (part, here) = state, entry
        first = less(form, part.dated, eta), outlook._replace(matrix=jnp.where(here, matrix, outlook.matrix))
        return integrate(lambda y, row: joint_derivative(y, row, eta), first, part.remaining, part.rows)

    last = zero_form(tables), Outlook(jnp.zeros_like(matrix), jnp.zeros(len(matrix)), jnp.zeros((len(matrix),) * 2))
    return jax.lax.scan(segment, last, (tables, np.arange(len(tables.remaining)) == due), reverse=True)


class Frame(NamedTuple):
    """The unit box lies at `centre + axes (place - 1/2)`."""

    centre: Float[Array, " n"]
    axes: Float[Array, "n k"]

    def placed(self, outlook: Outlook) -> Outlook:
        inverse = jnp.linalg.inv(self.axes)
        offset = (outlook.offset - self.centre) @ inverse.T + 0.5
        return Outlook(inverse @ outlook.matrix, offset, inverse @ outlook.covariance @ inverse.T)


def fit_frame(first: Outlook, late: Array, width: float) -> Frame:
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


def in_state(frame: Frame, projection: Projection, law: Outlook, thickness: Array) -> Frame:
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


def log_masses(atoms: Atoms, outlook: Outlook) -> Float[Array, " atoms"]:
    """Of each piece, under a normal law on the unit box. The density's curvature within it counts."""
    precision, centred = jnp.linalg.inv(outlook.covariance), atoms.places - outlook.offset[:, None, None]
    slopes, shares = jnp.tensordot(precision, centred, 1), atoms.shares
    bend = jnp.sum(atoms.widths**2 * (slopes**2 - jnp.diag(precision)[:, None, None]), axis=0) / 24
    log_shares = jnp.log(jnp.where(shares > 0, shares, 1)) + bend - jnp.sum(slopes * centred, axis=0) / 2
    return jax.nn.log_softmax(jnp.where(shares > 0, log_shares, -jnp.inf).ravel())


def smoothed(factors: Float[Array, "*cells"], covariance: Float[Array, "k k"]) -> Float[Array, "*cells"]:
    """The log of their mean under a normal law about each cell's centre, with this covariance in the unit box."""
    points, count = factors.shape[0], factors.ndim
    gaps, covariance = np.abs(np.subtract.outer(*[np.arange(points)] * 2)), covariance * points**2
    # The cells' widths stand for some of the variance.
    variances = jnp.diag(covariance)
    variances = jnp.maximum(jnp.maximum(variances - 1 / 6, variances / 2), 1e-6)
    for axis in range(count):
        beyond = jax.lax.erfc((np.arange(points + 1) - 0.5) * jax.lax.rsqrt(2 * variances[axis]))
        kernel = (beyond[:-1] - beyond[1:])[gaps]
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
