"""Problems that each need one of the grid's heuristics. `benchmarks/ablation.py` shows that they fail without it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import klbary_jax as kb
from tests.cases import brownian, event_divergence, near
from tests.held import OTHERS


def divergence(problem):
    return kb.solve(problem, kb.FiniteDifference()).divergence


@pytest.mark.slow
def test_an_integral_of_fast_reversion_gets_more_steps():
    speed, drift = 100.0, lambda t, x: jnp.array([-100 * x[0], x[0]])
    belief = kb.Mean(lambda x: x[1], equals=np.sqrt(1 - 1.5 / speed) / speed)  # one standard deviation
    problem = kb.Problem([drift], diffusion=[1.0, 0], x0=[0.0, 0], horizon=1, beliefs=[belief])
    assert divergence(problem) == near(0.5, abs=0.005)


@pytest.mark.wide
def test_a_constant_coordinate_gets_a_width():
    belief = kb.Mean(lambda x: x[0] * x[1], equals=2)
    problem = kb.Problem([kb.Affine(0.0)], diffusion=[1.0, 0], x0=[0.0, 2], horizon=1, beliefs=[belief])
    assert divergence(problem) == near(0.5, abs=1e-3)


@pytest.mark.wide
def test_a_far_wall_is_met_by_a_far_target():
    """The wall is three standard deviations beyond the target, and takes little from the free answer."""
    problem = kb.Problem([kb.Affine(0.0, 4.0)], diffusion=1, x0=0, horizon=1, lower=-9, beliefs=[kb.Mean(equals=-6)])
    assert divergence(problem) == near(50, abs=0.01)


@pytest.mark.slow
def test_an_edge_that_the_program_hides_is_averaged_over():
    above, shape = lambda x: np.float32(x > 0.4321), jax.ShapeDtypeStruct((), jnp.float32)
    hidden = lambda x: jax.pure_callback(above, shape, jax.lax.stop_gradient(x), vmap_method="expand_dims")
    truth = event_divergence(0.9, stats.norm.sf(0.4321))
    assert divergence(brownian(kb.Terminal(hidden, equals=0.9))) == near(truth, abs=5e-4)


@pytest.mark.wide
def test_a_boundary_is_found_beyond_a_step_in_the_volatility():
    """The same price in its logarithm has no boundary to find."""
    volatility = lambda y: jnp.where(y < np.log(0.9), 0.6, 1.5)
    below = lambda level: [kb.Probability(lambda x: x < level, equals=0.3)]
    price = kb.Problem(
        [kb.Affine(0.0)], diffusion=lambda t, x: x * volatility(jnp.log(x)), x0=1, horizon=2, beliefs=below(0.05)
    )
    drift, sigma = lambda t, y: -(volatility(y) ** 2) / 2, lambda t, y: volatility(y)
    logs = kb.Problem([drift], diffusion=sigma, x0=0, horizon=2, beliefs=below(np.log(0.05)))
    assert divergence(price) == near(float(divergence(logs)), abs=0.005)


@pytest.mark.slow
def test_a_tight_running_belief_is_not_taken_for_an_infeasible_one():
    """Cameron and Martin: E exp(-k^2 / 2 int W^2) = cosh(k)^(-1/2)."""
    dual = optimize.minimize_scalar(lambda k: 0.01 * k**2 / 2 - np.log(np.cosh(k)) / 2, bounds=(1, 100))
    assert divergence(brownian(kb.Running(lambda t, x: x**2, equals=0.01))) == near(-dual.fun, abs=0.02)


@pytest.mark.slow
def test_a_time_spent_is_held_to_its_range():
    problem, truth = OTHERS["the time above the start"]()
    assert divergence(problem) == near(truth, abs=1e-3)
