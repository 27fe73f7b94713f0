"""Affine drifts and quadratic beliefs, with their coefficients held as arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._base import as_floats, as_function, places_of, replace, split_labels

Coefficient = Array | Callable[[Array], ArrayLike]


class _Labelled(NamedTuple):
    """One axis of a coefficient that came with labels for the coordinates."""

    field: str
    axis: int
    labels: tuple[Any, ...]


def _coefficient(value: Any, name: str) -> Coefficient:
    return as_function(value, name) if callable(value) else as_floats(split_labels(value)[0], name)


def _labelled_axes(field: str, value: Any, count: int) -> tuple[_Labelled, ...]:
    """Those of a coefficient's last `count` axes that have labels."""
    axes = split_labels(value)[1][::-1][:count]
    return tuple(_Labelled(field, -1 - k, tuple(labels)) for k, labels in enumerate(axes) if labels is not None)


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
    _labelled: tuple[_Labelled, ...] = eqx.field(static=True, repr=False)

    def __init__(self, matrix: Any, offset: Any = 0.0) -> None:
        self.matrix = _coefficient(matrix, "matrix")
        self.offset = _coefficient(offset, "offset")
        self._labelled = _labelled_axes("matrix", matrix, 2) + _labelled_axes("offset", offset, 1)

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
    _labelled: tuple[_Labelled, ...] = eqx.field(static=True, repr=False)

    def __init__(self, *, linear: Any = None, quadratic: Any = None, constant: Any = 0.0, centre: Any = 0.0) -> None:
        self.linear = None if linear is None else _coefficient(linear, "linear")
        self.quadratic = None if quadratic is None else _coefficient(quadratic, "quadratic")
        self.constant = _coefficient(constant, "constant")
        self.centre = _coefficient(centre, "centre")
        self._labelled = (
            *_labelled_axes("linear", linear, 1),
            *_labelled_axes("quadratic", quadratic, 2),
            *_labelled_axes("centre", centre, 1),
        )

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


Polynomial = TypeVar("Polynomial", Affine, Quadratic)


def by_names(polynomial: Polynomial, names: Sequence[str] | None) -> Polynomial:
    """The polynomial with its labelled coefficients in the order of a problem's `names`, if that has any."""
    for field, axis, labels in polynomial._labelled if names else ():
        places = places_of(labels, names or (), field, "the problem's coordinates")
        with jax.ensure_compile_time_eval():
            polynomial = replace(polynomial, **{field: jnp.take(getattr(polynomial, field), places, axis)})
    return replace(polynomial, _labelled=())
