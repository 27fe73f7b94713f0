"""A problem's drifts and volatility at one time and one flat state of shape (d,)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._base import product, replace, solve
from .._tracing import without_lapack
from .problem import Drift, Problem, checked_drift, recorded


class Sigma(eqx.Module):
    """A volatility kept as a scalar, a diagonal or a matrix, whichever it was given as."""

    value: Array
    factors: tuple[Array, Array, Array] | None = None  # of a constant matrix: see `factorised`

    def times(self, v: Float[Array, " d"]) -> Float[Array, " d"]:
        return product(self.value, v) if self.value.ndim == 2 else self.value * v

    def transposed_times(self, v: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        return product(v, self.value) if self.value.ndim == 2 else self.value * v

    def solve(self, v: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        if self.factors is None:
            return solve(self.value, v) if self.value.ndim == 2 else v / self.value
        left, singular, right = self.factors
        forward = lambda _, v: (v @ left / singular) @ right
        backward = lambda _, v: (v @ right.T / singular) @ left.T
        return jax.lax.custom_linear_solve(lambda v: v @ self.value.T, v, forward, backward)

    def matrix(self, d: int) -> Float[Array, "d d"]:
        return self.value if self.value.ndim == 2 else jnp.diag(jnp.broadcast_to(self.value, (d,)))


def start(problem: Problem) -> Float[Array, " d"]:
    return problem.x0.reshape(-1)


def as_point(problem: Problem, t: ArrayLike, x: ArrayLike) -> tuple[Float[Array, ""], Float[Array, " d"]]:
    t, x = jnp.asarray(t, problem.x0.dtype), jnp.asarray(x, problem.x0.dtype)
    if t.shape or x.shape != problem.x0.shape:
        raise ValueError(
            f"`t` must be a scalar and `x` shaped like x0, {problem.x0.shape}; got {t.shape} and {x.shape}. "
            "Use jax.vmap for many points."
        )
    return t, x.reshape(-1)


def sigma(problem: Problem, t: Array, x: Array) -> Sigma:
    given = recorded(problem, problem.diffusion)
    if isinstance(given, Sigma):
        return given
    value = jnp.asarray(without_lapack(given, t, x.reshape(problem.x0.shape)) if callable(given) else given, x.dtype)
    return Sigma(value.reshape(()) if x.size == 1 else value)


def factorised(problem: Problem) -> Problem:
    """Decompose a constant matrix once, before a loop: solves by its singular vectors are matrix products."""
    value = problem.diffusion
    if not isinstance(value, Array) or value.ndim < 2 or value.size == 1:
        return problem
    fixed = jax.lax.stop_gradient(value)
    rows = jnp.linalg.norm(fixed, axis=1, keepdims=True)
    left, singular, right = jnp.linalg.svd(fixed / rows)
    return replace(problem, diffusion=Sigma(value, (left / rows, singular, right)))


def covariance(problem: Problem, t: Array, x: Array) -> Float[Array, "d d"]:
    root = sigma(problem, t, x).matrix(x.size)
    return product(root, root.T)


def shares(problem: Problem) -> Float[Array, " experts"]:
    return problem.weights / jnp.sum(problem.weights)


def expert_drifts(problem: Problem, t: Array, x: Array) -> list[Float[Array, " d"]]:
    return [flat_drift(problem, expert, t, x) for expert in problem.experts]


def flat_drift(problem: Problem, drift: Drift | None, t: Array, x: Array) -> Float[Array, " d"]:
    """A user's drift on a flat state; `None` is the average drift."""
    if drift is None:
        return _weighted_drifts(problem, t, x)[1]
    return checked_drift(recorded(problem, drift), "drift", t, x.reshape(problem.x0.shape))


def _weighted_drifts(problem: Problem, t: Array, x: Array) -> tuple[list[Array], Array]:
    weights = shares(problem)
    # An expert of weight zero has no say, even where its drift is not finite.
    drifts = [
        jnp.where((weights[k] > 0) | jnp.isfinite(drift), drift, 0)
        for k, drift in enumerate(expert_drifts(problem, t, x))
    ]
    return drifts, sum((weights[k] * drift for k, drift in enumerate(drifts)), jnp.zeros_like(x))


class Local(NamedTuple):
    average: Float[Array, " d"]
    departures: Float[Array, "experts d"]  # sigma^-1 (mu_k - mu_bar)
    varsigma: Float[Array, ""]


def local(problem: Problem, t: Array, x: Array) -> Local:
    drifts, average = _weighted_drifts(problem, t, x)
    volatility, weights = sigma(problem, t, x), shares(problem)
    if volatility.value.ndim == 2:
        departures = list(volatility.solve(jnp.stack(drifts) - average))
    else:
        departures = [volatility.solve(drift - average) for drift in drifts]
    # Summing a list fuses into one loop over paths; reducing over a short stacked axis does not.
    squares = sum((weights[k] * departure**2 for k, departure in enumerate(departures)), jnp.zeros_like(x))
    return Local(average, jnp.stack(departures), 0.5 * jnp.sum(squares))
