"""How much of the difference between the periods' drifts is noise, by a parametric bootstrap.

The statistic is Wald's, between each period's regression and the pooled one. Near a unit root, as most prices and rates
are, it is far from chi-squared. So its law is drawn from histories of the pooled model.
"""

from collections.abc import Sequence

import numpy as np

from ._series import Moves, show
from ._transition import Drift, transition

_HISTORIES, _STEPS = 199, 600  # a longer history is drawn in longer steps
_CHANCE = 0.05


def _wald(xs: np.ndarray, dxs: np.ndarray, dts: np.ndarray, periods: Sequence[np.ndarray]) -> np.ndarray:
    """For each period: the fall in its whitened sum of squares when it gets a regression of its own."""
    roots = np.sqrt(dts)[:, None]
    design = np.column_stack([xs - xs.mean(axis=0), np.ones(len(xs))]) * roots
    explained = lambda design, wanted: (basis := np.linalg.qr(design)[0]) @ (basis.T @ wanted)
    left = dxs / roots - explained(design, dxs / roots)
    white = np.linalg.qr(left)[0] * len(left) ** 0.5
    return np.array([np.sum(explained(design[rows], white[rows]) ** 2) for rows in periods])


def notes_on_noise(moves: Moves, periods: Sequence[np.ndarray], pooled: Drift, sigma: np.ndarray) -> list[str]:
    d, rng, spans = moves.xs.shape[1], np.random.default_rng(0), np.array([moves.dts[rows].sum() for rows in periods])
    steps = np.minimum([len(rows) for rows in periods], np.maximum(_STEPS * spans / spans.sum(), 4 * d + 16)).astype(
        int
    )
    dts, drawn = np.repeat(spans / steps, steps), np.split(np.arange(steps.sum()), np.cumsum(steps)[:-1])
    means, spreads, _ = transition(pooled, sigma, spans / steps)
    paths = [np.broadcast_to(moves.xs[0], (_HISTORIES, d))]
    for mean, root, length in zip(means, np.linalg.cholesky(spreads), steps, strict=True):
        for noise in rng.standard_normal((length, _HISTORIES, d)):
            paths.append(paths[-1] + paths[-1] @ mean[:, :d].T + mean[:, d] + noise @ root.T)
    by_chance = np.array([_wald(xs[:-1], np.diff(xs, axis=0), dts, drawn) for xs in np.stack(paths, axis=1)])
    found = _wald(moves.xs, moves.dxs, moves.dts, periods)
    chance = (1 + np.sum(by_chance.sum(axis=1) >= found.sum())) / (1 + _HISTORIES)
    notes = [
        f"Period {k} has {len(rows):,} moves from {show(moves.starts[rows[0]])}. Its drift lies "
        f"{np.sqrt(found[k] / by_chance[:, k].mean()):.2g} times as far from the pooled one as noise alone would put "
        f"it, and that noise adds about {by_chance[:, k].mean() / (2 * spans[k]):.2g} nats for each unit of time."
        for k, rows in enumerate(periods)
    ]
    verdict = "differ by more than noise" if chance <= _CHANCE else "may differ only by noise"
    return [*notes, f"The periods' drifts {verdict} (p = {chance:.3g}, from {_HISTORIES} simulated histories)."]
