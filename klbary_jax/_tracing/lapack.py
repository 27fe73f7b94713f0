"""Replacing LAPACK's Cholesky factor inside a user's function, since on a CPU calls for each path can hang."""

from typing import Any

import jax
from jaxtyping import Array

from .._base import cholesky, on_cpu
from .jaxprs import STATE, TIME, bind, dependence, interpret
from .switches import StateFunction


def _with_own_cholesky(equation: Any, operands: list[Any]) -> list[Any]:
    if equation.primitive.name in ("jit", "pjit"):
        return interpret(equation.params["jaxpr"], operands, _with_own_cholesky)
    if equation.primitive.name == "cholesky" and operands[0].ndim == 2:
        return [cholesky(*operands)]
    return bind(equation, operands)


def without_lapack(fn: StateFunction, t: Array, x: Array) -> Any:
    """fn(t, x), with our own `cholesky` in place of JAX's, which is the usual way to write a full volatility."""
    if x.size == 1 or not on_cpu():
        return fn(t, x)
    (program, shapes), names = jax.make_jaxpr(fn, return_shape=True)(t, x), set()
    dependence(program, [TIME, STATE], lambda equation, _: names.add(equation.primitive.name))
    if "cholesky" not in names:
        return fn(t, x)
    return jax.tree.unflatten(jax.tree.structure(shapes), interpret(program, [t, x], _with_own_cholesky))
