"""The paper's application, from smiles to scenarios."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from .._base import as_count, as_key, format_table
from .._problem import Solution, as_solved
from .._scenarios import Paths, Report, compared_models, diagnose, sample
from .._simulation import time_constants
from .._solve import solve
from .._solvers import LearnValue
from ..estimate import Experts, fit_neural
from ._basis import Projection, project
from ._read import Smiles

_STEPS_PER_TIME_CONSTANT = 8  # for each time constant of the fastest mean reversion


class Study(NamedTuple):
    """What `run_study` returns. It prints as a report.

    Attributes:
        smiles: The quotes.
        projection: Their coefficients, and the basis.
        experts: The fitted neural SDE.
        solution: The optimum.
        report: Its diagnosis.
        paths: Coefficient scenarios under each expert, the average and the optimum, on the same noise.
    """

    smiles: Smiles
    projection: Projection
    experts: Experts
    solution: Solution
    report: Report
    paths: dict[str, Paths]

    def vols(self, model: str = "optimum") -> np.ndarray:
        """A model's scenarios as smiles: paths by times by the quoted points."""
        return self.projection.basis.smile(np.asarray(self.paths[model].xs), self.smiles.points)

    def nonpositive_share(self, model: str = "optimum") -> float:
        """The weighted share of scenarios with a volatility that is not positive at some saved time and point."""
        return float(np.any(self.vols(model) <= 0, axis=(1, 2)) @ np.asarray(self.paths[model].weights))

    def scenarios(self, model: str = "optimum") -> pd.DataFrame:
        """One smile a row, for each path and day, with the path's weight."""
        paths = self.paths[model]
        smiles = Paths(jnp.round(365 * paths.ts, 2), jnp.asarray(self.vols(model)), paths.log_weights)
        return smiles.to_pandas([f"{point:g}" for point in self.smiles.points]).rename_axis(["path", "day"])

    def __str__(self) -> str:
        dates, skew = self.projection.dates, self.solution.problem.beliefs[0].fn
        rows = [["model", "mean skew at the horizon", "volatility not positive"]]
        for name, paths in self.paths.items():
            rows.append(
                [name, f"{float(paths.mean(lambda xs: skew(xs[-1]))):.5f}", f"{self.nonpositive_share(name):.2%}"]
            )
        heading = f"{len(dates):,} smiles of {len(self.smiles.points)} points, {dates[0]} to {dates[-1]}; "
        heading += f"fit error {self.projection.error:.2g}."
        if all(eqx.tree_equal(drift, self.experts.pooled) for drift in self.experts.drifts):
            heading += "\nHeld-out days could not tell the periods apart, so the experts are the same."
        return "\n\n".join([heading, format_table(rows), str(self.report)])


def run_study(
    smiles: Smiles,
    *,
    skew: Any,
    key: PRNGKeyArray,
    weights: Sequence[float] = (0.2, 0.2, 0.6),
    horizon: float = 1 / 12,
    order: int = 4,
    num_paths: int = 10_000,
) -> Study:
    """Fit an expert to each period of a smile history, and combine them with a belief on the skew.

    It calls `project`, `fit_neural`, `solve` with `LearnValue`, `diagnose` and `sample`. Scenarios are kept
    every 7 days and at the horizon.

    Args:
        smiles: From `read_smiles`.
        skew: The mean at-the-money slope at the horizon: a number or a `Relative`.
        key: A JAX random key.
        weights: One for each period, oldest first.
        horizon: In years.
        order: Of the Legendre basis.
        num_paths: Scenarios under each model.
    """
    keys, num_paths = jr.split(as_key(key), 4), as_count(num_paths, "num_paths", 2)
    projection = project(smiles, order)
    belief = projection.basis.skew(equals=skew)
    # Implied volatility reverts to a mean, even where a short history cannot show that.
    experts = fit_neural(projection.dates, projection.coefficients, len(weights), key=keys[0], trending=())
    solution = solve(experts.problem(weights, horizon=horizon, beliefs=[belief]), LearnValue(), key=keys[1])
    steps = max(1200 * horizon, _STEPS_PER_TIME_CONSTANT * time_constants(as_solved(solution.problem)))
    # A belief on a mean has no edge to resolve at the horizon, so a graded grid would only lengthen the first steps.
    options: dict[str, Any] = {"num_paths": num_paths, "num_steps": int(np.ceil(steps)), "grid": "even"}
    times = np.append(np.arange(7, 365 * horizon - 0.01, 7) / 365, horizon)
    paths = {
        name: sample(model, key=keys[2], save_at=times, **options) for name, model in compared_models(solution).items()
    }
    return Study(smiles, projection, experts, solution, diagnose(solution, key=keys[2], **options), paths)
