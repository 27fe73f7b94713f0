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

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import cholesky, inverse_and_log_determinant, product

_MOST_SQUARINGS = 30
_FEWEST_TIME_CONSTANTS = 2  # in a whole step: a chain of integrals has none, but is a polynomial of high degree
_ROUNDING = 64  # in a covariance, in units of eps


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


def _shrunk(covariance: Float[Array, "d d"], shrinkage: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Their product, which is symmetric. Of two mirrored entries, the one whose row shrinks more rounds less."""
    entries = product(shrinkage, covariance)
    kept = jnp.abs(jnp.diag(jax.lax.stop_gradient(shrinkage))) + jnp.finfo(entries.dtype).eps ** 2
    halves = entries * (kept / (kept + kept[:, None]))
    return halves + halves.T


def tilted_with_shrinkage(kernel: Kernel, log_weight: QuadraticForm) -> tuple[Kernel, Float[Array, "d d"] | None]:
    """`tilted`, and the matrix S = (I - C c)^-1 by which a curved weight multiplies A and C.

    No term here is large unless the result is, so a weight with a great curvature costs no digits.
    """
    constant, linear, curvature = log_weight
    if curvature is None:
        offset = kernel.offset + product(kernel.covariance, linear)
        gain = QuadraticForm(
            constant + jnp.sum(linear * (kernel.offset + offset)) / 2, product(linear, kernel.matrix), None
        )
        return kernel._replace(offset=offset, log_mass=gain.plus(kernel.log_mass)), None
    shrinkage, log_determinant = inverse_and_log_determinant(-product(kernel.covariance, curvature))
    covariance = _shrunk(kernel.covariance, shrinkage)
    offset = product(shrinkage, kernel.offset) + product(covariance, linear)
    # The slope and the curvature of the weight's log mean, in the mean of the end.
    curvature = _symmetric(product(curvature, shrinkage))
    slope = product(linear, shrinkage) + product(curvature, kernel.offset)
    pull = product(curvature, kernel.matrix)
    gain = QuadraticForm(
        constant=constant + (jnp.sum(linear * offset + slope * kernel.offset) - log_determinant) / 2,
        linear=product(slope, kernel.matrix),
        hessian=_symmetric(product(kernel.matrix.T, pull)),
    )
    change = kernel.change + product(kernel.covariance, pull)
    return Kernel(change, offset, covariance, gain.plus(kernel.log_mass)), shrinkage


def tilted(kernel: Kernel, log_weight: QuadraticForm | None) -> Kernel:
    """The kernel with each path also weighted by exp(log_weight(y)) at its end."""
    return kernel if log_weight is None else tilted_with_shrinkage(kernel, log_weight)[0]


def marked_if_infinite(before: Kernel, after: Kernel, log_weight: QuadraticForm | None, scale: Any = 0.0) -> Kernel:
    """The kernel `after` a tilt, with a log mass of NaN if the weight has no finite mean.

    The formulas go on beyond that point, but give a matrix that is no covariance. `scale` is a variance whose rounding
    any entry may carry.
    """
    if log_weight is None or log_weight.hessian is None or after.log_mass is None:
        return after
    old, new, curvature, scale = jax.lax.stop_gradient((before.covariance, after.covariance, log_weight.hessian, scale))
    sizes = jnp.abs(jnp.diag(old)) + jnp.abs(jnp.diag(new)) + scale
    sizes = jnp.where(sizes > 0, sizes / (1 + sizes * jnp.maximum(jnp.diag(curvature), 0)), 1)
    root = cholesky(new + jnp.diag(_ROUNDING * jnp.finfo(new.dtype).eps * sizes))
    constant = after.log_mass.constant + jnp.where(jnp.all(jnp.isfinite(root)), 0, jnp.nan)
    return after._replace(log_mass=after.log_mass._replace(constant=constant))


def composed(first: Kernel, second: Kernel) -> Kernel:
    """The kernel of two intervals in a row."""
    first = tilted(first, second.log_mass)
    return Kernel(
        change=first.change + second.change + product(second.change, first.change),
        offset=second.mean(first.offset),
        covariance=_symmetric(product(second.matrix, product(first.covariance, second.matrix.T))) + second.covariance,
        log_mass=first.log_mass,
    )


def composed_if_finite(first: Kernel, second: Kernel) -> Kernel:
    """`composed`, for running costs that may be concave. The log mass is NaN once the mass is infinite."""
    first = marked_if_infinite(first, tilted(first, second.log_mass), second.log_mass)
    return composed(first, second._replace(log_mass=None))


Composition = Callable[[Kernel, Kernel], Kernel]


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
    # A cost may bear on the noise itself, or on its integral.
    curvature = jnp.abs(coefficients.cost.hessian)
    noise = jnp.abs(coefficients.covariance)
    integrated = product(sizes, product(noise, sizes.T))
    return rate + jnp.sqrt(jnp.sum(noise * curvature)) + jnp.sum(integrated * curvature) ** (1 / 4)


def time_constants_in(
    coefficients: Coefficients, lengths: Float[Array, " intervals"], whole: bool = True
) -> Float[Array, ""]:
    """The most that lie within any one of some stacked intervals, which are `whole` steps or else parts of them."""
    coefficients, lengths = jax.lax.stop_gradient((coefficients, lengths))
    return jnp.fmax(jnp.max(jax.vmap(fastest_rate)(coefficients) * lengths), whole * _FEWEST_TIME_CONSTANTS)


def constant_kernels(
    coefficients: Coefficients,
    lengths: Float[Array, " intervals"],
    time_constants: Float[Array, ""] | None = None,
    compose: Composition = composed,
) -> Kernel:
    """The kernels of intervals that each have constant coefficients, by scaling and squaring. Both are stacked.

    A bound on `time_constants_in` that `vmap` does not vary lets it skip the squarings that are not needed.
    """
    if time_constants is None:
        time_constants = time_constants_in(coefficients, lengths)
    # Over this share of a time constant, the Runge-Kutta rule is exact up to rounding.
    short = 2 * float(jnp.finfo(lengths.dtype).eps) ** 0.25
    squarings = jnp.clip(jnp.ceil(jnp.log2(time_constants / short)), 2, _MOST_SQUARINGS)

    def squared(kernels: Kernel) -> Kernel:
        return jax.vmap(compose)(kernels, kernels)

    # A gradient would otherwise keep every intermediate matrix of every squaring, due or not.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def square_if_due(kernels: Kernel, number: Array) -> tuple[Kernel, None]:
        return jax.lax.cond(number < squarings, squared, lambda same: same, kernels), None

    # The lengths stay out of `ldexp`, whose work on bits would be read as switch dates if a drift became an expert.
    share = jnp.ldexp(jnp.ones((), lengths.dtype), -squarings.astype(int))
    kernels = jax.vmap(_short_kernel)(coefficients, share * lengths)
    return jax.lax.scan(square_if_due, kernels, np.arange(_MOST_SQUARINGS, dtype=lengths.dtype))[0]
