"""The places where a function can be discontinuous or bend, read from its traced program."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .derivatives import bind_with_derivatives
from .jaxprs import STATE, TIME, bodies, dependence, inner_dependence, interpret, is_float, opened, scan_sizes, union

StateFunction = Callable[[Array, Array], Any]

_COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
_KINKS = frozenset({"max", "min", "abs", "clamp"})
_STAIRS = frozenset({"floor", "ceil", "round", "rem"})
# Operations on floats that are known to be continuous wherever they are finite. Any other is opaque.
_CONTINUOUS = frozenset(
    "add add_any sub neg mul div pow integer_pow square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic sin cos tan "
    "asin acos atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma polygamma igamma igammac zeta "
    "regularized_incomplete_beta bessel_i0e bessel_i1e dot_general conv_general_dilated reshape squeeze expand_dims "
    "broadcast_in_dim transpose slice concatenate stack unstack split pad rev tile copy copy_p convert_element_type "
    "select_n gather dynamic_slice dynamic_update_slice scatter scatter-add scatter-sub scatter-mul scatter-min "
    "scatter-max scatter_add scatter_sub scatter_mul scatter_min scatter_max reduce_sum reduce_prod reduce_max "
    "reduce_min reduce_window_sum reduce_window_max reduce_window_min cumsum cumprod cummax cummin cumlogsumexp sort "
    "cholesky lu triangular_solve tridiagonal_solve custom_linear_solve stop_gradient optimization_barrier name "
    "device_put sharding_constraint reshard is_finite complex real imag conj fft one_minus_square".split()
)


class Switch(NamedTuple):
    """One operation that chooses between smooth branches."""

    branch: Array  # which one it took
    level: Array | None  # crosses zero where it changes branch
    depends: int
    kind: str


def kind_of(equation: Any) -> str | None:
    """`edge` for a comparison, `kink`, `stair` for rounding, `choice` for other discrete results, or `opaque`."""
    name = equation.primitive.name
    if name in ("while", "pure_callback", "io_callback"):
        return "opaque"
    if name == "jit" and equation.params["name"] == "searchsorted":
        return "stair"
    if bodies(equation) or not any(map(is_float, equation.invars)):
        return None
    if name in _COMPARISONS or name in ("sign", "atan2"):
        return "edge"
    if name in _KINKS:
        return "kink"
    if name in _STAIRS or (name == "convert_element_type" and equation.outvars[0].aval.dtype.kind in "iu"):
        return "stair"
    tests_nan = name == "is_finite" or (name in ("eq", "ne") and equation.invars[0] is equation.invars[1])
    if tests_nan or name == "lu" or not equation.outvars:
        return None
    if not all(map(is_float, equation.outvars)):
        return None if name in _CONTINUOUS and equation.outvars[0].aval.dtype.kind == "c" else "choice"
    return None if name in _CONTINUOUS else "opaque"


def kinds(fn: StateFunction, t: Array, x: Array) -> set[tuple[str, int]]:
    """The kinds of switch in `fn`, each with what it depends on."""
    found = set()
    dependence(jax.make_jaxpr(fn)(t, x), [TIME, STATE], lambda step, on: found.add((kind_of(step), union(on))))
    return {(kind, on) for kind, on in found if kind is not None}


def _reading(name: str, operands: list[Any], outputs: list[Any]) -> tuple[Any, Any]:
    """A switch's branch and level."""
    first, result = jnp.asarray(operands[0]), outputs[0]
    if name in _COMPARISONS:
        return result, first - operands[1]
    if name in ("max", "min"):
        return first > operands[1], first - operands[1]
    if name in ("abs", "sign", "atan2"):
        return first > 0, first
    if name == "clamp":
        level = jnp.stack([operands[1] - first, operands[2] - operands[1]])
        return level > 0, level
    if name == "rem":
        return jnp.round((first - result) / operands[1]), first - operands[1] * jnp.round(first / operands[1])
    if name == "round":
        return result, first - jnp.floor(first) - 0.5
    if name in ("floor", "ceil") or (name == "convert_element_type" and result.dtype != bool):
        return result, first - jnp.round(first)
    if name in ("argmax", "argmin") and result.shape == first.shape[:-1] and first.shape[-1] > 1:
        return result, jnp.diff(jnp.sort(first))[..., -1 if name == "argmax" else 0]
    if name == "jit" and len(operands) == 2 and first.size and jnp.issubdtype(jnp.result_type(*operands), jnp.floating):
        # Experts that run as one bring a table each.
        take = functools.partial(jnp.take, mode="clip")
        take = take if first.ndim == 1 else jax.vmap(take)
        below, above = (operands[1] - take(first, jnp.maximum(result + side, 0)) for side in (-1, 0))
        return result, jnp.where(jnp.abs(below) < jnp.abs(above), below, above)
    return next((output for output in outputs if output.dtype.kind in "biu"), jnp.zeros(0, int)), None


def _read_scan(equation: Any, operands: list[Any], depends: list[int]) -> list[Switch]:
    params, labels = equation.params, []
    first, last = itertools.accumulate(scan_sizes(equation))

    def step(carry: list[Any], entry: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs, found = _read(params["jaxpr"], [*operands[:first], *carry, *entry], depends)
        labels[:] = [switch[2:] for switch in found]
        return outputs[: last - first], [switch[:2] for switch in found]

    readings = jax.lax.scan(step, operands[first:last], operands[last:], params["length"], params["reverse"])[1]
    return [Switch(*reading, *label) for reading, label in zip(readings, labels, strict=True)]


def _read(program: Any, inputs: list[Any], depends: list[int]) -> tuple[list[Any], list[Switch]]:
    found: list[Switch] = []
    varying: dict[Any, list[int]] = {}
    dependence(program, depends, lambda equation, on: varying.update({id(equation): on}))

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        outputs, on, name = (
            bind_with_derivatives(equation, operands),
            varying.get(id(equation)),
            equation.primitive.name,
        )
        if on is None:
            return outputs
        if (kind := kind_of(equation)) is not None:
            found.append(Switch(*_reading(name, operands, outputs), union(on), kind))
        elif name == "scan":
            found.extend(_read_scan(equation, operands, inner_dependence(equation, on)))
        else:
            for body, taken in bodies(equation):
                found.extend(_read(body, operands[taken], on[taken])[1] if _may_switch(body) else [])
        return outputs

    return interpret(program, inputs, apply), found


def _may_switch(program: Any) -> bool:
    return any(kind_of(step) or any(_may_switch(body) for body, _ in bodies(step)) for step in opened(program)[0].eqns)


def read_switches(fn: StateFunction, t: Array, x: Array) -> list[Switch]:
    """Every switch in `fn` at one point, in the program's order."""
    return _read(jax.make_jaxpr(fn)(t, x), [t, x], [TIME, STATE])[1]


def levels(switches: list[Switch]) -> Float[Array, " levels"]:
    """Functions that vanish where the switches flip, so that solvers find an edge without smoothing it."""
    parts = [jnp.ravel(switch.level).astype(float) for switch in switches if switch.level is not None]
    return jnp.concatenate([jnp.zeros(0), *parts])


def signature(branches: list[Array]) -> UInt32[Array, ""]:
    """One number that changes whenever any of the branches does."""
    total = jnp.zeros((), jnp.uint32)
    for index, branch in enumerate(branches):
        factors = np.random.default_rng(index).integers(2**32, size=branch.size, dtype=np.uint32)
        total += jnp.sum(jnp.ravel(branch).astype(jnp.int32).astype(jnp.uint32) * (factors | 1), dtype=jnp.uint32)
    return total
