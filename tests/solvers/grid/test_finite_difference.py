import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import klbary_jax as kb
from tests.cases import CHANGES, brownian, case, errors, mix, near, solved, true_gap
from tests.hard import value


@pytest.mark.slow_cases("interval-bent", "moments-shifted", "tail-small")
@pytest.mark.wide_cases("pure-slow")
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("pure", "slow"),
        ("interval", "bent"),
        ("moments", "shifted"),
        ("tail", "small"),
        ("wells", "large"),
        ("wells", "plain"),
    ],
)
def test_reference_cases(name, change):
    """`benchmarks/exact.py` runs every case under every change."""
    solution = kb.solve(CHANGES[change].problem(case(name).problem), kb.FiniteDifference())
    divergence, eta, drift = errors(solution, name, change)
    assert divergence < 1e-3 and eta < 0.01 and drift < 0.01
    assert divergence < solution.error + 1e-4


@pytest.mark.wide
def test_second_order_with_indicators():
    """For an event of probability p tilted by eta, omega is 1 - p + p exp(-eta)."""
    problem = brownian(kb.Terminal(lambda x: x > 0.37, equals=0.0))
    xs = np.linspace(-1, 1, 9)
    truth = -np.log(1 + stats.norm.sf(0.37 - xs) * np.expm1(-2))
    solutions = [kb.solve(problem, kb.FiniteDifference(64 * k, 16 * k, tolerance=1.0), eta=[2.0]) for k in (3, 12)]
    coarse, fine = (np.abs([solution.value(0, x) for x in xs] - truth).max() for solution in solutions)
    assert np.log(coarse / fine) / np.log(4) > 1.8


@pytest.mark.wide
def test_two_mixed_dimensions():
    mixed = mix([case("wells").problem, case("moments").problem], seed=3)
    solution = kb.solve(mixed.problem())
    assert solution.solver == "FiniteDifference"
    assert solution.divergence == near(case("wells").divergence + case("moments").divergence, abs=0.01)
    assert (
        true_gap(solution.problem, solution.drift, mixed.drift([solved("wells").drift, solved("moments").drift]), 512)
        < 0.003
    )


@pytest.mark.wide
def test_correlation_that_changes_with_time_and_state():
    """The first coordinate is bent, and the logarithms are Gaussian."""
    root = lambda t: jnp.array([[0.3, 0.0], [0.8 * (1 - 1.5 * t), 0.5]])
    flat = kb.Problem(
        [kb.Affine(0.0), kb.Affine([[-0.5, 0.1], [1.0, -1.0]])],
        diffusion=lambda t, z: root(t),
        x0=[0, 0],
        horizon=1,
        beliefs=[kb.Terminal(lambda z: z[0] * z[1], equals=0.1)],
    )
    logs, slope = (lambda x: x.at[0].set(jnp.log(x[0]))), lambda x: x.at[1].set(1)
    experts = [
        lambda t, x, drift=drift: slope(x) * (drift(t, logs(x)) + jnp.array([0.045, 0])) for drift in flat.experts
    ]
    belief = kb.Terminal(lambda x: jnp.prod(logs(x)), equals=0.1)
    bent = kb.solve(
        kb.Problem(experts, diffusion=lambda t, x: slope(x)[:, None] * root(t), x0=[1, 0], horizon=1, beliefs=[belief])
    )
    truth = kb.solve(flat)
    assert_allclose([bent.divergence, *bent.eta], [truth.divergence, *truth.eta], atol=3e-3)


FD = kb.FiniteDifference()


def drifting(first, second, target):
    return kb.Problem(
        [kb.Affine(*first), kb.Affine(*second)], diffusion=1, x0=0, horizon=1, beliefs=[kb.Mean(equals=target)]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "numbers",
    [
        ((0, 500), (0, 502), 502),
        ((0, -60), (0, 60), 1),
        ((-1, 0), (-2, 0), 2.5),
        pytest.param(((-1, 0), (-2, 0), 4.5), marks=pytest.mark.slow),
        ((-8, 0), (6, 1), 0.5),
    ],
    ids=["drift dominates", "omega underflows", "target beyond the box", "eight deviations out", "strong disagreement"],
)
def test_hard_regimes_agree_with_riccati(numbers):
    grid, truth = kb.solve(drifting(*numbers), FD), kb.solve(drifting(*numbers))
    assert_allclose([grid.divergence, *grid.eta], [truth.divergence, *truth.eta], rtol=2e-3, atol=2e-3)
    assert grid.value(0.5, truth.moments(0.5)[0]) == near(truth.value(0.5, truth.moments(0.5)[0]), rel=5e-3, abs=0.01)


@pytest.mark.slow
def test_drift_is_sane_outside_the_box():
    solution = kb.solve(drifting((-1, 0), (-1, 0), 1.0), FD)
    for x in (-1e3, 1e3):
        assert 0 < solution.drift(0.5, x) + x < 2 * solution.drift(0.5, 0)


@pytest.mark.slow
def test_coarse_grid_is_reported():
    assert (
        kb.solve(drifting((-1, 0), (-2, 0), 3.5), kb.FiniteDifference(64, 16), throw=False).result
        == kb.RESULTS.inaccurate
    )


@pytest.mark.slow
def test_a_target_beyond_the_range_of_omega_is_reported():
    solver = kb.FiniteDifference(384, 128)
    assert kb.solve(drifting((-1, 0), (-2, 0), 7.0), solver, throw=False).result == kb.RESULTS.inaccurate


@pytest.mark.slow
def test_square_root_volatility_away_from_zero():
    """The Laplace transform of the CIR process."""
    kappa, level, sigma, eta = 2.0, 0.05, 0.2, 30.0
    problem = kb.Problem(
        [kb.Affine(-kappa, kappa * level)],
        diffusion=lambda t, x: sigma * jnp.sqrt(x),
        x0=0.04,
        horizon=1,
        beliefs=[kb.Mean(equals=0)],
    )
    c = 1 + eta * sigma**2 * (1 - np.exp(-kappa)) / (2 * kappa)
    truth = 2 * kappa * level / sigma**2 * np.log(c) + eta * np.exp(-kappa) * 0.04 / c
    assert kb.solve(problem, eta=[eta]).value(0, 0.04) == near(truth, abs=1e-3)


@pytest.mark.slow
def test_an_edge_leaves_no_ringing_in_the_drift():
    """The ringing is a cell wide and moves with the grid, so only a dense scan finds it."""
    solution = kb.solve(brownian(kb.Probability(lambda x: x > 3, equals=0.1)))
    xs, tilt = np.linspace(-1, 4, 5001), 0.1 / 0.9 * stats.norm.cdf(3) / stats.norm.sf(3) - 1
    for t in (0.1, 0.5, 0.9):
        z = (xs - 3) / (1 - t) ** 0.5
        truth = tilt * stats.norm.pdf(z) / (1 + tilt * stats.norm.cdf(z)) / (1 - t) ** 0.5
        assert_allclose(jax.vmap(solution.drift, (None, 0))(t, xs), truth, atol=0.01)


@pytest.mark.slow
def test_the_drift_is_true_beside_an_edge_just_before_its_date():
    """Its divergence from the closed form, by quadrature over time and the optimum's density."""
    solution = kb.solve(brownian(kb.Probability(lambda x: x > 2, equals=0.9)))
    tilt, (z, dz) = 9 * stats.norm.cdf(2) / stats.norm.sf(2) - 1, np.linspace(-8, 8, 321, retstep=True)
    roots, step = np.linspace(0.002, 0.2, 100, retstep=True)  # of the time left
    xs, omega = 2 + np.outer(roots, z), 1 + tilt * stats.norm.cdf(z)
    found = jax.vmap(jax.vmap(solution.drift, (None, 0)))(1 - roots**2, xs)
    miss = found - tilt * stats.norm.pdf(z) / omega / roots[:, None]
    density = stats.norm.pdf(xs, scale=np.sqrt(1 - roots[:, None] ** 2)) * omega / (1 + tilt * stats.norm.sf(2))
    assert np.sum(miss**2 * density * roots[:, None] ** 2) * dz * step < 0.003


def test_a_well_that_no_pilot_reaches():
    """The cost is flat around the start, so nothing draws the optimum to the box's wall. Against implicit steps."""
    drift, cost = lambda x: -28 * x * (x**2 - 1), lambda x, exp=jnp.exp: -25 * exp(-8 * (x - 1) ** 2)
    (xs, h), steps = np.linspace(-2.2, 2.2, 2201, retstep=True), 4000
    down, up = ((1 / h**2 + side * drift(xs) / h) * (side * xs < 2.199) / (2 * steps) for side in (-1, 1))
    omega, bands = np.exp(-cost(xs, np.exp)), np.stack([-np.roll(up, 1), 1 + down + up, -np.roll(down, -1)])
    for _ in range(steps):
        omega = linalg.solve_banded((1, 1), bands, omega)
    belief = kb.Terminal(cost, equals=0)
    problem = kb.Problem([lambda t, x: drift(x)], diffusion=1, x0=-1, horizon=1, beliefs=[belief])
    assert value(kb.solve(problem, eta=1.0)) == near(-np.log(omega[600]), abs=0.02)
