"""What a function's traced program shows: its degree in the state, and where it jumps or bends."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Float

from ._linalg import cholesky

StateFunction = Callable[[Array, Array], Any]

_LINEAR = frozenset(
    "add add_any sub neg reshape squeeze expand_dims broadcast_in_dim transpose slice concatenate stack "
    "unstack split pad rev reduce_sum cumsum copy copy_p tile".split()
)
_INDEXED = frozenset({"gather", "dynamic_slice"})
_COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
_JUMPS = frozenset({"sign", "floor", "ceil", "round", "rem", "stop_gradient", "while", "scan", "cond"})
_CALLS = frozenset({"jit", "pjit", "closed_call"})


class Shape(NamedTuple):
    degree: float  # infinite unless the program proves a polynomial
    continuous: bool


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _degree(equation: Any, degrees: list[float]) -> float:
    name = equation.primitive.name
    if name in _LINEAR or (name == "convert_element_type" and _is_float(equation.outvars[0])):
        return max(degrees)
    if name in ("mul", "dot_general"):
        return sum(degrees)
    if (name == "div" or name in _INDEXED) and not any(degrees[1:]):
        return degrees[0]
    if name == "select_n" and not degrees[0]:
        return max(degrees)
    if name in ("scatter", "scatter-add") and not degrees[1]:
        return max(degrees)
    if name == "square":
        return 2 * degrees[0]
    if name == "integer_pow" and equation.params["y"] > 0:
        return equation.params["y"] * degrees[0]
    return math.inf


def _walk(jaxpr: Any, inputs: list[float], visit: Callable[[Any], None]) -> list[float]:
    """The degree of each output, calling `visit` on every equation that depends on the state."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    read = lambda variable: 0 if isinstance(variable, Literal) else known.get(variable, 0)
    for equation in jaxpr.eqns:
        degrees = [read(variable) for variable in equation.invars]
        if not any(degrees):
            continue
        if equation.primitive.name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            outputs = _walk(getattr(inner, "jaxpr", inner), degrees, visit)
        else:
            visit(equation)
            outputs = [_degree(equation, degrees)] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def shape_of(fn: StateFunction, t: Array, x: Array) -> Shape:
    """Proved, not sampled: an operation that is not known to keep a polynomial gives infinite degree."""
    jumps = []

    def visit(equation: Any) -> None:
        name = equation.primitive.name
        discrete = name != "lu" and not all(map(_is_float, equation.outvars))
        jumps.append(name in _JUMPS or discrete)

    degrees = _walk(jax.make_jaxpr(fn)(t, x).jaxpr, [0, 1], visit)
    return Shape(max(degrees, default=0), not any(jumps))


def _replay(closed: Any, inputs: list[Any], varying: list[bool], visit: Callable[[str, list[Any]], Any]) -> list[Any]:
    """Run a program. `visit` sees each operation on floats that vary, and may give its result instead."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    moving = {variable for variable, varies in zip(jaxpr.invars, varying, strict=True) if varies}
    read = lambda variable: variable.val if isinstance(variable, Literal) else values[variable]
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [read(variable) for variable in equation.invars]
        varies = [not isinstance(variable, Literal) and variable in moving for variable in equation.invars]
        if any(varies):
            moving.update(equation.outvars)
        if name in ("jit", "pjit"):
            outputs = _replay(equation.params["jaxpr"], operands, varies, visit)
        elif any(varies) and _is_float(equation.invars[0]) and (given := visit(name, operands)) is not None:
            outputs = [given]
        else:
            outputs = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def without_lapack(fn: StateFunction, t: Array, x: Array) -> Any:
    """fn(t, x), with `_linalg.cholesky` in place of JAX's, which is the usual way to write a full volatility."""
    if x.size == 1:
        return fn(t, x)
    (closed, shapes), names = jax.make_jaxpr(fn, return_shape=True)(t, x), set()
    _walk(closed.jaxpr, [1, 1], lambda equation: names.add(equation.primitive.name))
    if "cholesky" not in names:
        return fn(t, x)
    swap = lambda name, operands: cholesky(*operands) if name == "cholesky" and operands[0].ndim == 2 else None
    return jax.tree.unflatten(jax.tree.structure(shapes), _replay(closed, [t, x], [True, True], swap))


def switches(fn: StateFunction, t: Array, x: Array, *, kinks: bool = False) -> Float[Array, " switches"]:
    """The value of a - b for every comparison of a with b in `fn` that depends on the state.

    `fn` can jump only where one of these is zero, so solvers use them to find an indicator's edge
    without smoothing it.
    """
    found: list[Array] = []

    def visit(name: str, operands: list[Any]) -> None:
        if name in _COMPARISONS or (kinks and name in ("max", "min")):
            found.append(jnp.ravel(operands[0] - operands[1]))
        elif name == "sign" or (kinks and name == "abs"):
            found.append(jnp.ravel(operands[0]))

    _replay(jax.make_jaxpr(fn)(t, x), [t, x], [False, True], visit)
    return jnp.concatenate([jnp.zeros(0, x.dtype), *found]).astype(x.dtype)
