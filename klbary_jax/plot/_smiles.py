"""Smile scenarios, and the fit of estimated experts."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .._system import coordinate_label
from ..estimate import Score
from ._style import PALETTE, axes_or_new, colour, legend

if TYPE_CHECKING:
    from ..smiles import Study


def smile_bands(study: "Study", day: float, *, ax: Axes | None = None) -> Axes:
    """Each model's mean smile on a saved day, with its 10% and 90% quantiles dotted; the optimum's are shaded."""
    days = 365 * np.asarray(study.paths["optimum"].ts)
    index = int(np.argmin(np.abs(days - day)))
    if abs(days[index] - day) > 0.5:
        raise ValueError(f"`day` must be one of the saved days, {np.round(days, 1).tolist()}.")
    ax, points, handles = axes_or_new(ax), study.smiles.points, []
    for name, paths in study.paths.items():
        vols, weights = study.vols(name)[:, index], np.asarray(paths.weights)
        band = np.quantile(vols, [0.1, 0.9], axis=0, weights=weights, method="inverted_cdf")
        handles += ax.plot(points, weights @ vols, color=colour(name), linewidth=2 if name == "optimum" else 1.2)
        ax.plot(points, band.T, color=colour(name), linewidth=0.9, linestyle=":")
        if name == "optimum":
            ax.fill_between(points, *band, color=colour(name), alpha=0.12, linewidth=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(
        xlabel="call delta" if study.smiles.axis == "delta" else "moneyness", ylabel=f"implied volatility, day {day:g}"
    )
    legend(ax, handles, list(study.paths))
    return ax


def pit(score: Score, *, bins: int = 20, ax: Axes | None = None) -> Axes:
    """Histograms of each coordinate's PITs. They are flat at 1 if the model is right."""
    ax, d = axes_or_new(ax), score.pit.shape[1]
    histograms = [np.histogram(column, bins, (0, 1), density=True) for column in score.pit.T]
    handles = [
        ax.stairs(*histogram, color=PALETTE[i % len(PALETTE)], linewidth=1.4) for i, histogram in enumerate(histograms)
    ]
    ax.axhline(1, color="black", linewidth=0.8, linestyle="--")
    ax.set(xlabel="probability integral transform", ylabel="density")
    if d <= len(PALETTE):
        legend(ax, handles, [coordinate_label(None, d, i) for i in range(d)])
    return ax
