"""Problems on which two grids once agreed on a wrong answer, or a search's failure passed for infeasibility."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import klbary_jax as kb
from tests.cases import event_divergence, near, single


def chance(event, believed, of=None):
    return kb.Probability(event, equals=believed, of=of)


def cycle():
    drift = lambda t, x: 2000 * jnp.sin(730 * jnp.pi * t) - 40 * x
    return single(chance(lambda x: x > -0.5, 0.3), drift=drift, diffusion=3.0)


def wall():
    model = dict(diffusion=lambda t, x: jnp.sqrt(x * (1 - x)), x0=0.3, horizon=2, lower=0, upper=1)
    return kb.Problem([lambda t, x: 1.5 * x * (1 - x)], **model, beliefs=[chance(lambda x: x > 0.99, 0.7)])


def near_barrier():
    belief = chance(lambda low: low < 99.99, 0.5, kb.Minimum("price"))
    return kb.models.black_scholes(growth=[0.03, 0.08], volatility=0.2, x0=100, horizon=1, beliefs=[belief])


def distance():
    return single(chance(lambda least: least < 0.001, 0.6, kb.Minimum(lambda x: jnp.abs(x - 1))))


def calm_heston():
    model = dict(growth=0.02, speed=2, level=0.04, volatility=0.02, correlation=-0.5, x0=[100, 0.09], horizon=2)
    return kb.models.heston(**model, beliefs=[chance(lambda price: price < 70, 0.3, "price")])


def box():
    belief = chance(lambda x: jnp.all((0.04 < x[:2]) & (x[:2] < 0.06)), 0.3)
    return single(belief, diffusion=0.2 * np.linalg.cholesky((1 + np.eye(4)) / 2), x0=np.zeros(4))


def far_bin():
    return single(kb.Histogram(edges=[-1, 1, 10], probabilities=[0.15, 0.7, 0.149, 0.001]))


def one_noise():
    belief = chance(lambda x: (x[0] < -0.1) & (x[1] < -0.2), 0.4)
    return single(belief, drift=kb.Affine(0.0, 0.03), diffusion=[[0.2], [0.3], [0.1]], x0=np.zeros(3))


def rare_drawdown():
    belief = chance(lambda fall: fall > 0.02, 0.5, kb.Drawdown("price", relative=True))
    return kb.models.black_scholes(growth=0.04, volatility=0.01, x0=100, horizon=10, beliefs=[belief])


DIVERGENCES = {
    wall: 0.0846,
    distance: 0.1678,
    one_noise: 0.0800,
    cycle: 0.0931,
    near_barrier: 3.123,
    calm_heston: 0.0793,
    box: 1.293,
    far_bin: 0.04608,
    rare_drawdown: 4.516,
}


@pytest.mark.slow
@pytest.mark.wide_cases("box", "cycle", "one_noise", "rare_drawdown")
@pytest.mark.parametrize("case", DIVERGENCES, ids=lambda case: case.__name__)
def test_right_and_sure_of_it(case):
    solution = kb.solve(case())
    assert solution.divergence == near(DIVERGENCES[case], rel=2e-3) and solution.error < 0.02 * solution.divergence


@pytest.mark.wide
def test_a_long_queue_meets_its_average_by_one_rare_excursion():
    """Large deviations give eta = -3 for a long horizon, and the mean must rise by about 0.09 at that price."""
    belief = kb.TimeAverage(equals=0.6)
    solution = kb.solve(kb.Problem([kb.Affine(0.0, -1.0)], diffusion=1, x0=1, horizon=250, lower=0, beliefs=[belief]))
    assert solution.eta[0] == near(-3, abs=0.1) and solution.divergence == near(0.275, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["briefly", "edited"])
def test_experts_that_differ_without_noise_are_refused(how):
    brief = lambda t, x: jnp.array([1, jnp.where((0.501 < t) & (t < 0.51), 0.0, 1.0)])
    experts = [kb.Affine(0.0), kb.Affine([[0, 0], [1, 0]])]
    problem = kb.Problem(experts, diffusion=brief if how == "briefly" else [1, 1], x0=[0, 0], horizon=1)
    if how == "edited":
        problem = eqx.tree_at(lambda p: p.diffusion, problem, jnp.array([1.0, 0.0]))
    assert kb.solve(problem, throw=False).result == kb.RESULTS.singular_diffusion


@pytest.mark.wide
def test_a_target_beyond_the_box_is_not_called_infeasible():
    solver = kb.FiniteDifference(num_points=256, num_steps=64)
    result = lambda level: kb.solve(single(chance(lambda x: x**2 > level, 0.01)), solver, throw=False)
    assert result(4.0).divergence == near(event_divergence(0.01, 2 * stats.norm.sf(2)), abs=1e-3)
    assert result(200.0**2).result == kb.RESULTS.inaccurate
    assert result(-1.0).result == kb.RESULTS.infeasible


def test_a_negative_divergence_is_never_a_success():
    from klbary_jax._checks import with_unseen_errors
    from klbary_jax._problem import optimum
    from klbary_jax._system import Answer

    system, figures, policy = optimum(kb.solve(single(kb.Mean(equals=0.0))))
    answer = lambda value: Answer(figures._replace(divergence=jnp.float32(value)), policy)
    negative, rounded = (with_unseen_errors(system, answer(value), True).figures for value in (-0.003, -1e-7))
    assert negative.status.result == kb.RESULTS.inaccurate
    assert rounded.status.result == kb.RESULTS.successful and rounded.divergence == 0
