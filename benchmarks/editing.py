"""The README's example, before and after a number in one of its lambdas is edited."""

import os
from tempfile import TemporaryDirectory

import jax.numpy as jnp
import jax.random as jr

import klbary_jax as kb

from .common import row, timed, yardstick


def solve(pull, low):
    experts = [lambda t, x: 4 * t - pull * x, lambda t, x: 3 * (t + jnp.sin(4 * jnp.pi * t + jnp.pi / 12) - x)]
    beliefs = [kb.Running(lambda t, x: x < t, equals=0.2), kb.Terminal(lambda x: (low < x) & (x < 1.2), equals=0.9)]
    return kb.solve(kb.Problem(experts, diffusion=1.0, x0=0.0, horizon=1.0, beliefs=beliefs))


unit = yardstick()
row("numbers", "yardsticks to build and solve", "yardsticks to sample")
with TemporaryDirectory() as empty:
    os.environ["KLBARY_CACHE"] = empty
    for numbers in ((0.7, 0.8), (0.75, 0.8), (0.75, 0.85), (0.6, 0.7)):
        solution, solving = timed(lambda numbers=numbers: solve(*numbers))
        row(numbers, solving / unit, timed(lambda solution=solution: kb.sample(solution, key=jr.key(0)))[1] / unit)
