"""The cumulants of a tilted sample, to float32's full accuracy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import sizes
from .newton import Cumulants

_SMALL_EIGENVALUE = 3e-3  # below it a second pass over the sample pays
_TERMS = 512  # in one running total
_NARROW, _WRITTEN_OUT = 8, 4  # columns. Each layout is several times quicker than the others at its own width


def _long_sum(terms: Array, axis: int) -> Array:
    """In two stages: one running total in float32 would drop the many small terms after a few large ones."""
    whole = terms.shape[axis] // _TERMS * _TERMS
    head, tail = jnp.split(terms, [whole], axis)
    blocks = head.reshape(*terms.shape[:axis], whole // _TERMS, _TERMS, *terms.shape[axis + 1 :])
    return jnp.sum(jax.lax.optimization_barrier(jnp.sum(blocks, axis + 1)), axis) + jnp.sum(tail, axis)


def _gram(columns: Array) -> Array:
    """columns' columns. A long sum's rounding would swamp small eigenvalues, so those are measured directly."""
    short = columns.shape[1] <= _WRITTEN_OUT and len(columns) <= sizes().table_rows
    first = _long_sum(columns.T[:, None] * columns.T, 2) if short else columns.T @ columns
    if len(first) < 2:
        return first
    scale = jax.lax.stop_gradient(jnp.sqrt(jnp.where(jnp.diag(first) > 0, jnp.diag(first), 1)))
    correlation = jax.lax.stop_gradient(first) / jnp.outer(scale, scale)

    def again() -> Array:
        vectors = jnp.linalg.eigh(correlation)[1]
        turned, back = columns @ (vectors / scale[:, None]), vectors * scale[:, None]
        return back @ (turned.T @ turned) @ back.T

    # Cholesky's method fails exactly if some eigenvalue is that small, and is far quicker than finding them.
    factor = jnp.linalg.cholesky(correlation - _SMALL_EIGENVALUE * jnp.eye(len(first)))
    return jax.lax.cond(jnp.isfinite(factor[-1, -1]), lambda: first, again)


def sample_cumulants(values: Float[Array, "scenarios beliefs"], log_prior: Array, eta: Array) -> Cumulants:
    exponent = log_prior - values @ eta
    top = jax.lax.stop_gradient(jnp.max(exponent))
    roots = jnp.exp((exponent - top) / 2)
    total = _long_sum(roots**2, 0)
    if values.shape[1] <= _NARROW:
        mean = _long_sum(values.T * roots**2, 1) / total
        scaled = (values.T - mean[:, None]) * roots
        return Cumulants(top + jnp.log(total), mean, _gram(scaled.T) / total)
    mean = _long_sum(values * roots[:, None] ** 2, 0) / total
    scaled = (values - mean) * roots[:, None]
    return Cumulants(top + jnp.log(total), mean, _gram(scaled) / total)


def _over_blocks(fn: Callable[[Array, Array], Any], values: Array, log_prior: Array) -> Any:
    """The last block is moved back to fit, and gives no weight to the rows that it then repeats."""
    device = sizes()
    most_rows = min(device.table_rows, max(device.table_floats // values[0].size, 4 * _TERMS))
    count = -(-len(values) // most_rows)
    size = _TERMS * -(-len(values) // (count * _TERMS))

    def block(first: Array) -> Any:
        start = jnp.minimum(first, len(values) - size)
        rows, own = (jax.lax.dynamic_slice_in_dim(each, start, size) for each in (values, log_prior))
        return fn(rows, jnp.where(start + jnp.arange(size) >= first, own, -jnp.inf))

    return jax.lax.map(block, jnp.arange(0, len(values), size))


def is_long(values: Array) -> bool:
    """Whether a table is taken in blocks. On an accelerator few are, since each block waits for the host."""
    return len(values) > 2 * sizes().table_rows


def by_blocks(fn: Callable[[Array, Array], Array], values: Array, log_prior: Array) -> Float[Array, " scenarios"]:
    """`fn` of a long table, which gives a number for each row."""
    found = _over_blocks(fn, values, log_prior)
    return jnp.append(found[:-1], found[-1, found.size - len(values) :])


def pooled(cumulants: Callable[[Array, Array], Cumulants], values: Array, log_prior: Array) -> Cumulants:
    """`cumulants` of a long table, from those of its blocks. It has no derivative."""

    def block(rows: Array, own: Array) -> Cumulants:
        found, empty = cumulants(rows, own), jnp.all(own == -jnp.inf)
        return Cumulants(*(jnp.where(empty, blank, part) for blank, part in zip((-jnp.inf, 0, 0), found, strict=True)))

    log_means, means, covariances = _over_blocks(block, values, log_prior)
    shares, heaviest = jax.nn.softmax(log_means), means[jnp.argmax(log_means)]
    mean = heaviest + shares @ (means - heaviest)
    between = (means - mean).T @ (shares[:, None] * (means - mean))
    return Cumulants(jax.nn.logsumexp(log_means), mean, jnp.tensordot(shares, covariances, 1) + between)
