"""A backtest over a growing table compiles nothing, and its padding changes no result."""

import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import klbary_jax as kb
from klbary_jax.estimate._experts import pit_distance
from tests.cases import compilations, near

TABLE = pd.DataFrame(np.random.default_rng(0).standard_normal((4000, 3)) + [0, 0, 500], columns=["a", "b", "c"])
TARGETS = np.array([0.3, -0.2, 500.1])


def by_scipy(values):
    """The weights that meet the targets."""
    centred = values - TARGETS
    eta = optimize.root(lambda eta: special.softmax(centred @ eta) @ centred, np.zeros(3)).x
    return special.softmax(centred @ eta)


def backtest_step(count):
    table = TABLE[:count]
    labelled = table.assign(side=np.where(table.a > 0, "up", "down"))
    views = [
        kb.Probability(lambda side: side == "up", of="side", equals=0.6),
        kb.Quantile(of="b", level=0.9, equals=kb.Relative(scale=1.1)),
    ]
    by_views = kb.reweight(labelled, beliefs=views)
    assert np.asarray(by_views.weights) @ (table.a > 0) == near(0.6, abs=1e-4)

    truth = by_scipy(table.to_numpy())
    for found in kb.reweight(table, equals=TARGETS), kb.reweight(table, beliefs=[kb.Mean(equals=TARGETS)]):
        assert_allclose(found.weights, truth, rtol=1e-3)
        assert found.ess == near(1 / (count * truth @ truth), rel=1e-3)
        assert found.divergence == near(truth @ np.log(count * truth), rel=1e-3)
        assert_allclose(kb.attribute(found).responses.sum(axis=0)[0], TARGETS - table.mean(), atol=1e-3)
        assert kb.compare(table, found).labels == ("a", "b", "c")


@pytest.mark.slow
def test_reweighting_more_rows_compiles_nothing(programs_kept):
    backtest_step(3600)
    with compilations() as seen:
        for count in 3601, 3999, 4000:
            backtest_step(count)
    assert not seen


def statistics_of(count):
    xs = TABLE.to_numpy(np.float32)[:count]
    paths = kb.Paths(*jax.device_put([np.arange(3, dtype=np.float32), xs, np.zeros(count, np.float32)]))
    assert paths.mean(lambda xs: xs[1] > 1) == near(np.mean(xs[:, 1] > 1))
    assert_allclose(paths.standard_error(), xs.std(axis=0, dtype=float) / count**0.5, rtol=1e-4)
    assert_allclose(paths.quantile(0.95), np.quantile(xs, 0.95, axis=0, method="inverted_cdf"))
    assert paths.shortfall(0.0, lambda xs: xs[0]) == near(xs[:, 0].mean(), abs=1e-5)
    assert paths.ess == near(1, abs=1e-5)
    assert len(paths.resample(key=jr.key(0)).at(1).to_pandas()) == count


def test_statistics_of_more_paths_compile_nothing(programs_kept):
    statistics_of(3600)
    with compilations() as seen:
        statistics_of(3601)
    assert not seen


def test_fitting_a_longer_history_compiles_nothing(programs_kept):
    history = TABLE[:200].set_axis(pd.date_range("2000-01-01", periods=200, freq="MS")).ewm(alpha=0.3).mean()

    def fit_and_score(history):
        experts = kb.estimate.fit_affine(history, periods=1)
        experts.problem(horizon=1)
        return experts.score(history)

    fit_and_score(history[:190])
    with compilations() as seen:
        score = fit_and_score(history[:180])
    assert not seen
    assert_allclose(score.pit_distance, pit_distance(score.pit), rtol=1e-4)


def test_the_distance_with_ties_is_kolmogorovs():
    values = np.round(TABLE[["a", "b"]].to_numpy(), 1)
    counts = 1 + (values[:, 0] > 0.5) + 2 * (values[:, 1] < 0)
    repeated = np.repeat(values, counts, axis=0)
    truth = np.sort(stats.ks_2samp(values, repeated, method="asymp").statistic)[::-1]
    assert_allclose(kb.compare(values, counts / counts.sum()).distance, truth)
    assert_allclose(kb.compare(values, repeated).distance, truth)
