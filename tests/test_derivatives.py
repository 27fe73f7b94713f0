import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb

from .cases import brownian, identity, near


def family(p, nonlinear):
    """The rate is captured by a lambda, as users would write it."""
    bend = jnp.tanh if nonlinear else identity
    experts = [lambda t, x: -p[0] * bend(x), kb.Affine(-0.3, 1.0)]
    belief = (
        kb.Terminal(lambda x: x > p[5], equals=p[2])
        if nonlinear
        else kb.Terminal(lambda x: (x - p[5]) ** 2, equals=p[2])
    )
    return kb.Problem(experts, jnp.array([p[1], 1 - p[1]]), diffusion=p[3], x0=p[4], horizon=1.0, beliefs=[belief])


@pytest.mark.parametrize("solver", [kb.Riccati(), kb.FiniteDifference(512, 64)], ids=["riccati", "grid"])
def test_exact_solvers_match_finite_differences(solver):
    def outputs(p):
        solution = kb.solve(family(p, isinstance(solver, kb.FiniteDifference)), solver)
        values = jnp.array([solution.divergence, solution.eta[0], solution.drift(0.4, 0.2)])
        return values, values

    point = jnp.array([1.2, 0.4, 0.3, 0.9, 0.1, 0.25])
    run = jax.jit(jax.jacrev(outputs, has_aux=True))
    slopes, values = run(point)
    differences = np.stack(
        [(run(point + 0.01 * e)[1] - run(point - 0.01 * e)[1]) / 0.02 for e in np.eye(6, dtype=np.float32)], 1
    )
    assert_allclose(slopes, differences, rtol=0.02, atol=0.005)
    assert slopes[0, 2] == near(-values[1], rel=1e-4)


def test_sweep_over_weights_is_one_call():
    weights = jnp.linspace(0, 1, 100)
    problem = lambda w: kb.Problem(
        [kb.Affine(0.0), kb.Affine(0.0, 2.0)],
        jnp.array([w, 1 - w]),
        diffusion=1,
        x0=0,
        horizon=1,
        beliefs=[kb.Mean(equals=0.5)],
    )
    assert_allclose(
        jax.jit(jax.vmap(lambda w: kb.solve(problem(w)).divergence))(weights),
        (0.25 * weights + 2.25 * (1 - weights)) / 2,
        atol=1e-5,
    )


def test_learner_divergence_has_derivatives():
    def divergence(p, solver):
        problem = kb.Problem(
            [lambda t, x: -p[0] * x, kb.Affine(-0.3, 1.0)],
            jnp.array([p[1], 1 - p[1]]),
            diffusion=0.9,
            x0=0,
            horizon=1,
            beliefs=[kb.Mean(equals=p[2])],
        )
        return kb.solve(problem, solver, key=jr.key(0)).divergence

    point = jnp.array([1.2, 0.4, 0.8])
    assert_allclose(
        jax.grad(divergence)(point, kb.LearnDrift()), jax.grad(divergence)(point, kb.Riccati()), rtol=0.03, atol=0.01
    )
    with pytest.raises(ValueError, match="jit or vmap"):
        jax.jit(lambda p: divergence(p, kb.LearnDrift()))(point)
    with pytest.raises(ValueError, match="exact solver"):
        jax.grad(lambda x0: kb.solve(brownian(x0=x0), kb.LearnDrift(), key=jr.key(0)).divergence)(0.0)
    with pytest.raises(ValueError, match="only `divergence`"):
        jax.grad(lambda c: kb.solve(brownian(kb.Mean(equals=c)), kb.LearnDrift(), key=jr.key(0)).eta[0])(0.5)


@pytest.mark.parametrize(
    "solver", [kb.Riccati(), kb.FiniteDifference(), kb.LearnDrift()], ids=["riccati", "grid", "learner"]
)
def test_new_numbers_trace_nothing(solver):
    calls = []

    def counted(t, x):
        calls.append(1)
        return -x

    def run(number):
        problem = kb.Problem(
            [counted, kb.Affine(-number)],
            [number, 1 - number],
            diffusion=number,
            x0=number,
            horizon=1 + number,
            beliefs=[kb.Mean(equals=number)],
        )
        solution = kb.solve(problem, solver, key=jr.key(0))
        kb.sample(solution, key=jr.key(0), num_paths=8)
        return solution.divergence

    first, traces = run(0.3), len(calls)
    assert run(0.4) != first and len(calls) == traces


def test_solutions_pass_through_plain_jit_under_strict_promotion():
    problem = brownian(kb.Mean(equals=1.0))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.jit(kb.solve(problem).drift)(0.0, 3.0) == near(1, abs=1e-5)
    assert jax.jit(lambda: kb.solve(problem, kb.FiniteDifference(64, 32)))().divergence == near(0.5, abs=1e-3)
