"""The computational domain: a box that moves with the paths, and in which the noise is white."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import Status, compiled
from ..._problem import Problem, constraints, dynamics
from ..._simulation import fault_times, flag_faults, make_grid, simulate
from ..transform import LogTransform, find_transform
from . import tuning


def _basis(share: Array) -> Array:
    """Chebyshev polynomials on [0, 1], less their values at 0."""
    s = 2 * share - 1
    terms = [jnp.ones_like(s), s]
    for _ in range(tuning.TRACK_DEGREE - 1):
        terms.append(2 * s * terms[-1] - terms[-2])
    return jnp.stack([term - (-1) ** k for k, term in enumerate(terms)][1:], axis=-1)


class Domain(eqx.Module):
    """Maps (t, x) to a point of the unit box, and back."""

    transform: LogTransform
    horizon: Float[Array, ""]
    track: Float[Array, "degree d"]  # the coefficients of the centre's path
    root: Float[Array, "d d"]
    inverse_root: Float[Array, "d d"]
    corners: Float[Array, "2 d"]

    def white(self, t: Array, x: Array) -> Array:
        centre = jnp.sum(_basis(t / self.horizon)[:, None] * self.track, axis=0)
        return jnp.sum(self.inverse_root * (self.transform(x) - centre), axis=1)

    def place(self, t: Array, x: Array) -> Array:
        return (self.white(t, x) - self.corners[0]) / (self.corners[1] - self.corners[0])

    def state(self, t: Array, place: Array) -> Array:
        white = self.corners[0] + place * (self.corners[1] - self.corners[0])
        centre = jnp.sum(_basis(t / self.horizon)[:, None] * self.track, axis=0)
        return self.transform.inverse(centre + jnp.sum(self.root * white, axis=1))

    def dynamics(self, t: Array, x: Array, drift: Array, covariance: Array) -> tuple[Array, Array]:
        """The drift and covariance of `place`, by Ito's formula."""
        derivative = lambda fn: lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]
        slope, bend = derivative(self.transform)(x), derivative(derivative(self.transform))(x)
        linear = self.inverse_root / (self.corners[1] - self.corners[0])[:, None]
        sliding = jax.jvp(lambda t: self.place(t, x), (t,), (jnp.ones_like(t),))[1]
        moved = sliding + jnp.sum(linear * (slope * drift + bend * jnp.diag(covariance) / 2), axis=1)
        jacobian = linear * slope
        return moved, jnp.sum(jacobian[:, None, :, None] * jacobian[None, :, None, :] * covariance, axis=(2, 3))


@compiled
def fit_domain(problem: Problem, steps: int) -> tuple[Domain, Status]:
    """Fit the box to a few average drift paths. Their noise is fixed, so the solver needs no key."""
    x0, transform, grid = dynamics.start(problem), find_transform(problem), make_grid(problem, steps, 1)
    half = np.random.default_rng(0).standard_normal((grid.dts.size, tuning.PILOT_PATHS // 2, x0.size))
    noise = jnp.asarray(np.concatenate([half, -half], axis=1), x0.dtype)
    run = simulate(problem, grid, jnp.sqrt(grid.dts)[:, None, None] * noise, record=lambda step: step.x)
    ts, xs = grid.starts.t, run.records
    status = flag_faults(Status.fine(constraints.count(problem)), fault_times(problem, ts, xs))
    crossed = jnp.any(jax.vmap(jax.vmap(transform.outside))(xs), axis=1)
    status = status.flag("singular_diffusion", crossed, time=ts[jnp.argmax(crossed)])

    transformed = jax.vmap(jax.vmap(transform))(xs)
    basis, lengths = _basis(ts / problem.horizon), grid.dts[:, None] / problem.horizon
    track = jnp.linalg.solve(basis.T @ (lengths * basis), basis.T @ (lengths * jnp.mean(transformed, axis=1)))
    slope = jax.jvp(transform, (x0,), (jnp.ones_like(x0),))[1]
    covariance = jnp.sum(lengths[..., None] * jax.vmap(lambda t: dynamics.covariance(problem, t, x0))(ts), axis=0)
    root = slope[:, None] * jnp.linalg.cholesky(covariance)
    domain = Domain(transform, problem.horizon, track, root, jnp.linalg.inv(root), jnp.zeros((2, x0.size)))
    white = jax.vmap(jax.vmap(domain.white, (None, 0)))(ts, xs)
    mean, spread = jnp.mean(white, axis=1), tuning.WIDTH * jnp.std(white, axis=1)
    low = jnp.minimum(jnp.min(mean - spread, axis=0), tuning.OVERHANG * jnp.min(white, axis=(0, 1)))
    high = jnp.maximum(jnp.max(mean + spread, axis=0), tuning.OVERHANG * jnp.max(white, axis=(0, 1)))
    return eqx.tree_at(lambda domain: domain.corners, domain, jnp.stack([low, high])), status


@compiled
def widened(domain: Domain, walls: Array) -> Domain:
    push = tuning.WIDENING * (domain.corners[1] - domain.corners[0]) * walls * jnp.array([[-1], [1]])
    return eqx.tree_at(lambda domain: domain.corners, domain, domain.corners + push)
