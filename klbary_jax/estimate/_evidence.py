"""How much of the difference between the periods' drifts is noise, by a parametric bootstrap.

The statistic is Wald's, between each period's regression and the pooled one. For a persistent series, as most rates
are, it is far from chi-squared. So its law is drawn from histories of the pooled model.
"""

from collections.abc import Sequence

import numpy as np

from ._series import Moves
from ._transition import Drift, transition

_HISTORIES = 199
_MOST_STEPS = 600  # a longer history is drawn in longer steps
# The pooled fit reverts faster than the truth does, which makes small p-values too common. Hence less than 0.05.
_SIGNIFICANCE = 0.02


def _explained(design: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The part of `wanted` that a regression on `design` explains."""
    basis = np.linalg.qr(design)[0]
    return basis @ (basis.T @ wanted)


def _wald(predictors: np.ndarray, dxs: np.ndarray, dts: np.ndarray, periods: Sequence[np.ndarray]) -> np.ndarray:
    """For each period: the fall in its whitened sum of squares when it gets a regression of its own."""
    roots = np.sqrt(dts)[:, None]
    design = np.column_stack([predictors - predictors.mean(axis=0), np.ones(len(dts))]) * roots
    residuals = dxs / roots - _explained(design, dxs / roots)
    white = np.linalg.qr(residuals)[0] * len(residuals) ** 0.5
    return np.array([np.sum(_explained(design[rows], white[rows]) ** 2) for rows in periods])


def _histories(first: np.ndarray, drift: Drift, sigma: np.ndarray, dts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Histories of shape (histories, rows, d), which take `counts[k]` steps of length `dts[k]` in turn."""
    rng = np.random.default_rng(0)
    mean_moves, spreads, _ = transition(drift, sigma, dts)
    rows = [np.broadcast_to(first, (_HISTORIES, first.size))]
    for move, root, count in zip(mean_moves, np.linalg.cholesky(spreads), counts, strict=True):
        for noise in rng.standard_normal((count, _HISTORIES, first.size)):
            rows.append(rows[-1] + rows[-1] @ move[:, :-1].T + move[:, -1] + noise @ root.T)
    return np.stack(rows, axis=1)


def notes_on_noise(
    moves: Moves, periods: Sequence[np.ndarray], trending: np.ndarray, pooled: Drift, sigma: np.ndarray
) -> list[str]:
    """Say how far each period's drift lies from the pooled one, and whether they differ by more than noise."""
    spans = np.array([moves.dts[rows].sum() for rows in periods])
    affordable = np.maximum(_MOST_STEPS * spans / spans.sum(), 4 * trending.size + 16)
    counts = np.minimum([len(rows) for rows in periods], affordable).astype(int)
    dts = np.repeat(spans / counts, counts)
    drawn_periods = np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])

    histories = _histories(moves.xs[0], pooled, sigma, spans / counts, counts)
    by_chance = np.array([_wald(xs[:-1, ~trending], np.diff(xs, axis=0), dts, drawn_periods) for xs in histories])
    observed = _wald(moves.xs[:, ~trending], moves.dxs, moves.dts, periods)
    p_value = (1 + np.sum(by_chance.sum(axis=1) >= observed.sum())) / (1 + _HISTORIES)

    notes = [
        f"Period {k} has {len(rows):,} moves from {moves.starts.show(rows[0])}. Its drift lies "
        f"{np.sqrt(observed[k] / by_chance[:, k].mean()):.2g} times as far from the pooled one as noise alone would "
        f"put it, and that noise adds about {by_chance[:, k].mean() / (2 * spans[k]):.2g} nats for each unit of time."
        for k, rows in enumerate(periods)
    ]
    verdict = "differ by more than noise" if p_value <= _SIGNIFICANCE else "may differ only by noise"
    return [*notes, f"The periods' drifts {verdict} (p = {p_value:.3g}, from {_HISTORIES} simulated histories)."]
