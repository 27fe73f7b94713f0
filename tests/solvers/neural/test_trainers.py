"""Each trainer, by single updates: it stands still at a known optimum, and descends towards it from elsewhere.

A Brownian motion whose mean is to end at 1 has eta = -1, and its optimal control is 1 at every time and state.
"""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import klbary_jax as kb
from klbary_jax._base import replace
from klbary_jax._problem import build
from klbary_jax._solvers.neural.training.batches import Setup
from klbary_jax._solvers.neural.training.gauss_newton import GaussNewton
from klbary_jax._solvers.neural.training.gradient_descent import Descent
from klbary_jax._solvers.neural.training.loop import State, run_chunk
from klbary_jax._solvers.neural.training.planning import Options, fitting_pilot, new_policy
from klbary_jax._solvers.neural.training.regression import Regression
from tests.cases import brownian, near

STEPS, PATHS = 8, 256
SGD = optax.sgd(0.02)
# Each trainer, and how far its steps' own length may move it from the optimum.
TRAINERS = {
    "Gauss-Newton": (GaussNewton(1e-4), 1e-3),
    "scores": (Descent(SGD, 1e-4, False), 1e-3),
    "pathwise": (Descent(SGD, 1e-4, True), 1e-3),
    "regression": (Regression(1e-4, 1), 0.3),
}


@functools.cache
def system_and_policy():
    system = build(brownian(kb.Mean(equals=1.0))).system
    options = Options(None, None, PATHS, STEPS, 1e-4, True, 1.0)
    return system, new_policy(options, system, fitting_pilot(options, system, jr.key(0), STEPS)[0], jr.key(1))


@jax.jit
def controls(system, policy):
    """At some times and states that the paths visit."""
    ts, xs = jnp.linspace(0.1, 0.9, 9), jnp.linspace(-0.5, 1.5, 9)
    return jax.vmap(lambda t, x: policy.control(system, system.timeline.clock(t), x[None])[0])(ts, xs)


def with_control(value):
    """The policy whose control is this constant, through the first coefficient of its network's linear part."""
    system, policy = system_and_policy()

    def with_coefficient(coefficient):
        linear = np.zeros(policy.network.linear.shape, np.float32)
        linear[0, 0] = coefficient
        return policy.with_network(replace(policy.network, linear=jnp.asarray(linear)))

    return with_coefficient(value / controls(system, with_coefficient(1.0))[0])


def updated(trainer, control, eta=-1.0, solving=False):
    """The state after one update, that update's loss, and the control's root mean square distance from the optimum."""
    system, policy = system_and_policy()[0], with_control(control)
    setup = Setup(system, None, PATHS, STEPS, 1, np.asarray(solving), None)
    state = State(policy, jnp.array([eta]), jnp.zeros((1, 1)), trainer.begin(policy), jnp.asarray(0, int))
    state, entries = run_chunk(trainer, setup, state, jr.key(2), np.asarray(1))
    return state, entries.loss[0], np.sqrt(np.mean((controls(system, state.policy) - 1) ** 2))


@pytest.fixture(params=["Gauss-Newton", *(pytest.param(name, marks=pytest.mark.slow) for name in list(TRAINERS)[1:])])
def trainer(request):
    return TRAINERS[request.param]


def test_it_stands_still_at_the_optimum(trainer):
    state, loss, distance = updated(trainer[0], 1.0)
    assert loss < 1e-8 and distance < trainer[1] and state.eta[0] == -1


@pytest.mark.parametrize("control", [0.0, 2.0])
def test_it_descends_towards_the_optimum(trainer, control):
    _, loss, distance = updated(trainer[0], control)
    # The loss is the gap, which is half the variance of the log weight, (1 - control) W.
    assert loss == near(0.5, rel=4 * (2 / PATHS) ** 0.5) and distance < 0.98


def test_eta_moves_towards_the_target(trainer):
    assert -1.2 < updated(trainer[0], 0.5, eta=-0.5, solving=True)[0].eta[0] < -0.5
