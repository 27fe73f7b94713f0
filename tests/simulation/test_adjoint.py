import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax._base import compiled
from klbary_jax._problem import build
from klbary_jax._simulation import adjoint, make_grid, weigh
from klbary_jax._solvers.neural.training.regression import _pulls
from tests.coupled import coupled


def along(system, grid, control, noise):
    outcome, run = weigh(system, grid, noise, control, observe=lambda step: (step.x, step.control))
    return outcome, jnp.concatenate([run.observed[0], run.final[None]]), run.observed[1]


@pytest.mark.slow
def test_the_adjoint_is_the_derivative_of_the_log_weight():
    beliefs = [
        kb.Mean(lambda x: x[0] * x[1], at=0.4, equals=0),
        kb.Running(lambda t, x: t * jnp.cos(x[1]), equals=0),
        kb.Mean(lambda then, now: then * now, of=(kb.At("a", date=0.7), "b"), equals=0),
    ]
    experts, sigma = [lambda t, x: -jnp.sin(x), kb.Affine(-0.5)], lambda t, x: 1 + jnp.tanh(x) / 3
    problem = kb.Problem(experts, diffusion=sigma, x0=[0.2, -0.1], names=["a", "b"], horizon=1, beliefs=beliefs)
    eta, control = jnp.array([0.7, -1.2, 0.4]), lambda clock, z: jnp.cos(z[:2] + clock.t * z[2])

    @compiled
    def both(system):
        grid = make_grid(system.timeline, 4, 2)
        noise = 0.3 * jr.normal(jr.key(0), (grid.dts.size, 3, system.noises))
        total = lambda noise: ((found := along(system, grid, control, noise))[0].log_weights(eta).sum(), found[1])
        slopes, xs = jax.grad(total, has_aux=True)(noise)
        return adjoint(system, grid, control, xs, noise, eta).noise_slopes, slopes

    assert_allclose(*both(build(problem).system), atol=1e-5)


@pytest.mark.slow
def test_the_costates_of_the_optimum_are_its_control_once_the_held_control_is_allowed_for():
    case = coupled(12)
    control = lambda clock, x: case.drift(clock.t, x) - case.problem.experts[0](clock.t, x)

    @compiled
    def misses(system):
        grid = make_grid(system.timeline, 16, 2)
        half = jnp.sqrt(grid.dts)[:, None, None] * jr.normal(jr.key(0), (16, 2048, 12))
        _, xs, controls = along(system, grid, control, noise := jnp.concatenate([half, -half], axis=1))
        first = lambda share: adjoint(system, grid, control, xs, noise, jnp.ones(2), share * _pulls(grid, controls))
        return jnp.mean(jax.lax.map(first, jnp.arange(2.0)).costates[:, 0] - controls[0], axis=1)

    plain, corrected = np.linalg.norm(misses(build(case.problem).system), axis=1)
    assert corrected < plain / 2
