"""Functions that JAX differentiates in one mode or in none, and jumps that no comparison shows."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import klbary_jax as kb
from klbary_jax._tracing import freeze, structure_of
from tests.cases import event_divergence, near, single


def looped(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + x / 2), (0, 0 * x))[1]


@jax.custom_vjp
def reversed_only(x):
    return x


reversed_only.defvjp(lambda x: (reversed_only(x), None), lambda _, change: (change,))


def called_back(x):
    return jax.pure_callback(np.asarray, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")


def in_a_scan(x):
    return jax.lax.scan(lambda c, _: (jax.lax.cond(c > 0, looped, reversed_only, c), None), x, None, 2)[0]


@pytest.mark.parametrize("same", [looped, reversed_only, jax.jit(in_a_scan)])
def test_both_modes_of_derivative(same):
    fn = freeze(lambda x: same(x) ** 3, "fn", "x", jnp.zeros(()))
    assert [mode(fn)(2.0) for mode in (jax.jacfwd, jax.jacrev, jax.hessian)] == [12, 12, 12]


def test_a_callbacks_derivative_is_refused_by_name():
    with pytest.raises(ValueError, match="callback"):
        jax.grad(freeze(called_back, "fn", "x", jnp.zeros(())))(2.0)


@pytest.mark.slow
@pytest.mark.wide_cases(
    "called_back-solver5", "looped-None", "looped-solver3", "reversed_only-None", "reversed_only-solver4"
)
@pytest.mark.parametrize(
    ("same", "solver"),
    [
        (called_back, None),
        *(pytest.param(same, None, marks=pytest.mark.slow) for same in (looped, reversed_only)),
        pytest.param(looped, kb.LearnValue(), marks=pytest.mark.slow),
        pytest.param(reversed_only, kb.LearnDrift(), marks=pytest.mark.slow),
        pytest.param(called_back, kb.LearnValue(), marks=pytest.mark.slow),
    ],
)
def test_solves_and_samples(same, solver):
    problem = single(kb.Mean(lambda x: same(x), equals=0.5), drift=lambda t, x: -same(x))
    solution = kb.solve(problem, solver, key=jr.key(0))
    assert solution.divergence == near(0.25 / -np.expm1(-2), abs=3e-3)
    assert kb.sample(solution, key=jr.key(1), num_paths=4000).mean()[-1] == near(0.5, abs=0.04)


@pytest.mark.parametrize(
    ("fn", "continuous"),
    [
        (lambda x: jnp.arctan2(x, -1.0), False),
        (lambda x: x / jnp.abs(x), False),
        (lambda x: jnp.abs(x - 1) / (x - 1), False),
        (lambda x: x / jnp.sqrt(x**2), False),
        (lambda x: x * (1 / jnp.abs(x)), False),
        (lambda x: jnp.nextafter(x, 1.0), False),
        (lambda x: x / (1 + jnp.abs(x)), True),
        (lambda x: jax.nn.softplus(x) / (2 + jnp.tanh(x)), True),
    ],
)
def test_only_known_operations_prove_continuity(fn, continuous):
    assert structure_of(lambda t, x: fn(x), jnp.zeros(()), jnp.zeros(())).continuous == continuous


@pytest.mark.slow
@pytest.mark.parametrize("sign", [lambda x: x / jnp.abs(x), lambda x: jnp.arctan2(1e-6 * x, -1.0) / jnp.pi])
def test_hidden_jumps_are_cut(sign):
    solution = kb.solve(single(kb.Mean(lambda x: sign(x - 0.7), equals=0.4)))
    assert solution.divergence == near(event_divergence(0.7, stats.norm.sf(0.7)), abs=2e-4)
