"""Affine drifts and quadratic beliefs, with their coefficients held as arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._base import as_floats, as_function

Coefficient = Array | Callable[[Array], ArrayLike]


def _coefficient(value: Any, name: str) -> Coefficient:
    return as_function(value, name) if callable(value) else as_floats(value, name)


def _at(coefficient: Coefficient, t: Any) -> Array:
    if not callable(coefficient):
        return coefficient
    if t is None:
        raise ValueError("A Quadratic with coefficients that depend on time belongs in a Running belief.")
    return jnp.asarray(coefficient(t))


class Affine(eqx.Module):
    """The drift `offset + matrix @ x`: an Ornstein-Uhlenbeck expert, with a = offset and b = -matrix.

    Args:
        matrix: A scalar, a diagonal `(d,)` or a `(d, d)` matrix, or a function of t that returns one.
        offset: A scalar or `(d,)`, or a function of t that returns one.
    """

    matrix: Coefficient
    offset: Coefficient

    def __init__(self, matrix: Any, offset: Any = 0.0) -> None:
        self.matrix = _coefficient(matrix, "matrix")
        self.offset = _coefficient(offset, "offset")

    def __call__(self, t: ArrayLike, x: ArrayLike) -> Float[Array, "*state"]:
        matrix, x = _at(self.matrix, t), jnp.asarray(x)
        pull = (matrix @ x.reshape(-1)).reshape(x.shape) if matrix.ndim == 2 else matrix * x
        return _at(self.offset, t) + pull


class Quadratic(eqx.Module):
    """The function `constant + linear . y + y' quadratic y` of `y = x - centre`, for a belief.

    A leading axis on the coefficients makes a vector of beliefs. In a `Running` belief each may be a
    function of t.

    Args:
        linear: Shaped like x.
        quadratic: A scalar, a diagonal `(d,)` or a `(d, d)` matrix.
        constant: A scalar.
        centre: Shaped like x. Setting it near the paths saves precision far from the origin.
    """

    linear: Coefficient | None
    quadratic: Coefficient | None
    constant: Coefficient
    centre: Coefficient

    def __init__(self, *, linear: Any = None, quadratic: Any = None, constant: Any = 0.0, centre: Any = 0.0) -> None:
        self.linear = None if linear is None else _coefficient(linear, "linear")
        self.quadratic = None if quadratic is None else _coefficient(quadratic, "quadratic")
        self.constant = _coefficient(constant, "constant")
        self.centre = _coefficient(centre, "centre")

    def __call__(self, *time_and_state: ArrayLike) -> Array:
        t = time_and_state[0] if len(time_and_state) == 2 else None
        y = jnp.asarray(time_and_state[-1]) - _at(self.centre, t)
        total = _at(self.constant, t)
        if self.linear is not None:
            total = total + jnp.dot(_at(self.linear, t), y)
        if self.quadratic is not None:
            square = _at(self.quadratic, t)
            total = total + jnp.dot(square * y if square.ndim == y.ndim == 1 else jnp.dot(square, y), y)
        return total
