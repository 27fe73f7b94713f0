"""Traced values that users' functions have captured, as in `lambda t, x: -rate * x` under `jax.grad`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from ._beliefs import Belief, replace
from ._inputs import is_traced
from ._jit import static
from ._problem import Problem


class _Opened(eqx.Module):
    """A traced function with its captured values as leaves."""

    captured: list[Any]
    program: Any = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        cast = (jnp.asarray(arg, variable.aval.dtype) for arg, variable in zip(args, self.program.invars, strict=True))
        return jaxpr_as_fun(ClosedJaxpr(self.program, self.captured))(*cast)[0]


@static
def _captures(call: tuple[Callable[..., Any], tuple[Array, ...]]) -> bool:
    return is_traced(jax.make_jaxpr(lambda fn, args: jnp.asarray(fn(*args)))(*call).consts)


def _opened(fn: Callable[..., Any], *args: Array) -> Callable[..., Any]:
    if not _captures((fn, args)):
        return fn
    closed = jax.make_jaxpr(lambda *args: jnp.asarray(fn(*args)))(*args)
    return _Opened(list(closed.consts), closed.jaxpr)


def exposed(problem: Problem) -> Problem:
    """The same problem with every traced value as a leaf, where `stop_gradient` can reach it."""
    t, x = problem.horizon, problem.x0

    def belief_of(belief: Belief) -> Belief:
        timed = belief.running and type(belief).quantity is Belief.quantity
        return replace(belief, fn=_opened(belief.fn, t, x) if timed else _opened(belief.fn, x))

    return replace(
        problem,
        experts=tuple(_opened(expert, t, x) for expert in problem.experts),
        diffusion=_opened(problem.diffusion, t, x) if callable(problem.diffusion) else problem.diffusion,
        beliefs=tuple(map(belief_of, problem.beliefs)),
    )
