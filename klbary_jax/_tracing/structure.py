"""What a function's traced program proves: its degree in the state, and whether it is continuous in it."""

import math
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from .jaxprs import CALLS, STATE, TIME, bodies, dependence, is_float, propagate
from .switches import StateFunction, kind_of

_LINEAR = frozenset(
    "add add_any sub neg reshape squeeze expand_dims broadcast_in_dim transpose slice concatenate stack "
    "unstack split pad rev reduce_sum cumsum copy copy_p tile".split()
)
_INDEXED = frozenset({"gather", "dynamic_slice"})
_PLAIN, _KINKED, _POLE = 1, 2, 3  # a function of the state; one that may vanish at a kink; and the inverse of that


class Structure(NamedTuple):
    degree: float  # infinite unless the program proves a polynomial
    continuous: bool
    timed: bool  # whether it depends on time


def _degree(equation: Any, degrees: list[float]) -> float:
    name = equation.primitive.name
    if name in _LINEAR or (name == "convert_element_type" and is_float(equation.outvars[0])):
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


def degrees_after(equation: Any, degrees: list[float]) -> list[float]:
    name = equation.primitive.name
    if name in CALLS or (name == "cond" and not degrees[0]):
        outputs = [propagate(body, degrees[taken], degrees_after) for body, taken in bodies(equation)]
        return [max(each) for each in zip(*outputs, strict=True)]
    return [_degree(equation, degrees)] * len(equation.outvars)


def _degrees_with_logs(equation: Any, degrees: list[float]) -> list[float]:
    """As `degrees_after`, with the logarithm of a polynomial as one more variable."""
    name = equation.primitive.name
    if name == "log" and degrees[0] < math.inf:
        return [1.0]
    if name in CALLS:
        body, taken = bodies(equation)[0]
        return propagate(body, degrees[taken], _degrees_with_logs)
    return degrees_after(equation, degrees)


def is_polynomial_in_logs(fn: StateFunction, t: Array, x: Array) -> bool:
    """Whether its program proves it a polynomial in the state and in logarithms of such polynomials."""
    return max(propagate(jax.make_jaxpr(fn)(t, x), [0, 1], _degrees_with_logs), default=0) < math.inf


def _smooth_paths(equation: Any, labels: list[int]) -> list[int]:
    if (nested := bodies(equation)) and equation.primitive.name != "scan":
        outputs = [propagate(body, labels[taken], _smooth_paths) for body, taken in nested]
        return [max(each) for each in zip(*outputs, strict=True)]
    return [int(is_float(variable)) for variable in equation.outvars]


def varies_smoothly(fn: StateFunction, t: Array, x: Array) -> bool:
    """Whether the first argument may reach a result in some way other than through a comparison."""
    return any(propagate(jax.make_jaxpr(fn)(t, x), [1, 0], _smooth_paths))


def _divides_at_kink(program: Any) -> bool:
    """Whether one function of the state is divided by another that may vanish at a kink, as in x / abs(x)."""
    found = []

    def rule(equation: Any, labels: list[int]) -> list[int]:
        name = equation.primitive.name
        if nested := bodies(equation):
            return [max(each) for each in zip(*(propagate(body, labels[on], rule) for body, on in nested), strict=True)]
        inverts = name == "rsqrt" or (name == "integer_pow" and equation.params["y"] < 0 and labels[0] == _KINKED)
        if name in ("div", "mul") and all(labels):
            found.append(_KINKED in labels if name == "div" else _POLE in labels)
        if inverts or (name == "div" and labels[1] == _KINKED):
            return [_POLE]
        if name in ("abs", "sqrt"):
            return [_KINKED]
        # Adding a constant moves the zero away from the kink, as in x / (1 + abs(x)).
        kept = name in ("mul", "div", "neg", "reduce_sum", "reduce_max") or (name in _LINEAR and all(labels))
        return [max(labels) if kept else _PLAIN] * len(equation.outvars)

    propagate(program, [0, _PLAIN], rule)
    return any(found)


def structure_of(fn: StateFunction, t: Array, x: Array) -> Structure:
    """Proved, not sampled: an operation that is not known to keep a polynomial gives infinite degree."""
    program, hidden = jax.make_jaxpr(fn)(t, x), []

    def visit(equation: Any, depends: list[int]) -> None:
        # A stopped gradient hides a slope, just as a discontinuity does.
        hides = kind_of(equation) not in (None, "kink") or equation.primitive.name == "stop_gradient"
        hidden.append(hides and any(on & STATE for on in depends))

    timed = any(on & TIME for on in dependence(program, [TIME, STATE], visit))
    continuous = not (any(hidden) or _divides_at_kink(program))
    return Structure(max(propagate(program, [0, 1], degrees_after), default=0), continuous, timed)
