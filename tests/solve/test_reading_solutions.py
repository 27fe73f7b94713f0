"""What a solution gives back: outside its horizon, for labelled states, and when it is printed."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb

TIMES = jnp.array([-0.1, 0, 0.5, 1, 1.1, jnp.inf, jnp.nan])
OUTSIDE = np.array([True, False, False, False, True, True, True])


@pytest.fixture(scope="module")
def solution():
    """The optimal drift is -x + c exp(t - 1), with c = target / Var X_1."""
    beliefs = [kb.Mean(equals=pd.Series({"gas": 2.0, "oil": 1.0}))]
    problem = kb.Problem([kb.Affine(-1.0)], diffusion=1.0, x0=[0, 0], horizon=1, names=["oil", "gas"], beliefs=beliefs)
    return kb.solve(problem)


PULL = np.array([1, 2]) / ((1 - np.exp(-2)) / 2)


@pytest.mark.slow
def test_labelled_targets_states_and_multipliers(solution):
    for state in (pd.Series({"gas": 5.0, "oil": 3.0}), {"gas": 5.0, "oil": 3.0}):
        assert_allclose(solution.drift(0.5, state), np.exp(-0.5) * PULL - [3, 5], rtol=1e-4)
    with pytest.raises(ValueError, match="`x`.*lacks 'gas'"):
        solution.value(0.5, {"oil": 3.0, "coal": 1.0})
    eta = pd.Series(-PULL, solution.labels)[::-1]
    assert_allclose(kb.solve(solution.problem, eta=eta).achieved, [1, 2], rtol=1e-4)


@pytest.mark.slow
def test_a_relative_target_by_date_and_coordinate():
    shift = pd.DataFrame({"gas": [4.0, 2.0], "oil": [3.0, 1.0]}, [1.0, 0.5])
    beliefs = [kb.Mean(equals=kb.Relative(shift=shift), at=[0.5, 1])]
    problem = kb.Problem([kb.Affine(0.0)], diffusion=1.0, x0=[10, 20], horizon=1, names=["oil", "gas"], beliefs=beliefs)
    assert_allclose(kb.solve(problem).achieved, [11, 22, 13, 24], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drift", "value", "omega", "moments"])
def test_a_traced_time_outside_the_horizon_gives_nan(solution, name):
    def read(t):
        return solution.moments(t) if name == "moments" else getattr(solution, name)(t, jnp.ones(2))

    for values in jax.tree.leaves(jax.jit(jax.vmap(read))(TIMES)):
        assert np.isnan(values[OUTSIDE]).all()
        assert np.isfinite(values[~OUTSIDE]).all()


@pytest.mark.slow
def test_gradients_inside_the_horizon_are_not_touched(solution):
    def total(times, x):
        return jnp.nansum(jax.vmap(solution.drift, (0, None))(times, x))

    in_time, in_state = jax.jit(jax.grad(total, (0, 1)))(TIMES, jnp.ones(2))
    assert in_time[2] == pytest.approx(np.exp(-0.5) * PULL.sum(), rel=1e-3)
    assert_allclose(in_state, -3, rtol=1e-4)


@pytest.mark.slow
def test_a_path_that_outlasts_the_horizon_has_no_density(solution):
    xs = jnp.zeros((3, 2))
    density = jax.jit(lambda ts: kb.log_density(solution, ts, xs))
    assert density(jnp.array([0, 0.5, 1])) == pytest.approx(-PULL @ [1, 2] / 2, rel=1e-4)
    assert np.isnan(density(jnp.array([0, 1.0, 2]))) and np.isnan(density(jnp.array([0, 0.2, 0.4])))
    with pytest.raises(ValueError, match="within the horizon"):
        kb.log_density(solution, [0, 1, 2], xs)


@pytest.mark.slow
def test_a_result_prints_its_name(solution):
    assert str(solution.result) == "RESULTS.successful"
    assert f"{kb.RESULTS.lost_mode} {kb.RESULTS.training_failed!r}" == "RESULTS.lost_mode RESULTS.training_failed"
    assert str(jax.jit(lambda found: found.result)(solution)) == "RESULTS.successful"
    assert str(pickle.loads(pickle.dumps(solution.result))) == "RESULTS.successful"
    batch = jax.tree.map(lambda *items: jnp.stack(items), solution.result, kb.RESULTS.infeasible)
    assert str(batch) == "RESULTS['successful', 'infeasible']"
    assert solution.result == kb.RESULTS.successful and isinstance(solution.result, kb.RESULTS)


@pytest.mark.slow
def test_each_exact_solver_gives_its_reason():
    problem = kb.Problem([lambda t, x: -jnp.tanh(x)], diffusion=1.0, x0=jnp.zeros(3), horizon=1.0)
    with pytest.raises(ValueError, match="Riccati needs `experts` that are affine.*FiniteDifference takes one or two"):
        kb.solve(problem)
