"""Everyday jobs, from stating the problem to its scenarios, against the same jobs in plain NumPy.

Each rival is written for its one job, in float32 where that is quicker, and takes any weights from `entropy-pooling`.
With a job's name as its argument, this prints that job's first time in the process.
"""

import sys
from tempfile import TemporaryDirectory

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from scipy import stats

import klbary_jax as kb

from .common import best_time, in_new_process, row, timed

KEY = jr.key(0)
REPEATS = 15


def entropy_pooling(values, targets):
    """The weights of least divergence that give the columns these means."""
    from entropy_pooling import ep

    rows = np.vstack([np.ones(len(values)), np.transpose(values)])
    return ep(np.full((len(values), 1), 1 / len(values)), rows, np.append(1, targets)[:, None])[:, 0]


def simulated_history(series=8, quarters=160):
    rng = np.random.default_rng(0)
    slope = 0.7 * np.eye(series) + 0.05 * rng.standard_normal((series, series))
    rows = rng.standard_normal((quarters, series)) @ np.linalg.cholesky(0.6 * np.eye(series) + 0.4).T
    for i in range(1, quarters):
        rows[i] += slope @ rows[i - 1]
    index = pd.date_range(end="2024-10-01", periods=quarters, freq="QS")
    return pd.DataFrame(rows, index, [f"s{i}" for i in range(series)])


HISTORY = simulated_history()
AHEAD = pd.date_range("2025-01-01", periods=12, freq="QS")
PATH = pd.DataFrame(np.outer(np.sin(np.arange(1, 13) / 4), [2, -1, 1]), AHEAD, HISTORY.columns[:3])


def forecast_solution():
    experts = kb.estimate.fit_affine(HISTORY, periods=1)
    return kb.solve(experts.problem(horizon=AHEAD[-1], beliefs=[kb.MeanPath(PATH)]))


def forecast_draws(solution):
    return kb.sample(solution, key=KEY, save_at=AHEAD).xs


def forecast():
    return forecast_draws(forecast_solution())


def rival_forecast_model():
    """A VAR(1) by least squares, with the least shifts of its shocks that put its means on the path."""
    rows = HISTORY.to_numpy()
    design = np.column_stack([np.ones(len(rows) - 1), rows[:-1]])
    fitted = np.linalg.lstsq(design, rows[1:], rcond=None)[0]
    root = np.linalg.cholesky(np.cov((rows[1:] - design @ fitted).T))
    steps, followed = PATH.shape
    mean = rows[-1]
    responses = np.zeros((len(mean), steps, len(mean)))
    loadings, misses = [], []
    for i in range(steps):
        mean = fitted[0] + mean @ fitted[1:]
        responses = np.tensordot(fitted[1:].T, responses, 1)
        responses[:, i] = root
        loadings.append(responses[:followed].reshape(followed, -1))
        misses.append(PATH.to_numpy()[i] - mean[:followed])
    loadings = np.vstack(loadings)
    shifts = loadings.T @ np.linalg.solve(loadings @ loadings.T, np.concatenate(misses))
    return [np.float32(each) for each in (rows[-1], fitted[0] + shifts.reshape(steps, -1) @ root.T, fitted[1:], root.T)]


def rival_forecast_draws(model):
    last, offsets, slope, root = model
    paths = np.random.default_rng(0).standard_normal((len(offsets), 10_000, len(last)), np.float32) @ root
    for i, offset in enumerate(offsets):
        paths[i] += offset + (paths[i - 1] if i else last) @ slope
    return paths


MONTHS = np.arange(1, 361) / 12


def vasicek():
    rates = kb.models.vasicek(
        speed=0.1, level=0.04, volatility=0.01, x0=0.03, horizon=30, beliefs=[kb.Mean(equals=0.05)]
    )
    return kb.sample(kb.solve(rates), key=KEY, save_at=MONTHS).xs


def rival_vasicek():
    """Exact steps about the mean, which the view shifts by each month's covariance with the last."""
    variances = 0.01**2 * -np.expm1(-0.2 * MONTHS) / 0.2
    means = 0.04 - 0.01 * np.exp(-0.1 * MONTHS)
    means += (0.05 - means[-1]) * variances * np.exp(-0.1 * (30 - MONTHS)) / variances[-1]
    paths = np.random.default_rng(0).standard_normal((MONTHS.size, 10_000), np.float32)
    paths *= np.float32(variances[0] ** 0.5)
    for i in range(1, MONTHS.size):
        paths[i] += np.float32(np.exp(-0.1 / 12)) * paths[i - 1]
    paths += np.float32(means)[:, None]
    return paths


def claims():
    book = kb.models.compound_poisson(rate=200, size=stats.lognorm(1.0), horizon=1)
    return kb.sample(book.average(), key=KEY, num_paths=100_000, save_at=[1.0]).xs


def rival_claims():
    rng = np.random.default_rng(0)
    ends = np.cumsum(rng.poisson(200, 100_000))
    sizes = rng.standard_normal(ends[-1], np.float32)
    return np.add.reduceat(np.exp(sizes, out=sizes), np.append(0, ends[:-1]))


def merton(solver=None):
    fall = kb.Probability(lambda price: price < 70, of="price", equals=0.1)
    crashes = {"rate": 0.5, "jump_mean": -0.15, "jump_volatility": 0.1}
    stock = kb.models.merton(growth=0.05, volatility=0.15, **crashes, x0=100, horizon=1, beliefs=[fall])
    solution = kb.solve(stock, solver, key=solver and KEY)
    return kb.sample(solution, key=KEY, num_paths=100_000, save_at=MONTHS[:12]).xs


def merton_by_monte_carlo():
    return merton(kb.MonteCarlo())


def rival_merton():
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.5 / 12, (12, 100_000)).astype(np.float32)
    drift = (0.05 - 0.5 * np.expm1(-0.15 + 0.1**2 / 2) - 0.15**2 / 2) / 12
    moves = rng.standard_normal(counts.shape, np.float32) * np.sqrt(0.15**2 / 12 + 0.1**2 * counts)
    prices = 100 * np.exp(np.cumsum(moves + np.float32(drift) - 0.15 * counts, axis=0))
    return prices, entropy_pooling(prices[-1][:, None] < 70, [0.1])


BASKET_ROOT = np.float32(np.linspace(0.15, 0.4, 8)[:, None] * np.linalg.cholesky(0.6 * np.eye(8) + 0.4))


def basket():
    tail = kb.Probability(lambda prices: jnp.mean(prices) < 65, equals=0.05)
    model = {"diffusion": lambda t, x: x[:, None] * BASKET_ROOT, "x0": np.full(8, 100.0), "horizon": 1}
    return kb.solve(kb.Problem([lambda t, x: 0.05 * x], **model, beliefs=[tail]), kb.MonteCarlo(), key=KEY).error


def rival_basket(count=1_000_000):
    """Two standard errors of the divergence, which has a closed form in the event's own chance."""
    logs = np.random.default_rng(0).standard_normal((count, 8), np.float32) @ BASKET_ROOT.T
    logs += 0.05 - np.sum(BASKET_ROOT**2, axis=1) / 2
    own = np.mean(np.exp(logs, out=logs) @ np.full(8, 100 / 8, np.float32) < 65)
    return 2 * (0.05 / own - 0.95 / (1 - own)) * np.sqrt(own * (1 - own) / count)


TABLE = np.random.default_rng(0).standard_normal((5000, 4))
MEANS = np.array([0.1, -0.2, 0.3, 0.0])


def reweight():
    return kb.reweight(TABLE, equals=MEANS).weights


def first_times(name):
    """From an empty cache and then in a second process, after the imports."""
    with TemporaryDirectory() as cache:
        return [float(in_new_process("-m", "benchmarks.everyday", name, cache=cache).split()[-1]) for _ in range(2)]


def compare(label, ours, rival, name=None, scale=1.0):
    own, theirs = best_time(ours, REPEATS) * scale, best_time(rival, REPEATS)
    row(label, 1e3 * own, 1e3 * theirs, own / theirs, *(first_times(name) if name else ("", "")))


def main():
    row("job", "ours, ms", "NumPy, ms", "ratio", "empty cache, s", "second process, s")
    compare("the conditional forecast", forecast, lambda: rival_forecast_draws(rival_forecast_model()), "forecast")
    solution, model = forecast_solution(), rival_forecast_model()
    compare("its draws alone", lambda: forecast_draws(solution), lambda: rival_forecast_draws(model))
    compare("monthly Vasicek scenarios", vasicek, rival_vasicek, "vasicek")
    compare("200 claims a year", claims, rival_claims, "claims")
    compare("Merton under a tail view", merton, rival_merton)
    compare("the same by MonteCarlo", merton_by_monte_carlo, rival_merton, "merton_by_monte_carlo")
    # Work grows like the inverse square of the error.
    compare("a basket's tail, at equal error", basket, rival_basket, "basket", (float(basket()) / rival_basket()) ** 2)
    compare("reweight 5,000 rows", reweight, lambda: entropy_pooling(TABLE, MEANS), "reweight")

    floor = kb.Probability(lambda low: low < 70, of=kb.Minimum("price"), equals=0.2)
    barrier = kb.solve(kb.models.black_scholes(growth=[0.03, 0.08], volatility=0.2, x0=100, horizon=1, beliefs=[floor]))
    row("millions of steps a second, with a barrier", 5 / best_time(lambda: kb.sample(barrier, key=KEY).xs))


if __name__ == "__main__":
    print(timed(globals()[sys.argv[1]])[1]) if sys.argv[1:] else main()
