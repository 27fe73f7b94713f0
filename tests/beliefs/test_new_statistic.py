"""A statistic is one class. These two are known to no other file."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import klbary_jax as kb
from klbary_jax._statistics import Statistic
from tests.cases import assert_within, brownian, near


class Excess(Statistic):
    """The integral of x - 1."""

    extreme = False

    def start(self, value):
        return (jnp.zeros_like(value),)

    def rate(self, value):
        return value - 1


class Range(Statistic):
    helpers = ("low", "high")

    def start(self, value):
        return jnp.zeros_like(value), value, value

    def step(self, kept, low, high, last):
        low, high = jnp.minimum(kept[1], low), jnp.maximum(kept[2], high)
        return high - low, low, high


@pytest.mark.slow
def test_one_that_grows_at_a_rate_is_solved_and_sampled():
    solution = kb.solve(brownian(kb.Mean(of=Excess(), equals=-0.5)))
    assert solution.divergence == near(0.5**2 / (2 / 3), abs=1e-4)  # the integral is normal, with variance 1/3
    report = kb.diagnose(solution, key=jr.key(0), num_paths=4000)
    assert_within(report.raw.value, -0.5, report.raw.error)


@pytest.mark.wide
def test_an_extreme_is_learned_and_followed_in_continuous_time():
    solution = kb.solve(brownian(kb.Mean(of=Range(), equals=1.0)), eta=0, key=jr.key(0))
    report = kb.diagnose(solution, key=jr.key(1), num_paths=4000)
    assert_within(report.weighted.value, np.sqrt(8 / np.pi), report.weighted.error)  # Feller's mean range
