"""Axes with independent noises, along which a problem comes nearest to falling apart into scalar ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from ...._base import compiled
from ...._system import System
from ...._tracing import slopes_optional
from ...transform import LogTransform
from .. import tuning
from ..model.profiles import noises_along, transformed_drift


@compiled
@slopes_optional()
def _bends(system: System, transform: LogTransform, xs: Float[Array, "times paths d"], key: Array) -> tuple[Array, ...]:
    """The noise's root, and in its units: the drift's Jacobians and the costs' Hessians, and the rows' slopes."""
    system, d, count = system.factorised(), xs.shape[2], tuning.AXIS_POINTS
    times = system.horizon * (jnp.arange(count) + 0.5) / count
    noises = jax.vmap(lambda t: noises_along(system, transform, t, jnp.eye(d)))(times)
    root = jnp.linalg.cholesky(system.horizon / count * jnp.einsum("tim,tjm->ij", noises, noises))
    whitener, picks = jnp.linalg.inv(root), np.linspace(len(xs) // 2, len(xs) - 1, count).astype(int)
    noise = jr.normal(key, (count, d + system.rows.count), xs.dtype)
    places = jax.vmap(transform)(xs[picks, np.arange(count)]) + tuning.AXIS_SCATTER * noise[:, :d] @ root.T
    rows = lambda t, x: system.rows.values(t, x)
    spreads = jnp.std(jax.vmap(rows)(times, jax.vmap(transform.inverse)(places)), axis=0)

    def at(t: Array, y: Array, mix: Array) -> tuple[Array, Array]:
        state = lambda move: transform.inverse(y + root @ move)
        costs = lambda move: jnp.stack([system.local(t, state(move)).varsigma, mix @ rows(t, state(move))])

        def fields(move: Array) -> tuple[Array, Array]:
            slopes = jax.jacrev(costs)(move)
            return jnp.vstack([whitener @ transformed_drift(system, transform, t, state(move)), slopes]), slopes[1]

        return jax.jacfwd(fields, has_aux=True)(jnp.zeros_like(y))

    return root, *jax.vmap(at)(times, places, noise[:, d:] / jnp.where(spreads > 0, spreads, jnp.inf))


def _joint_eigenvectors(matrices: np.ndarray) -> np.ndarray:
    """The rotation that puts the most of these symmetric matrices on their diagonals."""
    vectors = np.linalg.eigh(np.tensordot(np.cos(np.arange(len(matrices)) ** 2), matrices, 1))[1]
    unit = np.eye(len(vectors))
    for _ in range(tuning.AXIS_SWEEPS):
        # Half of Jacobi's angle for every pair at once.
        turned = vectors.T @ matrices @ vectors
        diagonals = np.diagonal(turned, axis1=1, axis2=2)
        gaps = diagonals[:, None, :] - diagonals[:, :, None]
        pull, hold = np.sum(gaps * turned, axis=0), np.sum(gaps**2 - 4 * turned**2, axis=0)
        angles = np.triu(np.arctan2(4 * pull, hold + 1e-12) / 8, 1)
        angles = (angles - angles.T) / max(1, np.linalg.norm(angles, 2))
        vectors = vectors @ np.linalg.solve(unit - angles / 2, unit + angles / 2)
    return vectors


class Axes(NamedTuple):
    columns: Float[np.ndarray, "d d"]  # in the transformed state, each as long as its noise over the horizon
    tangle: float  # the share of the bends' variation that lies across them


def find_axes(system: System, transform: LogTransform, xs: Float[Array, "times paths d"], key: Array) -> Axes:
    """By joint diagonalisation of the bends near these states."""
    root, bends, slopes = (np.asarray(each, float) for each in _bends(system, transform, xs, key))
    bends, slopes = (np.where(np.isfinite(each), each, 0) for each in (bends, slopes))
    bends = bends + np.swapaxes(bends, 2, 3)
    # What is small against the noise may be rounding, and must not count as much as the rest.
    bends /= np.sqrt(np.sum(bends**2, axis=(0, 2, 3), keepdims=True)) + tuning.AXIS_ROUNDING
    usual, kinks = np.mean(bends, axis=0), slopes.T @ slopes / (np.sum(slopes**2) + 1e-30)
    # The network's quadratic part can follow a constant bend, so that only settles ties. So do slopes, for kinks.
    ties = [*(tuning.AXIS_TIES * usual), tuning.AXIS_TIES**2 * kinks]
    vectors = _joint_eigenvectors(np.concatenate([*(bends - usual), ties]))
    squares = np.sum((vectors.T @ (bends - usual) @ vectors) ** 2, axis=(0, 1))
    return Axes(root @ vectors, (squares.sum() - np.trace(squares)) / (squares.sum() + tuning.AXIS_ROUNDING))
