"""How hard XLA should work on a program, since compiling it often takes far longer than running it."""

import math
from typing import Any

from jax.extend.core import Jaxpr, jaxprs_in_params

# XLA moves what is constant out of a loop before it merges equal work, and then cannot see that two calls of one
# function in that loop are equal.
_MERGING = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
# These halve XLA's time to compile for a CPU. An operation that overwrites its input is then not vectorised.
QUICK_TO_COMPILE = _MERGING | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# This halves it again, and the program then runs about four times slower.
UNOPTIMISED = {"xla_backend_optimization_level": 0}
# YNNPACK's kernels are several times slower than XLA's own on a state's short axis.
QUICK_OVER_PATHS = _MERGING | {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA splits an operation of a few microseconds among threads, and handing it over takes ten.
ONE_THREAD = {"xla_disable_hlo_passes": _MERGING["xla_disable_hlo_passes"] + ",cpu-parallel-task-assigner"}

_LIGHT = 25_000  # numbers for each operation. Optimising such a program pays back only after some 25 calls


def _size(jaxpr: Jaxpr) -> tuple[int, float]:
    """Its operations, and the numbers that they pass over in one call. A loop of unknown length counts as endless."""
    operations, numbers = 0, 0.0
    for equation in jaxpr.eqns:
        parts = [_size(part) for part in jaxprs_in_params(equation.params)]
        if not parts:
            values: list[Any] = [*equation.invars, *equation.outvars]
            parts = [(1, max((math.prod(getattr(each.aval, "shape", ())) for each in values), default=0))]
        repeats = math.inf if equation.primitive.name == "while" else equation.params.get("length", 1)
        operations += sum(count for count, _ in parts)
        numbers += repeats * sum(work for _, work in parts)
    return operations, numbers


def is_light(jaxpr: Jaxpr) -> bool:
    """Judged from shapes and never from a clock, so that a call rounds alike every time."""
    operations, numbers = _size(jaxpr)
    return numbers <= _LIGHT * operations
