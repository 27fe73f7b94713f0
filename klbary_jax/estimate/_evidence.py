"""How much of the difference between the periods' drifts is noise, by a parametric bootstrap.

The statistic is Wald's, between each period's regression and the pooled one. For a persistent series, as most rates
are, it is far from chi-squared. So its law is drawn from histories of the pooled model.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ._series import Moves
from ._transition import Drift, transition

_HISTORIES = 199
_MOST_STEPS = 600  # a longer history is drawn in longer steps
# The pooled fit reverts faster than the truth does, which makes small p-values too common. Hence less than 0.05.
_SIGNIFICANCE = 0.02
_RIDGE = 1e-13


def _inverse_times(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """gram^-1 right, also where columns are dependent, as they are while one series is pegged to another."""
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    ridge = _RIDGE * np.where(diagonal > 0, diagonal, 1)
    return np.linalg.solve(gram + ridge[..., None] * np.eye(gram.shape[-1]), right)


def _wald(
    predictors: Float[np.ndarray, "*histories moves predictors"],
    dxs: Float[np.ndarray, "*histories moves d"],
    dts: Float[np.ndarray, " moves"],
    counts: Sequence[int],
) -> Float[np.ndarray, "*histories periods"]:
    """For each period, of so many moves: the fall in its whitened sum of squares from a regression of its own."""
    roots = np.sqrt(dts)[:, None]
    centred = predictors - predictors.mean(axis=-2, keepdims=True)
    design = np.concatenate([centred, np.ones_like(dxs[..., :1])], axis=-1) * roots
    wanted = dxs / roots
    residuals = wanted - design @ _inverse_times(design.mT @ design, design.mT @ wanted)
    covariance = residuals.mT @ residuals / len(dts)

    borders = np.cumsum(counts)[:-1]
    falls = []
    for own_design, own_residuals in zip(np.split(design, borders, -2), np.split(residuals, borders, -2), strict=True):
        crossed = own_design.mT @ own_residuals
        explained = crossed.mT @ _inverse_times(own_design.mT @ own_design, crossed)
        falls.append(np.trace(_inverse_times(covariance, explained), axis1=-2, axis2=-1))
    return np.stack(falls, axis=-1)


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

    histories = _histories(moves.xs[0], pooled, sigma, spans / counts, counts)
    by_chance = _wald(histories[:, :-1, ~trending], np.diff(histories, axis=1), dts, counts.tolist())
    observed = _wald(moves.xs[:, ~trending], moves.dxs, moves.dts, [len(rows) for rows in periods])
    p_value = (1 + np.sum(by_chance.sum(axis=1) >= observed.sum())) / (1 + _HISTORIES)

    notes = [
        f"Period {k} has {len(rows):,} moves from {moves.starts.show(rows[0])}. Its drift lies "
        f"{np.sqrt(observed[k] / by_chance[:, k].mean()):.2g} times as far from the pooled one as noise alone would "
        f"put it, and that noise adds about {by_chance[:, k].mean() / (2 * spans[k]):.2g} nats for each unit of time."
        for k, rows in enumerate(periods)
    ]
    verdict = "differ by more than noise" if p_value <= _SIGNIFICANCE else "may differ only by noise"
    return [*notes, f"The periods' drifts {verdict} (p = {p_value:.3g}, from {_HISTORIES} simulated histories)."]
