"""The optimum as a Gauss-Markov chain from date to date.

A backward sweep carries log omega, a quadratic form, through each step's kernel. Tilted by the form at its end, that
kernel is the optimum's transition, z' = A z + m + e, where e is normal with covariance C. A forward sweep then gives
each date's law. A row l . z is its mean plus the sum of s . e over the steps, where its *sensitivity* s follows
s <- l + A' s backwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base import product
from ..._gaussian import Kernel, QuadraticForm, across_charts, marked_if_infinite, tilted_with_shrinkage
from .tables import Kernels, Tables


class Transition(NamedTuple):
    """Given z, the end of a step is normal, with the mean `matrix z + offset`."""

    matrix: Float[Array, "k d"]
    offset: Float[Array, " k"]
    covariance: Float[Array, "k k"]

    def after(self, earlier: "Transition") -> "Transition":
        return Transition(
            matrix=product(self.matrix, earlier.matrix),
            offset=product(self.matrix, earlier.offset) + self.offset,
            covariance=product(self.matrix, product(earlier.covariance, self.matrix.T)) + self.covariance,
        )


class Law(NamedTuple):
    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]


class Sweep(NamedTuple):
    log_mean: Float[Array, ""]  # K(eta)
    forms: QuadraticForm  # log omega at the end of each step, with the beliefs that fall due there
    transitions: Transition


def conditioned(
    kernel: Kernel, log_omega: QuadraticForm, scale: Array | None = None
) -> tuple[Transition, QuadraticForm]:
    """From log omega at a kernel's end, the optimum's transition and log omega at its start.

    With a `scale` for `marked_if_infinite`, it is NaN where omega is infinite.
    """
    after, shrinkage = tilted_with_shrinkage(kernel, log_omega)
    if scale is not None:
        after = marked_if_infinite(kernel, after, log_omega, scale)
    assert after.log_mass is not None
    # A tight belief leaves a matrix that is nearly zero, whose digits its difference from the identity would lose.
    matrix = kernel.matrix if shrinkage is None else product(shrinkage, kernel.matrix)
    return Transition(matrix, after.offset, after.covariance), after.log_mass


def backward(kernels: Kernel, costs: QuadraticForm, scale: Array | None = None) -> Sweep:
    """Through steps with these kernels, each of which ends with its cost."""

    def step(later: QuadraticForm, entry: tuple[Kernel, QuadraticForm]) -> tuple[QuadraticForm, tuple]:
        kernel, cost = entry
        at_end = later.plus(jax.tree.map(jnp.negative, cost))
        transition, at_start = conditioned(kernel, at_end, scale)
        return at_start, (at_end, transition)

    at_horizon = jax.tree.map(lambda part: jnp.zeros(part.shape[1:], part.dtype), costs.plus(kernels.log_mass))
    first, (forms, transitions) = jax.lax.scan(step, at_horizon, (kernels, costs), reverse=True)
    return Sweep(first.constant, forms, transitions)


def rounding_scale(tables: Tables) -> Float[Array, ""] | None:
    """For `marked_if_infinite`. Only a curved belief can make omega infinite, and a chart's variances are at most 1."""
    if not tables.is_curved:
        return None
    return jnp.asarray(tables.dated.charts.axes is not None, tables.x0.dtype)


def sweep(tables: Tables, eta: Float[Array, " beliefs"], kernels: Kernels | None = None) -> Sweep:
    """From date to date, in their charts. `kernels` are those at this eta, if they are at hand."""
    kernels = kernels or tables.kernels_at(eta)
    steps = across_charts(kernels.segments, tables.dated.charts, tables.x0)
    return backward(steps, tables.costs_at(eta), rounding_scale(tables))


def forward(transitions: Transition) -> Law:
    """The law at the end of each step, from z = 0."""

    def step(law: Law, transition: Transition) -> tuple[Law, Law]:
        matrix, offset, covariance = transition
        law = Law(product(matrix, law.mean) + offset, product(matrix, product(law.covariance, matrix.T)) + covariance)
        return law, law

    start = Law(jnp.zeros_like(transitions.offset[0]), jnp.zeros_like(transitions.covariance[0]))
    return jax.lax.scan(step, start, transitions)[1]


def at_own_steps(
    slopes: Float[Array, "rows d"], steps: Int[Array, " rows"], count: int
) -> Float[Array, "steps rows d"]:
    """The loadings of rows that each read the end of one step."""
    return jnp.where((jnp.arange(count)[:, None] == steps)[..., None], slopes, 0)


def sensitivities(transitions: Transition, loadings: Float[Array, "steps rows d"]) -> Float[Array, "steps rows d"]:
    """How each row, a sum of loadings times the steps' ends, moves with each step's noise."""

    def step(later: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        loading, matrix = entry
        return product(later + loading, matrix), later + loading

    return jax.lax.scan(step, jnp.zeros_like(loadings[0]), (loadings, transitions.matrix), reverse=True)[1]
