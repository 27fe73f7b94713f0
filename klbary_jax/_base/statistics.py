"""Statistics of weighted scenarios. Where their numbers lie in the host's memory, NumPy's versions do the work."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from . import host_statistics
from .compiling import compiled
from .devices import is_in_host_memory, on_device
from .padding import leading, padded_size
from .random import for_many_draws

F = TypeVar("F", bound=Callable[..., Any])


def _on_host_by(numpy_version: Callable[..., Any]) -> Callable[[F], F]:
    """Hand over to `numpy_version` if it can read all the arguments."""

    def decorate(fn: F) -> F:
        @functools.wraps(fn)
        def call(*args: Any, **kwargs: Any) -> Any:
            if not all(map(is_in_host_memory, jax.tree.leaves((args, kwargs)))):
                return fn(*args, **kwargs)
            args, kwargs = jax.tree.map(np.asarray, (args, kwargs))
            with np.errstate(all="ignore"):
                return jax.tree.map(on_device, numpy_version(*args, **kwargs))

        return cast(F, call)

    return decorate


def finite(eta: Array) -> Array:
    """Multipliers without those that condition."""
    return jnp.where(jnp.isinf(eta), 0, eta)


@_on_host_by(host_statistics.normalised)
def normalised(log_weights: Float[Array, "*batch paths"]) -> Float[Array, "*batch paths"]:
    """The weights that have these logarithms up to a constant, and sum to 1."""
    return jax.nn.softmax(log_weights)


@_on_host_by(host_statistics.effective_fraction)
def effective_fraction(log_weights: Float[Array, " paths"]) -> Float[Array, ""]:
    weights = jax.nn.softmax(log_weights)
    return jnp.minimum(1 / (weights.size * jnp.sum(weights**2)), 1.0)


@_on_host_by(host_statistics.mean)
def mean(values: Float[Array, "paths ..."], weights: Float[Array, " paths"]) -> Array:
    return mean_and_error(values, weights)[0]


@_on_host_by(host_statistics.mean_and_error)
def mean_and_error(values: Float[Array, "paths ..."], weights: Float[Array, " paths"]) -> tuple[Array, Array]:
    """The self-normalised mean and its standard error."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    # A scenario of no weight has no say, whatever it holds.
    values = jnp.where((weights > 0) | jnp.isfinite(values), values, values[jnp.argmax(weights)])
    # Centring first keeps the digits of a value far from zero.
    centre = jnp.sum(weights * values, axis=0)
    mean = centre + jnp.sum(weights * (values - centre), axis=0)
    return mean, jnp.sqrt(jnp.sum((weights * (values - mean)) ** 2, axis=0))


@_on_host_by(host_statistics.moments)
def moments(values: Float[Array, "paths n"], weights: Float[Array, " paths"]) -> tuple[Array, Array]:
    mean = mean_and_error(values, weights)[0]
    centred = jnp.where((weights[:, None] > 0) | jnp.isfinite(values), values - mean, 0)
    return mean, centred.T @ (weights[:, None] * centred)


def running_mass(weights: Float[Array, "paths ..."]) -> Float[Array, "paths ..."]:
    """Their cumulative sum, level where there is no weight. A parallel sum rounds each entry its own way."""
    return jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights, axis=0), 0))


@_on_host_by(host_statistics.quantile)
def quantile(values: Float[Array, "paths ..."], weights: Float[Array, " paths"], level: ArrayLike) -> Array:
    """The smallest value with at least `level` of the weight at or below it."""
    order = jnp.argsort(values, axis=0)
    ranked, mass = jnp.take_along_axis(values, order, axis=0), running_mass(weights[order])

    def one(level: Array) -> Array:
        reach = level * mass[-1] * (1 - 4 * jnp.finfo(mass.dtype).eps)
        rank = jnp.sum((mass < reach) | (mass == 0), axis=0, keepdims=True)
        return jnp.take_along_axis(ranked, rank, axis=0)[0]

    levels = jnp.asarray(level)
    return jax.vmap(one)(levels.reshape(-1)).reshape(levels.shape + values.shape[1:])


@_on_host_by(host_statistics.shortfall)
def shortfall(values: Float[Array, "paths ..."], weights: Float[Array, " paths"], level: ArrayLike) -> Array:
    """The mean of the largest 1 - `level` of the weight, in a form that is right for atoms too."""

    def one(level: Array) -> Array:
        threshold = quantile(values, weights, level)
        return threshold + mean_and_error(jnp.maximum(values - threshold, 0), weights)[0] / (1 - level)

    levels = jnp.asarray(level)
    return jax.vmap(one)(levels.reshape(-1)).reshape(levels.shape + values.shape[1:])


@_on_host_by(host_statistics.systematic_picks)
def _systematic_picks(weights: Array, offset: Array, tickets: UInt32[Array, " picks"]) -> Int[Array, " picks"]:
    mass = running_mass(weights)
    shares = (jnp.arange(tickets.size) + (1 - offset)) / tickets.size
    return jnp.searchsorted(mass, jnp.minimum(shares * mass[-1], mass[-1]))[jnp.argsort(tickets)]


@compiled
def _offset_and_tickets(key: PRNGKeyArray, size: int) -> tuple[Float[Array, ""], UInt32[Array, " size"]]:
    offset_key, order_key = jr.split(key)
    return jr.uniform(offset_key), jr.bits(for_many_draws(order_key), (size,), np.uint32)


def resampled(weights: Float[Array, " paths"], key: PRNGKeyArray, count: int) -> Int[Array, " count"]:
    """The indices that systematic resampling picks, in random order."""
    offset, tickets = _offset_and_tickets(key, padded_size(count))
    return _systematic_picks(weights, offset, leading(tickets, count))


def certified_gap(log_weights: Float[Array, " paths"]) -> tuple[Array, Array]:
    """log mean(w) - mean(log w), and its standard error. Paths of no weight add about their share instead."""
    kept = ~(log_weights == -jnp.inf)
    count = jnp.maximum(jnp.sum(kept), 1)
    relative = jnp.where(kept, jax.nn.log_softmax(log_weights) + jnp.log(count), 0)
    terms = jnp.expm1(relative) - relative
    return jnp.sum(terms) / count - jnp.log(count / kept.size), jnp.std(terms + ~kept) / kept.size**0.5
