"""Derivatives for operations that JAX differentiates in one mode only, or in none.

The package's checks take slopes of users' functions in both modes. A `while_loop` has only the forward mode, and a
`custom_vjp` only the reverse, so each is given the other through its Jacobian. A callback has neither.
"""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .jaxprs import CALLS, bind, bodies, interpret, opened, scan_sizes

_CALLBACKS = frozenset({"pure_callback", "io_callback"})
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


def _holds(equation: Any, names: Any) -> bool:
    """Whether it is one of these operations, or runs one. A `custom_jvp` answers for all that lies within it."""
    name = equation.primitive.name
    if name in names or name == "custom_jvp_call":
        return name in names
    inner = [equation.params["body_jaxpr"]] if name == "while" else [body for body, _ in bodies(equation)]
    return any(_holds(step, names) for body in inner for step in opened(body)[0].eqns)


def _floats(values: Sequence[Any]) -> list[int]:
    return [i for i, value in enumerate(values) if jnp.issubdtype(value.dtype, jnp.floating)]


def _with_rule(fn: Callable[..., list[Any]], name: str) -> Callable[..., list[Any]]:
    """`fn` with a derivative that is linear in the tangent, and so has both modes. So have its Jacobians."""
    run = jax.custom_jvp(fn)

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(*primals)
        floats, moved = _floats(outputs), [i for i in _floats(primals) if type(tangents[i]) is not SymbolicZero]
        changes = [
            jnp.zeros_like(each) if i in floats else np.zeros(each.shape, jax.dtypes.float0)
            for i, each in enumerate(outputs)
        ]
        if not (moved and floats) or (name in _CALLBACKS and _OPTIONAL.get()):
            return outputs, changes
        if name in _CALLBACKS:
            raise ValueError(
                "This needs the derivative of a function that holds a callback, and that has none. Give the callback "
                "one with jax.custom_jvp, or write the function with jax.numpy."
            )
        values = lambda *given: [each for i, each in enumerate(fn(*given)) if i in floats]
        jacobians = _with_rule(lambda *given: jax.tree.leaves(_ONE_MODE[name](values, tuple(moved))(*given)), name)
        for (i, j), block in zip(itertools.product(floats, moved), jacobians(*primals), strict=True):
            changes[i] += jnp.tensordot(block, tangents[j], jnp.ndim(tangents[j])).astype(outputs[i].dtype)
        return outputs, changes

    run.defjvp(rule, symbolic_zeros=True)
    return run


def bind_with_derivatives(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """`bind`, such that the result can be differentiated in either mode."""
    name, params = equation.primitive.name, equation.params
    if not _holds(equation, {*_CALLBACKS, *_ONE_MODE}):
        return bind(equation, operands)
    run = lambda body, inputs: interpret(body, inputs, bind_with_derivatives)
    if name in CALLS:
        return run(bodies(equation)[0][0], operands)
    if name == "cond":
        branches = [lambda *inputs, body=body: run(body, inputs) for body in params["branches"]]
        return jax.lax.switch(operands[0], branches, *operands[1:])
    if name == "pure_callback" and params.get("vmap_method") is None:
        equation = equation.replace(params={**params, "vmap_method": "sequential"})
    if name != "scan":
        arrays = (jnp.asarray(each, atom.aval.dtype) for each, atom in zip(operands, equation.invars, strict=True))
        return _with_rule(lambda *given: list(bind(equation, given)), name)(*arrays)
    first, count = scan_sizes(equation)

    def step(carry: list[Any], entry: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(params["jaxpr"], [*operands[:first], *carry, *entry])
        return outputs[:count], outputs[count:]

    carry, entries = list(operands[first : first + count]), list(operands[first + count :])
    return sum(jax.lax.scan(step, carry, entries, params["length"], params["reverse"]), [])
