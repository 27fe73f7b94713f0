"""The mean and covariance of a neural SDE's move from one row to the next, by simulation.

From each row a small ensemble of paths takes short steps, each of them exact for the affine part of the model. The
ensemble's shocks are adjusted to have exactly the mean and the covariance that they should, and no correlation with
the states (second-order exact sampling). So an affine model's moments have no sampling error at all, and a neural
model's have only that of averaging the networks' corrections over the ensemble.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import compiled_over_paths
from .._tracing import without_lapack
from ._networks import NeuralSDE
from ._transition import against_euler

if TYPE_CHECKING:
    from ._experts import Steps

_SPARE_PATHS = 15  # beyond the 2 d + 1 that exact moments need
_MOST_STEPS = 64  # in one row
_CHUNK = 4096  # states at which the networks are evaluated at once, so that every history shares one program


class Moments(NamedTuple):
    """The mean of each row's move, and the lower Cholesky factor of its covariance."""

    means: Float[np.ndarray, "rows d"]
    roots: Float[np.ndarray, "rows d d"]

    def log_likelihood(self, dxs: Float[np.ndarray, "rows d"]) -> Float[np.ndarray, " rows"]:
        """The log density of each move, under the normal law with these moments."""
        white = np.linalg.solve(self.roots, (dxs - self.means)[..., None])[..., 0]
        log_determinant = np.sum(np.log(np.diagonal(self.roots, axis1=1, axis2=2)), axis=1)
        return -np.sum(white**2 + np.log(2 * np.pi), axis=1) / 2 - log_determinant

    def divergence_from(self, other: "Moments") -> float:
        """The Kullback-Leibler divergence between the two normal laws, summed over the rows."""
        spread = np.sum(np.linalg.solve(other.roots, self.roots) ** 2) - self.means.size
        return float(spread / 2 + np.sum(self.log_likelihood(self.means) - other.log_likelihood(self.means)))


class Defects(NamedTuple):
    """What turns the moments with the networks held still into the simulated ones."""

    shifts: Float[np.ndarray, "rows d"]  # added to the means
    factors: Float[np.ndarray, "rows d d"]  # lower triangular; they multiply the roots from the left

    def applied_to(self, held_still: Moments) -> Moments:
        return Moments(held_still.means + self.shifts, self.factors @ held_still.roots)

    def allowed_for(self, steps: "Steps") -> "Steps":
        """The same moves, changed so that their likelihood is that of the simulated moments."""
        places = np.asarray(steps.places)
        return steps._replace(
            dxs=jnp.asarray(np.asarray(steps.dxs) - self.shifts, float),
            of_drift=jnp.asarray(np.asarray(steps.of_drift)[places]),
            of_root=jnp.asarray(self.factors @ np.asarray(steps.of_root)[places], float),
            places=jnp.asarray(np.arange(len(places))),
        )


class Simulation(NamedTuple):
    """A model's moments with its networks' output held still over each row, and with it following the state."""

    held_still: Moments
    moving: Moments

    def defects(self) -> Defects:
        factors = np.tril(self.moving.roots @ np.linalg.inv(self.held_still.roots))
        return Defects(shifts=self.moving.means - self.held_still.means, factors=factors)


@compiled_over_paths
def _evaluate(model: NeuralSDE, xs: Float[Array, "states d"]) -> tuple[Array, Array]:
    def at(x: Array) -> tuple[Array, Array]:
        return model.drift(0.0, x), without_lapack(model.diffusion, jnp.zeros(()), x)

    return jax.vmap(at)(xs)


def _coefficients(model: NeuralSDE, states: Float[np.ndarray, "rows paths d"]) -> tuple[np.ndarray, np.ndarray]:
    """The drift and the volatility at each state."""
    rows, paths, d = states.shape
    count = rows * paths
    chunks = np.resize(states.astype(model.drift.units.centre.dtype), (math.ceil(count / _CHUNK), _CHUNK, d))
    evaluated = [_evaluate(model, jax.device_put(chunk)) for chunk in chunks]
    drifts, roots = (np.concatenate(parts)[:count] for parts in zip(*evaluated, strict=True))
    return drifts.reshape(rows, paths, d), roots.reshape(rows, paths, d, d)


def _whitened(shocks: Float[np.ndarray, "rows paths d"], states: Float[np.ndarray, "rows paths d"]) -> np.ndarray:
    """What is left of the shocks after regression on the states, with zero mean and unit covariance over the paths."""
    rows, paths, d = shocks.shape
    columns = np.concatenate([np.ones((rows, paths, 1)), states, shocks], axis=2)
    basis, triangle = np.linalg.qr(columns)
    signs = np.sign(np.diagonal(triangle, axis1=1, axis2=2))
    return paths**0.5 * basis[..., -d:] * signs[:, None, -d:]


def _simulate(model: NeuralSDE, xs: np.ndarray, dts: np.ndarray, steps: int, rng: np.random.Generator) -> Moments:
    """The moments of the moves from `xs` over `dts`, in so many steps. One step holds the networks' output still."""
    rows, d = xs.shape
    paths = 2 * d + 1 + _SPARE_PATHS
    matrix = np.asarray(model.drift.affine.matrix, float)
    affine_root = np.asarray(model.diffusion.units.root, float)
    of_drift, of_root, places = against_euler(matrix, affine_root, dts / steps)
    lengths = dts[:, None, None] / steps
    of_drift = of_drift[places] * lengths
    of_root = of_root[places] * np.sqrt(lengths)

    moves = np.zeros((rows, 1, d))  # the paths start together, so the first step needs only one
    for _ in range(steps):
        drifts, roots = _coefficients(model, xs[:, None] + moves)
        covariance = of_root @ np.mean(roots @ roots.mT, axis=1) @ of_root.mT
        shocks = (roots @ rng.standard_normal((rows, paths, d, 1)))[..., 0] @ of_root.mT
        moves = np.broadcast_to(moves + drifts @ of_drift.mT, shocks.shape)
        moves = moves + _whitened(shocks, moves) @ np.linalg.cholesky(covariance).mT

    means = moves.mean(axis=1)
    deviations = moves - means[:, None]
    return Moments(means, np.linalg.cholesky(deviations.mT @ deviations / paths))


def simulate_rows(model: NeuralSDE, xs: np.ndarray, dts: np.ndarray, rng: np.random.Generator) -> Simulation:
    """Simulate the moves from `xs` over `dts`, in steps that leave an error of about one nat over all the rows.

    The scheme has weak order one. So if n steps are C / n^2 nats from the limit, two steps are C / 4 nats from one.
    """
    held_still = _simulate(model, xs, dts, 1, rng)
    moving = _simulate(model, xs, dts, 2, rng)
    error_constant = 4 * moving.divergence_from(held_still)
    if error_constant > 2**2:
        steps = math.ceil(min(error_constant**0.5, _MOST_STEPS))
        moving = _simulate(model, xs, dts, steps, rng)
    return Simulation(held_still, moving)
