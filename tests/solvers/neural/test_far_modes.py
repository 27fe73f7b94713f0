"""An optimum with a far mode that holds little of its mass, and much of its variance."""

import jax
import jax.random as jr
import numpy as np
import pytest
from scipy import linalg, optimize, special

import klbary_jax as kb
from tests.cases import near


def exact_optimum(rise, place):
    """The divergence and the standard deviation of the final law, once it is tilted to a mean of 1.

    The expert's law comes from implicit steps of Kolmogorov's forward equation, which keep its far tail's digits.
    """
    nodes, spacing = np.linspace(-8, 92, 1001, retstep=True)
    steps = 4000
    rates = (1 + rise * special.expit(nodes - place)) ** 2 / (2 * spacing**2 * steps)
    masses = np.zeros(len(nodes))
    masses[np.argmin(np.abs(nodes))] = 1
    for _ in range(steps):
        masses = linalg.solve_banded((1, 1), np.stack([-rates, 1 + 2 * rates, -rates]), masses)

    def dual(eta):
        return np.log(masses @ np.exp(eta * nodes)) - eta

    least = optimize.minimize_scalar(dual, bounds=(0, 1), method="bounded")
    variance = np.average((nodes - 1) ** 2, weights=masses * np.exp(least.x * nodes))
    return -least.fun, variance**0.5


@pytest.mark.slow
@pytest.mark.wide_cases("lost")
@pytest.mark.parametrize(("rise", "place"), [(6.0, 6.0), (8.0, 7.0)], ids=["seldom_visited", "lost"])
def test_a_far_mode_is_learned(rise, place):
    """The volatility rises far out on the side that the belief pulls to."""
    problem = kb.Problem(
        [kb.Affine(0.0)],
        diffusion=lambda t, x: 1 + rise * jax.nn.sigmoid(x - place),
        x0=0,
        horizon=1,
        beliefs=[kb.Mean(equals=1)],
    )
    solution = kb.solve(problem, kb.LearnValue(), key=jr.key(0))
    paths = kb.sample(solution, key=jr.key(1), num_paths=20_000, num_steps=200, grid="even", save_at=[1.0])
    ends = np.asarray(paths.xs[:, -1])
    weights = np.asarray(paths.weights, float)
    divergence, deviation = exact_optimum(rise, place)
    assert solution.divergence == near(divergence, abs=0.01)
    assert ends.mean() == near(1, abs=0.05 * deviation)
    assert ends.std() == near(deviation, rel=0.15)
    assert 1 / np.sum(weights**2) > 0.9 * len(ends)
