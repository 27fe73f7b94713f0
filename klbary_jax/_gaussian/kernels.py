"""Gaussian Feynman-Kac kernels: the exact law of a linear diffusion over an interval, with a quadratic running cost.

Let dy = (mu + B y) dt + sigma dW with Sigma = sigma sigma', and let each path be weighted by exp(-int k(y) dt), where
k(y) = k0 + k1 . y + y' K y / 2. From y at the interval's start, the weighted law of its end is

    exp(a + b . y + y' c y / 2) N(A y + m, C).

As the interval grows, these follow the equations of the Kalman-Bucy filter:

    A' = (B - C K) A                  a' = -k(m) - trace(K C) / 2
    m' = mu + B m - C (k1 + K m)      b' = -A' (k1 + K m)
    C' = B C + C B' + Sigma - C K C   c' = -A' K A

Two kernels in a row compose to a third, and a belief at a date tilts the kernel that ends there. Neither needs a time
step, so a belief may be as tight as it likes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import inverse_and_log_determinant, product

_MOST_SQUARINGS = 30


class QuadraticForm(NamedTuple):
    """The function `constant + linear . y + y' hessian y / 2`, or a stack of them."""

    constant: Array
    linear: Array
    hessian: Any  # `None` if the function is linear

    def at(self, y: Float[Array, " d"]) -> Float[Array, ""]:
        return self.constant + jnp.sum((self.linear + self.slope(y)) * y) / 2

    def slope(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return self.linear if self.hessian is None else self.linear + product(self.hessian, y)

    def plus(self, other: "QuadraticForm | None") -> "QuadraticForm":
        if other is None:
            return self
        if self.hessian is None or other.hessian is None:
            hessian = other.hessian if self.hessian is None else self.hessian
        else:
            hessian = self.hessian + other.hessian
        return QuadraticForm(self.constant + other.constant, self.linear + other.linear, hessian)


class Coefficients(NamedTuple):
    """A linear diffusion and its running cost, at one time."""

    offset: Float[Array, " d"]  # mu
    matrix: Float[Array, "d d"]  # B
    covariance: Float[Array, "d d"]  # Sigma
    cost: QuadraticForm | None  # k


class Kernel(NamedTuple):
    """The weighted law of an interval's end, given its start."""

    change: Float[Array, "d d"]  # A - I, which keeps the digits of a slow mean reversion over a short interval
    offset: Float[Array, " d"]  # m
    covariance: Float[Array, "d d"]  # C
    log_mass: QuadraticForm | None  # a, b and c; `None` if nothing weights the paths

    @property
    def matrix(self) -> Float[Array, "d d"]:
        return self.change + np.eye(self.offset.shape[-1], dtype=self.offset.dtype)

    def mean(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return y + (product(self.change, y) + self.offset)


def _symmetric(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return (matrix + matrix.T) / 2


def tilted(kernel: Kernel, log_weight: QuadraticForm | None) -> Kernel:
    """The kernel with each path also weighted by exp(log_weight(y)) at its end."""
    if log_weight is None:
        return kernel
    change = kernel.change
    covariance = kernel.covariance
    constant = log_weight.at(kernel.offset)
    slope = log_weight.slope(kernel.offset)
    damped_slope = slope
    hessian = None
    if log_weight.hessian is not None:
        # The weight's curvature multiplies the covariance by (I - C c)^-1.
        shrinkage, log_determinant = inverse_and_log_determinant(-product(covariance, log_weight.hessian))
        covariance = _symmetric(product(shrinkage, covariance))
        pull = product(log_weight.hessian, kernel.matrix)
        change = change + product(covariance, pull)
        constant = constant - log_determinant / 2
        damped_slope = product(slope, shrinkage)
        hessian = _symmetric(product(pull.T, product(shrinkage, kernel.matrix)))
    shift = product(covariance, slope)
    gain = QuadraticForm(constant + jnp.sum(slope * shift) / 2, product(damped_slope, kernel.matrix), hessian)
    return Kernel(change, kernel.offset + shift, covariance, gain.plus(kernel.log_mass))


def composed(first: Kernel, second: Kernel) -> Kernel:
    """The kernel of two intervals in a row."""
    first = tilted(first, second.log_mass)
    return Kernel(
        change=first.change + second.change + product(second.change, first.change),
        offset=second.mean(first.offset),
        covariance=_symmetric(product(second.matrix, product(first.covariance, second.matrix.T))) + second.covariance,
        log_mass=first.log_mass,
    )


def identity_kernel(like: Kernel | Coefficients) -> Kernel:
    """The kernel of an interval of no length, with the shapes of a kernel or of the coefficients that give one."""
    if isinstance(like, Coefficients):
        like = Kernel(like.matrix, like.offset, like.covariance, like.cost)
    return jax.tree.map(jnp.zeros_like, like)


def _rate_of_change(kernel: Kernel, coefficients: Coefficients) -> Kernel:
    """The right side of the filter's equations."""
    cost = coefficients.cost
    pull = coefficients.matrix
    spread = product(pull, kernel.covariance)
    drift = coefficients.offset + product(pull, kernel.offset)
    log_mass = None
    if cost is not None:
        slope = cost.slope(kernel.offset)
        drift = drift - product(kernel.covariance, slope)
        log_mass = QuadraticForm(-cost.at(kernel.offset), -product(slope, kernel.matrix), None)
        if cost.hessian is not None:
            gain = product(kernel.covariance, cost.hessian)
            pull = pull - gain
            spread = spread - product(gain, kernel.covariance) / 2
            hessian = -product(kernel.matrix.T, product(cost.hessian, kernel.matrix))
            log_mass = QuadraticForm(log_mass.constant - jnp.trace(gain) / 2, log_mass.linear, hessian)
    return Kernel(product(pull, kernel.matrix), drift, spread + spread.T + coefficients.covariance, log_mass)


def _short_kernel(coefficients: Coefficients, length: Float[Array, ""]) -> Kernel:
    """One step of the classical Runge-Kutta rule, from the identity."""

    def stage(carry: tuple[Kernel, Kernel], weights: tuple[Array, Array]) -> tuple[tuple[Kernel, Kernel], None]:
        probe, total = carry
        share, reach = weights
        rate = _rate_of_change(probe, coefficients)
        total = jax.tree.map(lambda so_far, part: so_far + share * length * part, total, rate)
        return (jax.tree.map(lambda part: reach * length * part, rate), total), None

    start = identity_kernel(coefficients)
    tableau = np.array([[1 / 6, 1 / 3, 1 / 3, 1 / 6], [0.5, 0.5, 1, 0]], length.dtype)
    return jax.lax.scan(stage, (start, start), (tableau[0], tableau[1]))[0][1]


def fastest_rate(coefficients: Coefficients) -> Float[Array, ""]:
    """About the inverse of the shortest time constant. Unlike a norm, it does not change with the state's units."""
    sizes = jnp.abs(coefficients.matrix)
    scale = jnp.sqrt(jnp.sum(sizes * sizes.T))
    scale = jnp.where(scale > 0, scale, 1)
    cubed = product(sizes / scale, product(sizes / scale, sizes / scale))
    rate = scale * jnp.sum(cubed * cubed.T) ** (1 / 6)
    if coefficients.cost is None or coefficients.cost.hessian is None:
        return rate
    return rate + jnp.sqrt(jnp.sum(jnp.abs(coefficients.covariance * coefficients.cost.hessian)))


def constant_kernels(coefficients: Coefficients, lengths: Float[Array, " intervals"]) -> Kernel:
    """The kernels of intervals that each have constant coefficients, by scaling and squaring. Both are stacked."""
    time_constants = jax.lax.stop_gradient(jnp.max(jax.vmap(fastest_rate)(coefficients) * lengths))
    # Over this share of a time constant, the Runge-Kutta rule is exact up to rounding.
    short = 2 * float(jnp.finfo(lengths.dtype).eps) ** 0.25
    squarings = jnp.clip(jnp.ceil(jnp.log2(time_constants / short)), 2, _MOST_SQUARINGS)

    def squared(kernels: Kernel) -> Kernel:
        return jax.vmap(composed)(kernels, kernels)

    def square_if_due(kernels: Kernel, number: Array) -> tuple[Kernel, None]:
        return jax.lax.cond(number < squarings, squared, lambda same: same, kernels), None

    kernels = jax.vmap(_short_kernel)(coefficients, jnp.ldexp(lengths, -squarings.astype(int)))
    return jax.lax.scan(square_if_due, kernels, np.arange(_MOST_SQUARINGS, dtype=lengths.dtype))[0]
