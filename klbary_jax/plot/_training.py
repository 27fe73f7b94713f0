"""How a learner trained, and how well its density matches the target."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes

from .._problem import Solution
from .._scenarios import girsanov_log_density, log_density, sample
from .._system import History
from ._style import PALETTE, axes_or_new, colour, legend


def _history(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError(f"`solution` comes from {solution.solver}, which does not train.")
    return solution.history


def loss(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The loss at each update."""
    values, ax = _history(solution).loss, axes_or_new(ax)
    ax.semilogy(
        np.arange(1, len(values) + 1), values, "." if len(values) == 1 else "-", color=colour("optimum"), linewidth=1.2
    )
    ax.set(xlabel="update", ylabel="loss")
    return ax


def beliefs(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Each belief's value at each update, less its value under the optimum."""
    misses, ax = np.asarray(_history(solution).beliefs - solution.achieved), axes_or_new(ax)
    updates = np.arange(1, len(misses) + 1)
    lines = [
        ax.plot(updates, miss, color=PALETTE[j % len(PALETTE)], linewidth=1.2)[0] for j, miss in enumerate(misses.T)
    ]
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="update", ylabel="belief less its target")
    if 0 < len(lines) <= len(PALETTE):
        legend(ax, lines, solution.labels)
    return ax


def log_densities(
    solution: Solution,
    *,
    key: PRNGKeyArray,
    num_paths: int = 1000,
    num_steps: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The drift's log density against the target's, on the solution's paths. They agree on the diagonal."""
    ax, paths = axes_or_new(ax), sample(solution, key=key, num_paths=num_paths, num_steps=num_steps)
    target = jax.vmap(lambda xs, kept: log_density(solution, paths.ts, xs, memory=kept))(paths.xs, paths.memory)
    own = lambda xs, kept: girsanov_log_density(solution.problem, solution.drift, paths.ts, xs, memory=kept)
    learned = jax.vmap(own)(paths.xs, paths.memory)
    ax.scatter(target, learned, s=5, color=colour("optimum"), alpha=0.5, linewidths=0)
    ax.axline((float(target.max()), float(target.max())), slope=1, color="black", linewidth=0.8)
    ax.set(xlabel="target log density", ylabel="log density of the drift")
    return ax
