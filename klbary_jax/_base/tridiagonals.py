"""Batches of tridiagonal systems.

cuSPARSE is called once for each system of a batch, one call after another. Systems that are laid end to end, with zeros
where they meet, are one long tridiagonal system with the same solution, and take one call.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .device_sizes import sizes

Band = Float[Array, "*batch n"]
Columns = Float[Array, "*batch n k"]


@custom_vmap
def _end_to_end(lower: Band, diagonal: Band, upper: Band, right: Columns) -> Columns:
    """The solutions, by one call. It has no derivative of its own."""
    # Zero times NaN is NaN, so a broken system would spoil its neighbours. The identity stands in for it.
    is_valid = jnp.all(jnp.isfinite(lower) & jnp.isfinite(diagonal) & jnp.isfinite(upper), axis=-1, keepdims=True)
    is_solvable = is_valid[..., None] & jnp.all(jnp.isfinite(right), axis=-2, keepdims=True)
    solved = jax.lax.linalg.tridiagonal_solve(
        jnp.where(is_valid, lower, 0).ravel(),
        jnp.where(is_valid, diagonal, 1).ravel(),
        jnp.where(is_valid, upper, 0).ravel(),
        jnp.where(is_solvable, right, 0).reshape(-1, right.shape[-1]),
    )
    return jnp.where(is_solvable, solved.reshape(right.shape), jnp.nan)


@_end_to_end.def_vmap
def _end_to_end_batched(size: int, is_batched: list[bool], *parts: Array) -> tuple[Columns, bool]:
    """The systems that `vmap` adds join the same long system."""
    whole = [
        part if batched else jnp.broadcast_to(part, (size, *part.shape))
        for part, batched in zip(parts, is_batched, strict=True)
    ]
    return _end_to_end(*whole), True


def _joined_solve(lower: Band, diagonal: Band, upper: Band, right: Columns) -> Columns:
    """`_end_to_end` with derivatives, which take further solves of the same kind."""
    cells = np.arange(diagonal.shape[-1])
    lower = jnp.where(cells == cells[0], 0, lower)
    upper = jnp.where(cells == cells[-1], 0, upper)

    def multiply(x: Columns) -> Columns:
        below = lower[..., None] * jnp.roll(x, 1, axis=-2)
        above = upper[..., None] * jnp.roll(x, -1, axis=-2)
        return below + diagonal[..., None] * x + above

    def solve(_: object, b: Columns) -> Columns:
        return _end_to_end(lower, diagonal, upper, b)

    def solve_transposed(_: object, b: Columns) -> Columns:
        return _end_to_end(jnp.roll(upper, 1, axis=-1), diagonal, jnp.roll(lower, -1, axis=-1), b)

    return jax.lax.custom_linear_solve(multiply, right, solve, solve_transposed)


def tridiagonal_solve(lower: Band, diagonal: Band, upper: Band, right: Columns) -> Columns:
    """JAX's function of this name, in the way that suits the device."""
    if sizes().joins_systems:
        return _joined_solve(lower, diagonal, upper, right)
    return jax.lax.linalg.tridiagonal_solve(lower, diagonal, upper, right)


def tridiagonal(lower: Band, diagonal: Band, upper: Band, *rights: Band) -> list[Band]:
    """Solve systems along the last axis, for each right-hand side. `lower` starts, and `upper` ends, with zeros.

    They are joined on a CPU too, where that takes one LAPACK call and not a batch.
    """
    right = jnp.stack([each.ravel() for each in rights], axis=-1)
    solved = tridiagonal_solve(lower.ravel(), diagonal.ravel(), upper.ravel(), right)
    return [solved[..., k].reshape(diagonal.shape) for k in range(len(rights))]
