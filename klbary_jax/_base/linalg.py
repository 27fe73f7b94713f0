"""Algebra on small matrices, one for each path.

These avoid LAPACK: in jaxlib 0.10 a batched call blocks a thread of XLA's pool while it waits for others, so on a
machine with few cores two calls at once deadlock.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .compiling import settings


def at_least(value: Array, floor: Array | float) -> Array:
    """`jnp.maximum`, with a derivative that takes a fifth of the operations: it does not split a tie."""
    return jnp.where(value < floor, floor, value)


def product(a: Array, b: Array) -> Array:
    """a @ b. A short sum is written out, since it then fuses across paths rather than looping over them."""
    if not 0 < len(b) <= 6:
        # With the vector first, `vmap` leaves the paths on the first axis, and XLA need not transpose the result.
        return b @ a.T if (a.ndim, b.ndim) == (2, 1) else a @ b
    terms = [a[..., i, None] * b[i] if b.ndim == 2 else a[..., i] * b[i] for i in range(len(b))]
    return sum(terms[1:], terms[0])


def picked(a: Array, indices: Sequence[int] | np.ndarray) -> Array:
    """a[indices] for fixed indices, without a gather if they are a run."""
    wanted = np.asarray(indices, int)
    is_run = wanted.size and np.array_equal(wanted, wanted[0] + np.arange(wanted.size))
    return a[wanted[0] : wanted[-1] + 1] if is_run else a[wanted]


def folded(combine: Any, a: Array) -> Array:
    """A ufunc's reduction over the last axis, written out for the same reason if that is short."""
    if a.shape[-1] > 6:
        return combine.reduce(a, axis=-1)
    return functools.reduce(combine, [a[..., i] for i in range(a.shape[-1])])


def _eliminate(matrix: Array, v: Array) -> Array:
    """Gauss-Jordan with partial pivoting. Rows stay in place, so the matrix ends as a permutation."""
    sizes, rows = jnp.max(jnp.abs(matrix), axis=1), jnp.arange(len(matrix))

    def clear(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, v, used = carry
        column = matrix[:, j]
        pivot = jnp.argmax(jnp.where(used, -1, jnp.abs(column)))
        here, row, entry = rows == pivot, matrix[pivot] / column[pivot], v[..., pivot, None] / column[pivot]
        matrix = jnp.where(here[:, None], row, matrix - column[:, None] * row)
        return matrix, jnp.where(here, entry, v - column * entry), used | here

    permutation, v, _ = jax.lax.fori_loop(0, rows.size, clear, (matrix / sizes[:, None], v / sizes, rows < 0))
    return product(permutation.T, v.T).T


def solve(matrix: Float[Array, "d d"], v: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
    """The x with matrix @ x = v, for each row of v."""
    fixed = jax.lax.stop_gradient(matrix)
    forward, backward = lambda _, v: _eliminate(fixed, v), lambda _, v: _eliminate(fixed.T, v)
    return jax.lax.custom_linear_solve(lambda x: product(matrix, x.T).T, v, forward, backward)


class PseudoInverse(NamedTuple):
    matrix: Float[Array, "m d"]  # gives the shortest x with a @ x = v, for v in a's range
    null: Float[Array, "d d"]  # sends that range to zero. Row i is zero unless a's row i depends on others


_DEPENDENT = 4  # a row's remainder, in units of eps and of the root of the size, that is only rounding
_UNROLLED = 4
_SURELY_NEGATIVE = 0.1  # of a variance: what is left of it after conditioning, beyond anything that rounding gives


@jax.custom_jvp
def pseudo_inverse(a: Float[Array, "d m"]) -> PseudoInverse:
    """By Gram-Schmidt with pivoting. Rows are scaled first, since they may come in very different units."""
    sizes, rows = folded(jnp.maximum, jnp.abs(a))[:, None], jnp.arange(len(a))
    sizes, least = jnp.where(sizes == 0, 1, sizes), max(a.shape) * (_DEPENDENT * jnp.finfo(a.dtype).eps) ** 2

    def peel(_: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, mixing, inverse = carry  # rest = mixing @ a
        squares = folded(jnp.add, rest**2)
        # Not a comparison with their maximum: XLA may compute them twice, and round them differently.
        pivot = (rows == jnp.argmax(squares)) & ~(squares <= least)
        pick = pivot * jax.lax.rsqrt(jnp.maximum(squares, least))
        unit, source = product(pick, rest), product(pick, mixing)
        shares, kept = product(rest, unit)[:, None], ~pivot[:, None]
        return kept * (rest - shares * unit), kept * (mixing - shares * source), inverse + unit[:, None] * source

    first, rank = (a / sizes, jnp.eye(len(a), dtype=a.dtype) / sizes, jnp.zeros_like(a.T)), min(a.shape)
    _, null, inverse = jax.lax.fori_loop(0, rank, peel, first, unroll=rank <= _UNROLLED)
    return PseudoInverse(inverse, null)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[PseudoInverse, PseudoInverse]:
    (a,), (change,) = primals, tangents
    # JAX traces a rule only when it differentiates, which may be after the caller's settings have ended.
    with settings():
        inverse, null = found = pseudo_inverse(a)
        turn = product(product(inverse, change).T, inverse)
        moved = turn - product(inverse, product(a, turn) + product(change, inverse))
    return found, PseudoInverse(moved, jnp.zeros_like(null))


def cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower factor, from the lower triangle."""
    rows = jnp.arange(len(matrix))

    def peel(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(rows >= j, rest[:, j], 0) * jax.lax.rsqrt(rest[j, j])
        return rest - column[:, None] * column, column

    return jax.lax.scan(peel, matrix, rows)[1].T


def semidefinite_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A covariance's lower Cholesky factor, with a column of zeros for each coordinate that those before it fix.

    A matrix that is plainly no covariance gives NaN.
    """
    rows = np.arange(len(matrix), dtype=np.int32)
    variances = jax.lax.stop_gradient(jnp.diag(matrix))
    rounding = 4 * _DEPENDENT * jnp.finfo(matrix.dtype).eps * variances

    def peel(rest: Array, j: Array) -> tuple[Array, Array]:
        pivot = rest[j, j]
        is_spent = (pivot <= rounding[j]) & (pivot >= -_SURELY_NEGATIVE * jnp.abs(variances[j]))
        column = jnp.where((rows >= j) & ~is_spent, rest[:, j], 0) * jax.lax.rsqrt(jnp.where(is_spent, 1, pivot))
        return rest - column[:, None] * column, column

    return jax.lax.scan(peel, matrix, jnp.asarray(rows), unroll=len(matrix) == 1)[1].T


def inverse_of_root(root: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The matrix that turns a draw of `root @ noise` back into that noise, with zeros where the root has no column."""
    has_column = jnp.diag(root) != 0
    reciprocals = jnp.where(has_column, 1 / jnp.where(has_column, jnp.diag(root), 1), 0)

    def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
        row = rest[j] * reciprocals[j]
        return rest - root[:, j, None] * row, row

    identity = jnp.asarray(np.eye(len(root), dtype=root.dtype))
    return jax.lax.scan(substitute, identity, jnp.arange(len(root)), unroll=len(root) == 1)[1]


@jax.custom_jvp
def inverse_and_log_determinant(change: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """The inverse of I + change, and the log of its determinant's size, which keeps its digits for a small change."""
    if len(change) == 1:
        return 1 / (1 + change), jnp.log1p(jnp.where(change > -1, change, -2 - change))[0, 0]
    rows = np.arange(len(change), dtype=np.int32)
    identity = np.eye(len(change), dtype=change.dtype)

    def clear(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """One step of Gauss-Jordan elimination. Rows stay in place, and each notes the column that it cleared.

        The left half does not end as an exact permutation: rounding leaves a share of eps of a large column.
        """
        table, cleared, log_determinant = carry
        column = table[:, j]
        pivot = jnp.argmax(jnp.where(cleared >= 0, -1, jnp.abs(column)))
        row = table[pivot] / column[pivot]
        table = jnp.where((rows == pivot)[:, None], row, table - column[:, None] * row)
        cleared = jnp.where(rows == pivot, j.astype(np.int32), cleared)
        return table, cleared, log_determinant + jnp.log(jnp.abs(column[pivot]))

    first = jnp.hstack([identity + change, identity]), jnp.full(rows.size, -1, np.int32), jnp.zeros((), change.dtype)
    table, cleared, log_determinant = jax.lax.fori_loop(0, rows.size, clear, first)
    permutation = (cleared[:, None] == rows).astype(change.dtype)
    inverse = table[:, rows.size :]
    series = jnp.trace(change) - jnp.sum(change * change.T) / 2 + jnp.sum(product(change, change) * change.T) / 3
    is_small = jnp.sum(jnp.abs(change * change.T)) < jnp.finfo(change.dtype).eps ** 0.5
    return product(permutation.T, inverse), jnp.where(is_small, series, log_determinant)


@inverse_and_log_determinant.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    with settings():
        inverse, log_determinant = inverse_and_log_determinant(*primals)
        relative = product(inverse, tangents[0])
        return (inverse, log_determinant), (-product(relative, inverse), jnp.trace(relative))
