import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from tests.cases import assert_within, brownian, case, near, square

KEY = jr.key(0)


@pytest.mark.parametrize(
    ("model", "expected"), [(0, (0.2845, -0.7458)), (1, (0.4292, -0.7177)), (None, (0.3491, -0.5989))]
)
def test_table_1(model, expected):
    problem = case("interval").problem
    paths = kb.sample(problem.average() if model is None else problem.expert(model), key=KEY, num_paths=40_000)
    beliefs = lambda xs: [jnp.trapezoid(1.0 * (xs < paths.ts), paths.ts) - 0.2, ((0.8 < xs[-1]) & (xs[-1] < 1.2)) - 0.9]
    assert_within(paths.mean(beliefs), expected, paths.standard_error(beliefs), bias=0.002)


@pytest.mark.slow
def test_models_share_noise_and_saving_leaves_paths_alone():
    problem = kb.Problem([lambda t, x: 1.0, lambda t, x: 3.0], diffusion=[[1, 0], [1, 2]], x0=[0, 0], horizon=2)
    first, second = (kb.sample(problem.expert(k), key=KEY, num_paths=7, num_steps=20) for k in (0, 1))
    assert first.xs.shape == (7, 21, 2)
    assert_allclose(second.xs - first.xs, np.broadcast_to(2 * first.ts[:, None], (7, 21, 2)), atol=1e-5)
    some = kb.sample(problem.expert(0), key=KEY, num_paths=7, num_steps=20, save_at=first.ts[::5])
    assert_allclose(some.xs, first.xs[:, ::5], atol=1e-6)


@pytest.mark.slow
def test_own_grid_and_long_graded_grid():
    own = kb.sample(brownian().average(), key=KEY, num_paths=20_000, grid=[0, 0.1, 0.7, 1])
    assert_allclose(own.ts, [0, 0.1, 0.7, 1])
    assert_within(own.mean(square), own.ts, own.standard_error(square))
    long = kb.sample(brownian(horizon=1e-6).average(), key=KEY, num_paths=2, num_steps=5000)
    assert np.all(np.diff(long.ts) > 0) and long.ts[0] == 0 and long.ts[-1] == np.float32(1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "order"), [(None, 2), (diffrax.Euler(), 1)])
def test_weak_order(scheme, order):
    model = kb.Problem([lambda t, x: -2 * jnp.abs(x)], diffusion=1e-6, x0=1.0, horizon=1).average()
    ends = [
        kb.sample(model, key=KEY, num_paths=1, num_steps=steps, grid="even", scheme=scheme).xs[0, -1]
        for steps in (16, 32)
    ]
    assert np.log2((ends[0] - np.exp(-2)) / (ends[1] - np.exp(-2))) == near(order, abs=0.15)


@pytest.mark.parametrize(
    "name", ["ItoMilstein", "EulerHeun", "Heun", "Midpoint", "Ralston", "ReversibleHeun", "StratonovichMilstein"]
)
@pytest.mark.slow
def test_supported_schemes_give_the_law(name):
    model = kb.Problem([kb.Affine(-1.0, lambda t: 2 * t)], diffusion=0.5, x0=0, horizon=1).average()
    ends = kb.sample(model, key=KEY, num_steps=200, save_at=[1.0], scheme=getattr(diffrax, name)()).xs
    variance = (1 - np.exp(-2)) / 8
    assert_within([ends.mean(), ends.var()], [2 / np.e, variance], [variance**0.5 / 100, variance / 70], 0.003)


@pytest.mark.parametrize(
    "scheme",
    [
        diffrax.HalfSolver(diffrax.Euler()),
        diffrax.ShARK(),
        diffrax.SEA(),
        diffrax.SPaRK(),
        diffrax.ALIGN(),
        diffrax.Tsit5(),
    ],
    ids=lambda scheme: type(scheme).__name__,
)
def test_other_schemes_are_refused(scheme):
    with pytest.raises(ValueError, match="`scheme`.*diffrax.Euler"):
        kb.sample(brownian().average(), key=KEY, scheme=scheme)


@pytest.mark.slow
def test_state_dependent_volatility_is_ito():
    model = brownian(x0=1.0, diffusion=lambda t, x: 0.5 * x).average()
    paths = kb.sample(model, key=KEY, save_at=[1.0])
    assert_within(paths.mean(), 1.0, paths.standard_error())
    with pytest.raises(ValueError, match="Ito"):
        kb.sample(model, key=KEY, scheme=diffrax.Heun())


@pytest.mark.wide
def test_default_steps_follow_fast_mean_reversion():
    paths = kb.sample(
        kb.Problem([kb.Affine(-20.0)], diffusion=1, x0=0, horizon=100).average(),
        key=KEY,
        num_paths=2000,
        save_at=[50.0],
    )
    assert_within(paths.mean(square), 1 / 40, paths.standard_error(square))


def test_weighted_statistics():
    """Standard normals tilted by exp(x / 2) are normals with mean 1/2."""
    xs = jr.normal(KEY, (200_000, 1))
    paths = kb.Paths(jnp.ones(1), xs, jax.nn.log_softmax(xs[:, 0] / 2))
    assert_within(paths.mean(), 0.5, paths.standard_error())
    assert paths.ess == near(np.exp(-0.25), abs=0.01)
    assert_allclose(paths.quantile([0.05, 0.9])[:, 0], stats.norm(0.5).ppf([0.05, 0.9]), atol=0.02)
    assert paths.shortfall(0.95, lambda xs: -xs[-1]) == near(
        stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 - 0.5, abs=0.02
    )
    equal = paths.resample(key=KEY, num_paths=50_000)
    assert equal.ess == near(1) and equal.mean()[0] == near(0.5, abs=0.02)


def test_at_selects_a_date():
    paths = kb.Paths(jnp.array([10.0, 20, 30]), jnp.array([[1.0, 2, 3]]), jnp.zeros(1))
    assert paths.at(20).mean(lambda xs: xs[-1]) == 2
    with pytest.raises(ValueError, match="`save_at`"):
        paths.at(15)
    with pytest.raises(ValueError, match=r"jax\.numpy"):
        paths.mean(lambda xs: np.maximum(xs[-1], 2))


def test_to_pandas():
    frame = kb.Paths(jnp.array([0.0, 1]), jnp.arange(8.0).reshape(2, 2, 2), jnp.log(jnp.array([0.25, 0.75]))).to_pandas(
        ["a", "b"]
    )
    assert frame.loc[1, 0.0].to_dict() == near({"a": 4, "b": 5, "weight": 0.75})


@pytest.mark.slow
def test_exploding_paths_are_named_with_the_time():
    with pytest.raises(kb.SolveError, match=r"drift exploded.*t = 0\.5"):
        kb.sample(kb.Problem([lambda t, x: x**2], diffusion=1e-3, x0=2, horizon=1).average(), key=KEY, num_paths=8)


@pytest.mark.parametrize(
    ("option", "value"),
    [("num_paths", 10**11), ("num_paths", 0), ("save_at", [2.0]), ("grid", [0.1, 1]), ("grid", "odd"), ("key", 3)],
)
def test_bad_option_is_named(option, value):
    with pytest.raises(ValueError, match=f"`{option}`"):
        kb.sample(brownian().average(), **{"key": KEY, option: value})
