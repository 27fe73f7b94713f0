"""Paths, drifts, rates of jumps and terminal distributions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._problem import Solution, time_axis
from .._scenarios import Paths, compared_models, sample
from ._beliefs import draw_barriers
from ._style import axes_or_new, band, colour, find_coordinate, legend, on_time_axis


def _coordinate(paths: Paths, coordinate: int) -> np.ndarray:
    return np.asarray(paths.xs).reshape(*paths.xs.shape[:2], -1)[:, :, coordinate]


def fans(
    solution: Solution,
    *,
    key: PRNGKeyArray,
    coordinate: int | str = 0,
    num_paths: int = 2000,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """For each expert, the average and the optimum: the median, the 10-90% band, and paths on the same noise.

    A level that a belief on the coordinate's minimum or maximum is about is dashed.
    """
    models = compared_models(solution)
    coordinate, label = find_coordinate(solution.problem.names, solution.problem.x0.size, coordinate)
    if axes is None:
        axes = list(
            plt.subplots(1, len(models), figsize=(2.9 * len(models), 3.2), sharey=True, layout="constrained")[1]
        )
    if len(axes) != len(models):
        raise ValueError(f"`axes` needs {len(models)} axes: one for each expert, the average and the optimum.")
    for ax, (name, model) in zip(axes, models.items(), strict=True):
        paths = sample(model, key=key, num_paths=num_paths)
        values = _coordinate(paths, coordinate)
        low, median, high = band(values, paths.weights, (0.1, 0.5, 0.9))
        ts = on_time_axis(ax, time_axis(solution.problem))(paths.ts)
        ax.fill_between(ts, low, high, color=colour(name), alpha=0.2, linewidth=0)
        ax.plot(ts, values[:12].T, color=colour(name), linewidth=0.5, alpha=0.6)
        ax.plot(ts, median, color=colour(name), linewidth=2)
        ax.set(title=name)
    for ax in axes:
        draw_barriers(ax, solution.problem, coordinate)
    axes[0].set_ylabel(f"{label}: median and 10-90% band")
    return list(axes)


def drift(
    solution: Solution,
    *,
    key: PRNGKeyArray,
    coordinate: int | str = 0,
    of: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The optimal drift over time and one coordinate, where paths go. The others follow their means.

    Path statistics stay at their medians. The drift is that coordinate's own, unless `of` names another.
    """
    problem = solution.problem
    moved, name = find_coordinate(problem.names, problem.x0.size, coordinate if of is None else of)
    field = lambda *point: solution.drift(*point).reshape(-1)[moved]
    return _field(solution, field, f"optimal drift of {name}", True, key, coordinate, axes_or_new(ax))


def jump_rate(
    solution: Solution, *, key: PRNGKeyArray, source: int = 0, coordinate: int | str = 0, ax: Axes | None = None
) -> Axes:
    """The optimal rate of `problem.jumps[source]`, over time and one coordinate, as in `drift`."""
    if not isinstance(source, int) or not 0 <= source < len(solution.problem.jumps):
        raise ValueError(f"`source` must be the index of one of the problem's {len(solution.problem.jumps)} `jumps`.")
    field = lambda *point: solution.jump_rate(*point)[source]
    return _field(solution, field, f"optimal rate of jumps[{source}]", False, key, coordinate, axes_or_new(ax))


def _field(
    solution: Solution,
    fn: Callable[..., Any],
    name: str,
    signed: bool,
    key: PRNGKeyArray,
    coordinate: int | str,
    ax: Axes,
) -> Axes:
    problem = solution.problem
    coordinate, label = find_coordinate(problem.names, problem.x0.size, coordinate)
    ts = jnp.linspace(0, 0.99 * problem.horizon, 100)
    paths = sample(solution, key=key, num_paths=1000, save_at=ts)
    values = _coordinate(paths, coordinate)
    xs = jnp.linspace(np.quantile(values, 0.001), np.quantile(values, 0.999), 120)

    def at(t: jax.Array, mean: jax.Array, memory: Any, x: jax.Array) -> jax.Array:
        return fn(t, mean.reshape(-1).at[coordinate].set(x).reshape(mean.shape), memory)

    memory = None if paths.memory is None else band(np.asarray(paths.memory), paths.weights, [0.5])[0]
    field = np.asarray(jax.vmap(jax.vmap(at, (None, None, None, 0)), (0, 0, 0, None))(ts, paths.mean(), memory, xs)).T
    limit, ts = float(np.quantile(np.abs(field), 0.98)), on_time_axis(ax, time_axis(problem))(ts)
    colours: dict[str, Any] = {"cmap": "PuOr_r", "vmin": -limit} if signed else {"cmap": "Oranges"}
    image = ax.pcolormesh(ts, xs, field, vmax=limit, rasterized=True, **colours)
    lines = ax.plot(ts, band(values, paths.weights, (0.1, 0.9)).T, color="black", linewidth=0.8, linestyle="--")
    draw_barriers(ax, problem, coordinate)
    cast(Figure, ax.figure).colorbar(image, ax=ax, label=name, extend="both" if signed else "max")
    ax.set(ylabel=label)
    legend(ax, lines[:1], ["10% and 90% of paths"])
    return ax


def terminal(
    scenarios: Mapping[str, Paths], *, coordinate: int | str = 0, bins: int = 60, ax: Axes | None = None
) -> Axes:
    """Weighted distributions at the last saved time, such as `{"barycentre": before, "optimum": after}`."""
    ax, first = axes_or_new(ax), next(iter(scenarios.values()))
    coordinate, label = find_coordinate(first.names, first.xs[0, 0].size, coordinate)
    values = {name: _coordinate(paths, coordinate)[:, -1] for name, paths in scenarios.items()}
    low, high = np.quantile(np.concatenate(list(values.values())), [0.0005, 0.9995])
    borders = np.linspace(low, high, bins + 1)
    handles = []
    for name, paths in scenarios.items():
        mass = np.histogram(values[name], borders, weights=np.asarray(paths.weights))[0]
        handles.append(ax.stairs(mass / np.diff(borders), borders, color=colour(name), linewidth=1.6))
    ax.set(xlabel=f"{label} at the horizon", ylabel="density")
    legend(ax, handles, list(scenarios))
    return ax
