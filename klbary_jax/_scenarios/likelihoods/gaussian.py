"""The transitions of models that are Gaussian in y, which is the state or its logarithms.

Over a gap, y moves to N(A y + m, C). The Jacobian of the logarithms is the same for every model, and is left out.
Coefficients that change with time are held at the middles of even *parts* of each gap, and half as many parts measure
the error of that. The problem's own breaks are no help, since a history may run far beyond its horizon.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import compiled, inverse_of_root, product, replace, semidefinite_root
from ..._gaussian import Kernel, LinearModel, composed, constant_kernels, depends_on_time, identity_kernel
from ..._system import Dynamics, Timeline
from .models import Evidence, Gaps, Models

_PARTS = 2**13  # of all the gaps together, at the least effort


def parts_of_gaps(dynamics: Dynamics, gaps: Gaps, effort: int) -> int:
    """The parts into which each gap is cut: one, or an even number."""
    if not depends_on_time(dynamics):
        return 1
    return 2 * effort * max(_PARTS // (2 * gaps.time.size), 1)


def middles(gaps: Gaps, parts: int) -> Float[Array, "parts gaps"]:
    shares = ((np.arange(parts) + 0.5) / parts).astype(gaps.time.dtype)
    return gaps.time + shares[:, None] * gaps.length


def linear_model(dynamics: Dynamics, logarithmic: tuple[bool, ...], weighted: bool = False) -> LinearModel:
    """The model, with coefficients that can be read at any time."""
    return LinearModel(replace(dynamics, timeline=Timeline(dynamics.horizon, None, ())), logarithmic, weighted)


def gap_kernels(model: LinearModel, gaps: Gaps, parts: int) -> Kernel:
    times = middles(gaps, parts)
    coefficients = jax.vmap(model.coefficients, (0, None))(times.ravel(), jnp.zeros((), int))
    kernels = constant_kernels(coefficients, jnp.tile(gaps.length / parts, parts))
    if parts == 1:
        return kernels
    kernels = jax.tree.map(lambda part: part.reshape(*times.shape, *part.shape[1:]), kernels)
    start = identity_kernel(jax.tree.map(lambda part: part[0], kernels))
    return jax.lax.scan(lambda so_far, part: (jax.vmap(composed)(so_far, part), None), start, kernels)[0]


def in_linear_coordinates(model: LinearModel, gap: Gaps) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The start of one gap in y, and its move."""
    is_log = np.array(model.logarithmic)
    start = jnp.where(is_log, gap.start, 1)
    move = gap.end - gap.start
    y = jnp.where(is_log, jnp.log(start / jnp.where(is_log, model.origin, 1)), gap.start - model.origin)
    return y, jnp.where(is_log, jnp.log1p(jnp.where(is_log, move, 0) / start), move)


def _log_densities(model: LinearModel, gaps: Gaps, parts: int) -> Float[Array, " gaps"]:
    """Directions with no noise are left out, since the models agree on those, and so are gaps of no length."""

    def log_density(kernel: Kernel, gap: Gaps) -> Array:
        y, move = in_linear_coordinates(model, gap)
        root = semidefinite_root(kernel.covariance / gap.length)
        noise = product(inverse_of_root(root), move - product(kernel.change, y) - kernel.offset)
        log_determinant = jnp.sum(jnp.log(jnp.where(jnp.diag(root) == 0, 1, jnp.diag(root))))
        found = -jnp.sum(noise**2) / (2 * gap.length) - log_determinant
        found = jnp.where(gap.is_instant, 0, found)
        return found if kernel.log_mass is None else found + kernel.log_mass.at(y)

    return jax.vmap(log_density)(gap_kernels(model, gaps, parts), gaps)


@compiled
def gaussian_evidence(models: Models, gaps: Gaps, logarithmic: tuple[bool, ...], effort: int) -> Evidence:
    def of_each_model(parts: int) -> Float[Array, "gaps models"]:
        def one(weights: Array) -> Array:
            return _log_densities(linear_model(replace(models.dynamics, weights=weights), logarithmic), gaps, parts)

        return jax.lax.map(one, models.weights).T

    parts = parts_of_gaps(models.dynamics, gaps, effort)
    fine = of_each_model(parts)
    return Evidence.of(fine, fine if parts == 1 else of_each_model(parts // 2))


@compiled
def gaussian_log_survival(dynamics: Dynamics, gaps: Gaps, logarithmic: tuple[bool, ...]) -> Float[Array, ""]:
    """The log of the average model's mean of exp(-int varsigma dt), given the ends of the gaps."""
    parts = parts_of_gaps(dynamics, gaps, effort=1)
    weighted = _log_densities(linear_model(dynamics, logarithmic, weighted=True), gaps, parts)
    return jnp.sum(weighted - _log_densities(linear_model(dynamics, logarithmic), gaps, parts))
