"""Named beliefs on tables and paths, and comparing scenarios."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import softmax

import klbary_jax as kb
from tests.held import SURVEY, TWO_PEAKS, brownian, falls_to, tilted

N = 50_000
Z = stats.norm.ppf((np.arange(N) + 0.5) / N)
EVEN = np.full(N, 1 / N)
FRAME = pd.DataFrame({"desk": "rates", "loss": Z, "other": np.random.default_rng(0).permutation(Z), "gap": np.nan})


def weights_of(found):
    return np.exp(np.asarray(found.log_weights, float)) / np.exp(np.asarray(found.log_weights, float)).sum()


def test_free_values_go_where_the_divergence_is_least():
    found = kb.reweight(Z, beliefs=[kb.Variance(jnp.abs, equals=0.2)])
    assert found.divergence == pytest.approx(0.054623, abs=1e-4) and found.achieved[0] == pytest.approx(0.676, abs=1e-3)
    found = kb.reweight(Z, beliefs=[kb.Shortfall(level=0.975, equals=3)])
    assert found.divergence == pytest.approx(0.01762, abs=5e-4)
    assert found.beliefs[0].value_at_risk == pytest.approx(2.325, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "variance"), [(0.5, 0.3), (0.3, 0.2), (0.65, 1.5), (0.5, 6.0)])
def test_a_free_variance_finds_the_best_peak(share, variance):
    values = 0.5 * Z + np.where(np.arange(N) % 100 < 100 * share, -2, 2)
    best = min(
        tilted([values[::7], (values[::7] - m) ** 2], [m, variance], EVEN[::7] / EVEN[::7].sum())
        for m in np.linspace(-2.1, 2.1, 43)
    )
    found = kb.reweight(values, beliefs=[kb.Variance(equals=variance)])
    assert np.cov(values, aweights=weights_of(found), ddof=0) == pytest.approx(variance, 1e-3)
    assert best - 0.02 < found.divergence < best + 2e-3


@pytest.mark.parametrize("target", [6.2, 9.0])
def test_a_free_shortfall_of_a_discrete_loss(target):
    losses = stats.poisson(3).ppf(stats.norm.cdf(Z))
    atoms, counts = np.unique(losses, return_counts=True)
    cost = lambda q: tilted(q + np.maximum(atoms - q, 0) / 0.05, target, counts / N)
    costs = [cost(q) for q in np.arange(4, target, 0.125)]
    found = kb.reweight(losses, beliefs=[kb.Shortfall(level=0.95, equals=target)])
    assert found.divergence == pytest.approx(min(costs) if target < 7 else max(costs), abs=1e-4)


def test_a_free_correlation_and_higher_moments():
    beliefs = [kb.Correlation(of=("loss", "other"), equals=0.6)]
    found = kb.reweight(FRAME, beliefs=beliefs)
    covariance = np.cov(FRAME[["loss", "other"]].T, aweights=weights_of(found))
    assert covariance[0, 1] / np.prod(np.diag(covariance)) ** 0.5 == pytest.approx(0.6, abs=1e-3)
    assert found.divergence == pytest.approx(-np.log(0.64) / 2, abs=0.01)
    values = np.linspace(-1, 1, 41)

    def standardised(weights, k):
        centred = values - weights @ values
        return weights @ centred**k / (weights @ centred**2) ** (k / 2)

    for belief, k, target in ((kb.Skewness, 3, 0.7), (kb.Kurtosis, 4, 2.4)):
        met = {"type": "eq", "fun": lambda logs, k=k, target=target: standardised(softmax(logs), k) - target}
        best = optimize.minimize(
            lambda logs: stats.entropy(softmax(logs), np.ones(41)), values / 9, constraints=met, tol=1e-10
        )
        found = kb.reweight(values, beliefs=[belief(equals=target)])
        assert standardised(weights_of(found), k) == pytest.approx(target, abs=2e-3)
        assert found.divergence == pytest.approx(best.fun, abs=5e-4)


def test_relative_targets_refer_to_the_prior():
    prior = np.exp(0.3 * Z)
    beliefs = [
        kb.Quantile(of="loss", level=0.99, equals=kb.Relative(scale=1.1)),
        kb.Mean(of="other", equals=kb.Relative(deviations=0.2)),
    ]
    found = kb.reweight(FRAME, beliefs=beliefs, prior=prior)
    assert weights_of(found) @ (Z <= 1.1 * (0.3 + 2.3263)) == pytest.approx(0.99, abs=2e-4)
    assert weights_of(found) @ FRAME.other == pytest.approx(0.2, abs=0.01)
    assert found.labels == ("beliefs[0] (loss) P(below)", "beliefs[1] (other)")


@pytest.mark.slow
def test_certainty_conditions():
    columns = np.column_stack([Z > 0, FRAME.other])
    named = kb.reweight(
        FRAME, beliefs=[kb.Probability(lambda x: x > 0, of="loss", equals=1), kb.Mean(of="other", equals=0.3)]
    )
    for found in (named, kb.reweight(columns, equals=[1, 0.3])):
        assert np.array_equal(found.weights > 0, Z > 0) and found.eta[0] == -np.inf
        assert found.divergence == pytest.approx(np.log(2) + tilted(FRAME.other[Z > 0], 0.3, 2 * EVEN[Z > 0]), abs=1e-4)
    with pytest.raises(kb.SolveError, match="infeasible.*up, down"):
        kb.reweight(
            Z,
            beliefs=[
                kb.Probability(lambda x, k=k: k * x > 1, equals=1, name=name) for k, name in ((1, "up"), (-1, "down"))
            ],
        )


class Apart:
    def cdf(self, x):
        return (stats.uniform(-2, 1).cdf(x) + stats.uniform(0.5, 1).cdf(x)) / 2


@pytest.mark.slow_cases("normal", "apart")
@pytest.mark.parametrize(
    ("law", "divergence"),
    [(TWO_PEAKS, 0.557067), (stats.norm(0.5, 1.1), 0.134690), (Apart(), np.log(np.pi / 2) / 2 + 41 / 48)],
    ids=["two peaks", "normal", "apart"],
)
def test_a_law_on_a_table(law, divergence):
    found = kb.reweight(Z, beliefs=[kb.Distribution(law=law)])
    assert found.divergence == pytest.approx(divergence, abs=2e-3)
    assert np.max(np.abs(np.cumsum(weights_of(found)) - law.cdf(Z))) < 3e-3


def test_a_histogram_and_a_discrete_law_on_a_table():
    assert kb.reweight(Z, beliefs=[kb.Histogram(**SURVEY)]).divergence == pytest.approx(0.048191, abs=1e-4)
    counts = stats.poisson(3).ppf(stats.norm.cdf(Z))
    found = kb.reweight(counts, beliefs=[kb.Distribution(law=stats.poisson(4))])
    assert found.divergence == pytest.approx(4 * np.log(4 / 3) - 1, abs=2e-3)
    with pytest.raises(kb.SolveError, match="mass where the model has none.*count"):
        kb.reweight(Z + 3, beliefs=[kb.Distribution(law=stats.poisson(4), name="count")])


@pytest.mark.slow
def test_free_values_under_jit_and_grad():
    def mean(variance):
        found = kb.reweight(Z[::10], beliefs=[kb.Variance(jnp.abs, equals=variance)])
        return found.achieved[0]

    assert jax.jit(jax.grad(mean))(0.2) == pytest.approx(float(mean(0.22) - mean(0.18)) / 0.04, 0.02)


def test_a_running_belief_may_switch_on_saved_times():
    ts = np.array([0, 0.1, 0.15, 0.2, 0.25, 0.3, 0.32, 0.4, 0.5, 0.52, *np.linspace(0.6, 1, 60)], np.float32)
    levels = 1000 + np.random.default_rng(0).standard_normal(2000)
    paths = kb.Paths(jnp.asarray(ts), jnp.asarray(np.outer(levels, np.ones(ts.size))), jnp.zeros(2000))
    window = kb.Running(lambda t, x: jnp.where((t >= 0.3) & (t < 0.5), x / 0.2, 0), equals=1000.3)
    assert kb.reweight(paths, beliefs=[window]).weights @ (levels - 1000) == pytest.approx(0.3, abs=2e-3)


@pytest.mark.slow
def test_beliefs_on_paths():
    own = lambda problem, **more: kb.sample(
        problem.expert(0), key=jr.key(0), num_paths=N, num_steps=64, grid="even", **more
    )
    carrying, plain = own(brownian(falls_to(-9, 0)), save_at=[0.5, 1]), own(brownian())
    for paths in (carrying, plain):
        found = kb.reweight(paths, beliefs=[falls_to(-1, 0.5)])
        assert found.divergence == pytest.approx(stats.entropy([1, 1], [0.317311, 0.682689]), abs=0.008)
        assert bool(found.notes) == (paths is plain)
    found = kb.reweight(plain, beliefs=[kb.Mean(equals=0.3, at=0.5), kb.TimeAverage(at_least=-1)])
    assert found.divergence == pytest.approx(0.09, abs=0.008) and found.achieved[1] == pytest.approx(0.225, abs=0.01)
    for belief, message in (
        (kb.Mean(equals=0, at=0.3), "not saved"),
        (kb.Mean(of=kb.Maximum(), equals=1), "whole path"),
    ):
        with pytest.raises(ValueError, match=rf"beliefs\[0\].*{message}"):
            kb.reweight(carrying, beliefs=[belief])
    assert kb.compare(carrying, kb.reweight(carrying, beliefs=[falls_to(-1, 0.5)])).labels == ("minimum", "x")


@pytest.mark.parametrize(
    ("belief", "message"),
    [
        (kb.Mean(of="los", equals=0), "'los'"),
        (kb.Mean(of="gap", equals=0), "`gap`.*NaN"),
        (falls_to(-1, 0.2, "loss"), "no times"),
    ],
)
def test_mistakes_on_a_table_name_the_belief(belief, message):
    with pytest.raises(ValueError, match=rf"beliefs\[0\].*{message}"):
        kb.reweight(FRAME, beliefs=[belief])


def test_compare_ranks_columns_by_how_far_they_moved():
    frame = FRAME.drop(columns="gap").rename(columns={"loss": "<b>$loss$"})[["other", "desk", "<b>$loss$"]]
    weights = np.exp(0.5 * Z)
    found = kb.compare(frame, weights)
    table = found.to_pandas()
    assert list(table.index) == ["<b>$loss$", "other"] and "desk" in found.notes[0] and "<b>" not in found._repr_html_()
    expected = [2 * stats.norm.cdf(0.25) - 1, 0, 0.5, 1, 1, -2.3263, -1.8263]
    np.testing.assert_allclose(table.iloc[0, :7], expected, atol=2e-3)
    assert "after" in str(found)
    np.testing.assert_allclose(kb.compare((frame, weights), frame).before, found.after)
    assert kb.compare(Z, Z + 1).distance[0] == pytest.approx(2 * stats.norm.cdf(0.5) - 1, abs=1e-3)
    with pytest.raises(ValueError, match="weight for each"):
        kb.compare(frame, weights[1:])
