"""The general grid is right, or fails by name. Each rate here reads the state, and no path notices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import klbary_jax as kb
from tests.cases import event_divergence, near
from tests.jumps.cases import STILL


def solved(rate, size, effect, level, chance, horizon=1):
    claims = kb.Jumps(lambda t, x: jnp.where(x < -1e9, 0, rate), size, effect)
    belief = kb.Probability(lambda x: x > level, equals=chance)
    problem = kb.Problem([STILL], diffusion=0, x0=0, horizon=horizon, jumps=[claims], beliefs=[belief])
    return kb.solve(problem, kb.FiniteDifference(), throw=False)


def layer(t, x, z):
    return jnp.clip(z - 10, 0, 20)


@pytest.mark.slow
def test_claims_below_a_deductible_leave_the_atom():
    law = stats.pareto(1.8, scale=2)
    solution = solved(4.0, law, layer, 0.0, 0.4)
    assert not solution.message
    assert solution.divergence == near(event_divergence(0.4, -np.expm1(-4 * law.sf(10))), abs=1e-3)


@pytest.mark.slow
def test_a_limit_beside_an_edge_is_inaccurate():
    assert solved(4.0, stats.pareto(1.8, scale=2), layer, 19.999, 0.15).result == kb.RESULTS.inaccurate


@pytest.mark.wide
def test_a_tail_that_leaves_no_cells_for_the_belief_is_inaccurate():
    assert solved(20.0, stats.levy(), None, 1000.0, 0.6).result == kb.RESULTS.inaccurate


@pytest.mark.wide
def test_too_many_jumps_are_inaccurate():
    assert solved(20_000.0, stats.gamma(2), None, 40_896.0, 0.02).result == kb.RESULTS.inaccurate


@pytest.mark.wide
def test_seasons_between_the_knots_are_inaccurate_under_jit():
    def seasonal(t, x, z):
        return z * (1 + 0.5 * jnp.cos(2 * np.pi * t))

    assert (
        jax.jit(lambda rate: solved(rate, stats.gamma(2), seasonal, 65.0, 0.25, 8).result)(3.0) == kb.RESULTS.inaccurate
    )
