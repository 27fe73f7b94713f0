"""Derivatives for operations that JAX differentiates in one mode only, or in none.

The package's checks take slopes of users' functions in both modes. A `while_loop` has only the forward mode, and a
`custom_vjp` only the reverse, so each is given the other through its Jacobian. A callback has neither.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .jaxprs import CALLS, bind, bodies, interpret, is_float, opened, scan_sizes

CALLBACKS = frozenset({"pure_callback", "io_callback"})
_ONE_MODE = {"while": jax.jacfwd, "custom_vjp_call": jax.jacrev}
_OPTIONAL = contextvars.ContextVar("slopes_optional", default=False)


@contextlib.contextmanager
def slopes_optional() -> Iterator[None]:
    """Within this, a callback counts as flat. It is for searches and checks that a slope only helps."""
    token = _OPTIONAL.set(True)
    try:
        yield
    finally:
        _OPTIONAL.reset(token)


def holds(equation: Any, names: Any) -> bool:
    """Whether it is one of these operations, or runs one. A `custom_jvp` answers for all that lies within it."""
    name = equation.primitive.name
    if name in names or name == "custom_jvp_call":
        return name in names
    inner = [equation.params["body_jaxpr"]] if name == "while" else [body for body, _ in bodies(equation)]
    return any(holds(step, names) for body in inner for step in opened(body)[0].eqns)


def _no_tangent(output: Any) -> Any:
    floating = jnp.issubdtype(output.dtype, jnp.floating)
    return jnp.zeros_like(output) if floating else np.zeros(output.shape, jax.dtypes.float0)


def _with_rule(equation: Any, operands: Sequence[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "pure_callback" and equation.params.get("vmap_method") is None:
        equation = equation.replace(params={**equation.params, "vmap_method": "sequential"})
    run = jax.custom_jvp(lambda *operands: list(bind(equation, operands)))
    floats = [i for i, variable in enumerate(equation.outvars) if is_float(variable)]

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(*primals)
        changes = list(map(_no_tangent, outputs))
        moved = [
            i for i, each in enumerate(tangents) if is_float(equation.invars[i]) and type(each) is not SymbolicZero
        ]
        if not (moved and floats) or (name in CALLBACKS and _OPTIONAL.get()):
            return outputs, changes
        if name in CALLBACKS:
            raise ValueError(
                "This needs the derivative of a function that holds a callback, and that has none. Give the callback "
                "one with jax.custom_jvp, or write the function with jax.numpy."
            )

        def values(*given: Any) -> list[Any]:
            found = bind(equation, [given[moved.index(i)] if i in moved else old for i, old in enumerate(primals)])
            return [found[i] for i in floats]

        jacobians = _ONE_MODE[name](values, tuple(range(len(moved))))(*(primals[i] for i in moved))
        for i, row in zip(floats, jacobians, strict=True):
            parts = (
                jnp.tensordot(part, tangents[j], jnp.ndim(tangents[j])) for part, j in zip(row, moved, strict=True)
            )
            changes[i] = sum(parts, changes[i]).astype(outputs[i].dtype)
        return outputs, changes

    run.defjvp(rule, symbolic_zeros=True)
    return run(*(jnp.asarray(each, atom.aval.dtype) for each, atom in zip(operands, equation.invars, strict=True)))


def bind_with_derivatives(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """`bind`, such that the result can be differentiated in either mode."""
    name, params = equation.primitive.name, equation.params
    if not holds(equation, {*CALLBACKS, *_ONE_MODE}):
        return bind(equation, operands)
    run = lambda body, inputs: interpret(body, inputs, bind_with_derivatives)
    if name in CALLS:
        return run(bodies(equation)[0][0], operands)
    if name == "cond":
        branches = [lambda *inputs, body=body: run(body, inputs) for body in params["branches"]]
        return jax.lax.switch(operands[0], branches, *operands[1:])
    if name != "scan":
        return _with_rule(equation, operands)
    first, count = scan_sizes(equation)

    def step(carry: list[Any], entry: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(params["jaxpr"], [*operands[:first], *carry, *entry])
        return outputs[:count], outputs[count:]

    carry, entries = list(operands[first : first + count]), list(operands[first + count :])
    return sum(jax.lax.scan(step, carry, entries, params["length"], params["reverse"]), [])
