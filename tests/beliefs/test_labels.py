"""Labelled numbers are matched to what they are about, or refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import klbary_jax as kb

SHUFFLED = pd.Series({"gas": 2.0, "oil": 1.0})
DATES = ["2025-03-31", "2025-09-30"]
BY_DATE = pd.DataFrame({"gas": [4.0, 2.0], "oil": [3.0, 1.0]}, pd.to_datetime(DATES[::-1]))
DRIFT = kb.Affine(0.0)


def problem(*beliefs, **more):
    model = {"diffusion": 1.0, "x0": [0.0, 0.0], "horizon": 1.0, "names": ["oil", "gas"], "start": "2024-12-31"}
    return kb.Problem([DRIFT], beliefs=beliefs, **model | more)


@pytest.mark.parametrize(
    ("kind", "labelled", "plain"),
    [
        (kb.Mean, {"equals": SHUFFLED}, {"equals": [1, 2]}),
        (kb.Mean, {"at_least": dict(SHUFFLED), "at_most": [1.5, 3]}, {"at_least": [1, 2], "at_most": [1.5, 3]}),
        (kb.Mean, {"equals": 0, "uncertainty": xr.DataArray(SHUFFLED)}, {"equals": 0, "uncertainty": [1, 2]}),
        (kb.Mean, {"equals": kb.Relative(shift=SHUFFLED)}, {"equals": kb.Relative(shift=[1, 2])}),
        (kb.Mean, {"equals": SHUFFLED[::-1], "of": ("gas", "oil")}, {"equals": [2, 1], "of": ("gas", "oil")}),
        (kb.Mean, {"equals": BY_DATE, "at": DATES}, {"equals": [[1, 2], [3, 4]], "at": DATES}),
        (kb.Mean, {"equals": SHUFFLED, "at": DATES}, {"equals": [[1, 2], [1, 2]], "at": DATES}),
        (kb.Mean, {"equals": BY_DATE.oil, "at": DATES, "of": "oil"}, {"equals": [1, 3], "at": DATES, "of": "oil"}),
        (kb.Mean, {"equals": {1: 3.0, 0.5: 1.0}, "at": [0.5, 1]}, {"equals": [1, 3], "at": [0.5, 1]}),
        (kb.Volatility, {"equals": SHUFFLED, "mean": -SHUFFLED}, {"equals": [1, 2], "mean": [-1, -2]}),
        (kb.Correlation, {"equals": 0.5, "volatilities": SHUFFLED}, {"equals": 0.5, "volatilities": [1, 2]}),
        (kb.Quantile, {"level": 0.9, "equals": SHUFFLED}, {"level": 0.9, "equals": [1, 2]}),
        (kb.TimeBelow, {"barrier": SHUFFLED, "equals": 0.5}, {"barrier": [1, 2], "equals": 0.5}),
    ],
)
def test_a_belief_is_the_one_stated_in_order(kind, labelled, plain):
    assert eqx.tree_equal(problem(kind(**labelled)).beliefs, problem(kind(**plain)).beliefs)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kb.Mean(equals=SHUFFLED[:1]), "`equals`.*lacks 'oil'"),
        (lambda: kb.Mean(equals=0, uncertainty={"oil": 1, "coal": 1}), "`uncertainty`.*also has 'coal'"),
        (lambda: kb.Mean(jnp.square, equals=SHUFFLED), "`equals` has the labels"),
        (lambda: kb.Mean(at_least=SHUFFLED, at_most=[3, 1.5]), "must not exceed"),
        (lambda: kb.Mean(equals=BY_DATE.oil, at=["2025-03-31", "2025-06-30"]), "dates in `at`.*lacks '2025-06-30'"),
        (lambda: kb.Variance(equals=-SHUFFLED), "must be positive"),
    ],
)
def test_labels_that_do_not_match_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        problem(build())


def test_traced_targets_are_matched():
    target = jax.jit(lambda gas: problem(kb.Mean(equals={"gas": gas, "oil": 1.0})).beliefs[0].lower)
    assert_allclose(target(2.0), [1, 2])


def test_bins_that_were_counted_are_put_in_order():
    counted = pd.Series(pd.cut([-2, 0, 0, 0, 2, 2, 2, 2, 2, 2], [-np.inf, -1, 1, np.inf])).value_counts(normalize=True)
    assert_allclose(kb.Histogram(edges=[-1, 1], probabilities=counted).probabilities, [0.1, 0.3, 0.6])


def test_bounds_are_matched():
    assert_allclose(problem(lower=-SHUFFLED).lower, [-1, -2])


def test_a_state_and_a_path_are_matched():
    experts = [kb.Affine(np.diag([-1.0, -3.0])), kb.Affine(0.0)]
    stated = kb.Problem(experts, diffusion=1.0, x0=[0.0, 0.0], horizon=1.0, names=["oil", "gas"])
    assert_allclose(kb.average_drift(stated, 0.5, SHUFFLED), [-0.5, -3])
    posterior = kb.posterior_weights(stated, [0, 0.1], pd.DataFrame([SHUFFLED, SHUFFLED]))
    speeds = np.array([1, 3])
    variances = -np.expm1(-0.2 * speeds) / (2 * speeds)
    misses = np.array([1, 2]) * np.expm1(-0.1 * speeds)
    ratios = np.exp(-(misses**2) / (2 * variances)) * np.sqrt(0.1 / variances)
    assert posterior[0] / posterior[1] == pytest.approx(ratios.prod(), rel=1e-4)


def test_a_models_experts_are_matched():
    speed = pd.Series({"hawk": 1.0, "dove": 2.0})
    level = {"dove": 0.01, "hawk": 0.05}
    weights = pd.Series({"dove": 0.25, "hawk": 0.75})
    model = {"volatility": 0.01, "x0": 0.0, "horizon": 1.0}
    rates = kb.models.vasicek(speed=speed, level=level, weights=weights, **model)
    assert kb.average_drift(rates, 0, 0.0) == pytest.approx(0.75 * 0.05 + 0.25 * 2 * 0.01)
    with pytest.raises(ValueError, match="`level` differ from those of `speed`: it lacks 'dove'"):
        kb.models.vasicek(speed=speed, level={"hawk": 0.05}, **model)


def test_hestons_start_is_matched():
    model = {"growth": 0.0, "speed": 1.0, "level": 0.04, "volatility": 0.2, "correlation": 0.0, "horizon": 1.0}
    assert_allclose(kb.models.heston(x0=pd.Series({"variance": 0.04, "price": 100}), **model).x0, [100, 0.04])
