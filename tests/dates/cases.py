"""Beliefs across dates with known answers, and Gaussian conditioning in float64 with no code of the package's."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg

import klbary_jax as kb
from tests.cases import ROOT

FED = ROOT.parent / "shared" / "data"
FOLLOWED = ["Unemployment rate", "Real GDP growth", "3-month Treasury rate"]
EIGHT = [
    *FOLLOWED,
    *("CPI inflation rate", "10-year Treasury yield", "BBB corporate yield", "Mortgage rate"),
    "Real disposable income growth",
]
TRUTHS = {"zigzag": 4.5, "between": 0.096574, "year-two": 0.087753, "worst-quarter": 0.182895, "given": 0.069336}


def walk(*beliefs, horizon=1.0, **options):
    return kb.Problem([kb.Affine(0.0)], diffusion=1.0, x0=0.0, horizon=horizon, beliefs=beliefs, names="x", **options)


def across_dates(name):
    halves, quarters = (kb.At(date=0.5), "x"), (*(kb.At(date=q / 4) for q in (1, 2, 3)), "x")
    if name == "year-two":
        belief = kb.Probability(lambda then, now: now < 0.8 * then, of=(kb.At("price", date=1), "price"), equals=0.25)
        return kb.models.black_scholes(growth=0.05, volatility=0.2, x0=100, horizon=2, beliefs=[belief])
    worst = lambda *xs: jnp.any(jnp.diff(jnp.array([0, *xs])) < -1)
    beliefs = {
        "zigzag": kb.Mean(at=[1 / 3, 2 / 3, 1], equals=[1, 0, 1]),
        "between": kb.Mean(lambda then, now: (now - then) ** 2, of=halves, equals=0.25),
        "worst-quarter": kb.Probability(worst, of=quarters, equals=0.3),
        "given": kb.Probability(lambda then, now: now > 0, given=lambda then, now: then > 0, of=halves, equals=0.5),
    }
    return walk(beliefs[name])


def joint_law(matrix, offset, root, x0, times):
    """The mean and the covariance of an affine diffusion at these times, stacked by time (Van Loan's method)."""
    matrix, offset, root, mean = (np.asarray(each, float) for each in (matrix, offset, root, x0))
    d, n = mean.size, len(times)
    means, joint, spread = np.zeros((n, d)), np.zeros((n, d, n, d)), np.zeros((d, d))
    for i, dt in enumerate(np.diff(times, prepend=0)):
        flow = linalg.expm(dt * np.vstack([np.c_[matrix, offset], np.zeros(d + 1)]))
        block = linalg.expm(dt * np.block([[-matrix, root @ root.T], [0 * matrix, matrix.T]]))
        step = flow[:d, :d]
        means[i] = mean = step @ mean + flow[:d, d]
        joint[i, :, i] = spread = step @ spread @ step.T + step @ block[:d, d:]
        for j in range(i):
            joint[i, :, j] = step @ joint[i - 1, :, j]
            joint[j, :, i] = joint[i, :, j].T
    return means.ravel(), joint.reshape(n * d, n * d)


def conditioned(mean, covariance, targets, uncertainty=0.0):
    """The means after some are moved to their targets, where NaN is free; and the divergence."""
    held = np.isfinite(targets := np.ravel(targets))
    own = covariance[np.ix_(held, held)]
    pull = np.linalg.solve(own + np.diag((np.ravel(uncertainty) + 0 * targets)[held] ** 2), (targets - mean)[held])
    return mean + covariance[:, held] @ pull, pull @ own @ pull / 2


def stress_test(series=EIGHT, followed=FOLLOWED, periods=2):
    """The Federal Reserve's severely adverse scenario."""
    history = kb.estimate.read_series(FED / "fed_history.csv", columns=series)
    scenario = kb.estimate.read_series(FED / "fed_severely_adverse.csv", columns=followed)
    experts = kb.estimate.fit_affine(history, periods=periods)
    return experts.problem(horizon=scenario.index[-1], beliefs=[kb.MeanPath(scenario)]), scenario


def whole_stress_test():
    """On all sixteen series, of which six are followed."""
    names = list(kb.estimate.read_series(FED / "fed_history.csv").columns)
    return stress_test(names, [names[i] for i in (0, 4, 5, 6, 8, 13)])
