import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from tests.cases import brownian, compilations, identity, near, single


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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.wide_cases("learner")
@pytest.mark.parametrize(
    "solver", [kb.Riccati(), kb.FiniteDifference(), kb.LearnDrift()], ids=["riccati", "grid", "learner"]
)
@pytest.mark.usefixtures("programs_kept")
def test_new_numbers_compile_nothing(solver):
    def run(number):
        problem = kb.Problem(
            [lambda t, x: -number * x, kb.Affine(lambda t: -number * jnp.cos(t))],
            [number, 1 - number],
            diffusion=number,
            x0=number,
            horizon=1 + number,
            beliefs=[kb.Mean(lambda x: x + number, equals=2 * number)],
        )
        solution = kb.solve(problem, solver, key=jr.key(0))
        kb.sample(solution, key=jr.key(0), num_paths=8)
        return solution.divergence

    first = run(0.3)
    with compilations() as compiled:
        second = run(0.4)
    assert second != first and not compiled


@pytest.mark.wide
def test_solutions_pass_through_plain_jit_under_strict_promotion():
    problem = brownian(kb.Mean(equals=1.0))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.jit(kb.solve(problem).drift)(0.0, 3.0) == near(1, abs=1e-5)
    assert jax.jit(lambda: kb.solve(problem, kb.FiniteDifference(64, 32)))().divergence == near(0.5, abs=1e-3)


@pytest.mark.slow
def test_derivative_in_a_switch_date():
    divergence = lambda date: (
        kb.solve(single(kb.Mean(equals=1), drift=lambda t, x: jnp.where(t < date, 0, 1))).divergence
    )
    assert jax.grad(divergence)(0.5) == near(0.5, abs=1e-4)  # the divergence is date^2 / 2
    assert_allclose(
        jax.jit(jax.vmap(jax.value_and_grad(divergence)))(jnp.array([0.2, 0.7])), [[0.02, 0.245], [0.2, 0.7]], atol=1e-4
    )


@pytest.mark.wide
@pytest.mark.parametrize("solver", [kb.Riccati(), kb.FiniteDifference()], ids=["riccati", "grid"])
def test_derivative_in_a_table_of_dates(solver):
    sigmas, dates = jnp.array([0.5, 2.0, 1.0]), jnp.array([0.3, 0.45])
    exact = lambda dates: 0.5 / (jnp.diff(dates, prepend=0, append=1) @ sigmas**2)
    problem = lambda dates: single(kb.Mean(equals=1), diffusion=lambda t, x: sigmas[jnp.searchsorted(dates, t)])
    found = jax.grad(lambda dates: kb.solve(problem(dates), solver).divergence)(dates)
    assert_allclose(found, jax.grad(exact)(dates), rtol=0.01)


@pytest.mark.wide
@pytest.mark.parametrize(
    "parts",
    [
        lambda k: {"drift": lambda t, x: jnp.where(x > k, -1, 1)},
        lambda k: {"drift": lambda t, x: -jnp.floor(x - k)},
        lambda k: {"diffusion": lambda t, x: jnp.where(x > k, 1.5, 0.8)},
    ],
)
def test_derivative_in_a_switch_level(parts):
    divergence = lambda k: kb.solve(single(kb.Mean(equals=1), **parts(k))).divergence
    assert jax.grad(divergence)(0.3) == near((divergence(0.33) - divergence(0.27)) / 0.06, rel=0.02)


@pytest.mark.wide
def test_kink_in_a_switch_date_is_refused():
    problem = lambda date: single(kb.Mean(equals=1, at=0.5), drift=lambda t, x: jnp.where(t < date, 0, 1))
    with pytest.raises(RuntimeError, match="no derivative here"):
        jax.grad(lambda date: kb.solve(problem(date)).divergence)(0.5)


@pytest.mark.wide_cases("date")
@pytest.mark.parametrize("switch", [lambda k, t, x: t < k, lambda k, t, x: x < k], ids=["date", "level"])
@pytest.mark.slow
def test_learner_refuses_to_move_a_jump(switch):
    problem = lambda k: single(kb.Mean(equals=1), drift=lambda t, x: jnp.where(switch(k, t, x), 0.0, 1.0))
    with pytest.raises(ValueError, match="drift jumps"):
        jax.grad(lambda k: kb.solve(problem(k), kb.LearnDrift(), key=jr.key(0)).divergence)(0.5)


@pytest.mark.wide
@pytest.mark.parametrize("solver", [kb.FiniteDifference(), kb.LearnValue()], ids=["grid", "learner"])
def test_derivative_at_a_captured_python_float(solver):
    problem = lambda push: single(kb.Mean(equals=1), drift=lambda t, x: jnp.where(t < 0.5, push, 0) + 0 * x)
    slope = jax.grad(lambda push: kb.solve(problem(push), solver, key=jr.key(0)).divergence)(0.4)
    assert slope == near(-0.4, abs=0.01)  # of (1 - push / 2)^2 / 2


@pytest.mark.wide
def test_failure_under_grad_of_the_horizon_is_ours():
    beliefs = kb.Mean(equals=2), kb.Mean(lambda x: x**2, equals=1)
    with pytest.raises(kb.SolveError, match="infeasible"):
        jax.grad(lambda horizon: kb.solve(single(*beliefs, horizon=horizon)).divergence)(1.0)
