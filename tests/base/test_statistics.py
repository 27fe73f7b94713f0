"""Statistics of weighted scenarios: NumPy's versions and JAX's, each against independent answers."""

import jax
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from klbary_jax._base import statistics

RNG = np.random.default_rng(0)
VALUES = (1e3 + RNG.standard_normal((30_000, 3, 2))).astype(np.float32)
UNEVEN = RNG.exponential(size=30_000) * (RNG.random(30_000) < 0.9)
WEIGHTS = {"even": np.full(30_000, 1 / 30_000), "uneven": UNEVEN / UNEVEN.sum()}


def as_it_is(fn):
    return fn


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("wrap", [as_it_is, jax.jit])
def test_statistics_are_numpys(wrap, kind):
    weights = WEIGHTS[kind]
    single = weights.astype(np.float32)
    spoilt = np.where(weights[:, None, None] > 0, VALUES, np.nan)
    mean = np.average(VALUES.astype(float), 0, weights)
    error = np.sqrt(np.tensordot(weights**2, (VALUES - mean) ** 2, 1))
    assert_allclose(wrap(statistics.mean_and_error)(spoilt, single), (mean, error), rtol=2e-4)
    assert_allclose(wrap(statistics.mean)(spoilt, single), mean, atol=1e-4)

    levels = np.array([0, 0.01001, 0.50001, 0.97501, 1], np.float32)
    quantiles = np.quantile(VALUES, levels, axis=0, weights=weights, method="inverted_cdf")
    assert_array_equal(wrap(statistics.quantile)(spoilt, single, levels), quantiles)
    excess = np.average(np.maximum(VALUES - quantiles[3], 0), 0, weights) / (1 - levels[3])
    assert_allclose(wrap(statistics.shortfall)(spoilt, single, levels[3]), quantiles[3] + excess, atol=2e-4)


def test_resampling_is_systematic_and_the_same_under_jit():
    weights = np.array([0.5, 0, 0.125, 0.375, 0], np.float32)
    picks = statistics.resampled(weights, jr.key(0), 88)
    assert_array_equal(np.bincount(picks, minlength=5), 88 * weights)
    assert np.any(np.diff(picks) < 0)
    assert_array_equal(jax.jit(statistics.resampled, static_argnums=2)(weights, jr.key(0), 88), picks)
