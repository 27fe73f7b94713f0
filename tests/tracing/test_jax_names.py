"""The inner names of JAX that the package leans on. After an upgrade, a failing test's id names the change."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

from klbary_jax._tracing import jaxprs, programs

X = np.ones(2, np.float32)
# Each name, with a function that must trace to it, and the parameters that are read from it.
OPERATIONS = {
    "add": (lambda x: x + x,),
    "sub": (lambda x: x - x,),
    "neg": (lambda x: -x,),
    "mul": (lambda x: x * x,),
    "div": (lambda x: x / x,),
    "dot_general": (lambda x: x @ x,),
    "square": (jnp.square,),
    "integer_pow": (lambda x: x**3, "y"),
    "sqrt": (jnp.sqrt,),
    "rsqrt": (lax.rsqrt,),
    "reduce_sum": (jnp.sum,),
    "convert_element_type": (lambda x: x.astype(int),),
    "select_n": (lambda x: jnp.where(x > 0, x, 0),),
    **{
        name: (lambda x, name=name: getattr(lax, name)(x, x),) for name in "lt le gt ge eq ne max min rem atan2".split()
    },
    **{name: (getattr(lax, name),) for name in "abs sign floor ceil round is_finite stop_gradient".split()},
    "clamp": (lambda x: lax.clamp(0.0, x, 1.0),),
    "dynamic_slice": (lambda x: lax.dynamic_slice(x, (0,), (1,)), "slice_sizes"),
    "gather": (lambda x: x[np.array([1, 0, 1])], "mode", "dimension_numbers"),
    "scatter": (lambda x: x.at[np.array([1, 0])].set(x), "mode", "dimension_numbers"),
    "scatter-add": (lambda x: x.at[np.array([1, 0])].add(x), "mode", "dimension_numbers"),
    "cholesky": (lambda x: jnp.linalg.cholesky(jnp.diag(x)),),
    "cond": (lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), "branches"),
    "scan": (lambda x: lax.scan(lambda c, e: (c + e, e), 0.0, x), "jaxpr", "length", "reverse"),
    "while": (lambda x: lax.while_loop(lambda x: x[0] < 2, jnp.exp, x), "body_jaxpr"),
    "custom_jvp_call": (jax.nn.relu, "call_jaxpr"),
    "pure_callback": (lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x), "vmap_method"),
}
INNER_FUNCTIONS = {
    "_where": lambda x: jnp.where(x > 0, x, 0),
    "clip": lambda x: jnp.clip(x, 0, 1),
    "searchsorted": lambda x: jnp.searchsorted(x, 0.5),
    "_piecewise": lambda x: jnp.piecewise(x, [x < 0], [jnp.sin, jnp.cos]),
}


def equations(fn):
    def within(jaxpr):
        for equation in jaxpr.eqns:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                yield from within(inner)

    return list(within(jax.make_jaxpr(fn)(X).jaxpr))


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_keeps_its_name_and_parameters(name):
    fn, *read = OPERATIONS[name]
    found = {each.primitive.name: each.params for each in equations(fn)}
    assert name in found and set(read) <= set(found[name])


@pytest.mark.parametrize("name", INNER_FUNCTIONS)
def test_an_inner_function_keeps_its_name(name):
    assert name in [each.params["name"] for each in equations(INNER_FUNCTIONS[name]) if each.primitive.name == "jit"]


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint], ids=["jit", "checkpoint"])
def test_a_call_can_be_opened(wrap):
    call = equations(wrap(lambda x: lax.sin(x)))[0]
    assert call.primitive.name in jaxprs.CALLS
    assert jaxprs.opened(jaxprs.bodies(call)[0][0])[0].eqns[0].primitive.name == "sin"


def test_custom_vjp_call():
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    call = equations(fn)[0]
    assert call.primitive.name == "custom_vjp_call" and jaxprs.bodies(call)


def test_a_scan_tells_its_constants_from_its_carry():
    fn = lambda x: lax.scan(lambda c, e: ((c[0] * x, c[1] + e), None), (x, 0.0), x)
    assert jaxprs.scan_sizes(next(each for each in equations(fn) if each.primitive.name == "scan")) == (1, 2)


def test_jaxs_primitives_live_under_jax_src():
    assert lax.sin_p in programs._own_primitives()


@pytest.mark.parametrize(
    "name",
    [
        "jax.core.eval_context",
        "jax.core.Tracer",
        "jax.extend.core.get_opaque_trace_state",
        "jax.extend.core.concrete_or_error",
        "jax.experimental.serialize_executable.serialize",
        "jax.experimental.serialize_executable.deserialize_and_load",
    ],
)
def test_a_function_is_still_there(name):
    module, _, function = name.rpartition(".")
    assert hasattr(importlib.import_module(module), function)
