"""The log weight of a simulated path: the optimum's density against the model that drew it.

Up to a constant it is -int varsigma dt - eta . Y, less the log density of that model against the average drift.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base import finite
from .._system import Control, OtherDrift, Rows, System, step_varsigma
from .grids import TimeGrid
from .stepping import Noise, Run, Side, Step, at_node, node_length, over_sides, simulate, trapezoid_sides

_ROUNDING = 1e-6  # in a probability's row


class PathTerms(NamedTuple):
    """What each path's weight needs."""

    varsigma: Float[Array, " paths"]  # its integral
    values: Float[Array, "paths beliefs"]  # each belief's quantity, less its centre
    log_density: Float[Array, " paths"]  # of the simulated model against the average drift
    allowed: Bool[Array, " paths"]  # whether it keeps to every belief that is certain

    def log_weights(self, eta: Array) -> Float[Array, " paths"]:
        found = -self.varsigma - jnp.sum(self.values * finite(eta), axis=-1) - self.log_density
        return jnp.where(self.allowed | ~jnp.any(jnp.isinf(eta)) | jnp.isnan(found), found, -jnp.inf)


def is_allowed(rows: Rows, values: Float[Array, "*n beliefs"]) -> Bool[Array, "*n"]:
    """Whether a path keeps to every belief that is certain. The values are the rows' own, not less their centres."""
    return ~jnp.any(rows.bounds.broken(values, _ROUNDING), axis=-1)


def node_terms(system: System, sides: tuple[Side, ...], x: Array) -> tuple[Float[Array, ""], Float[Array, " beliefs"]]:
    """A node's part of the integrals over time: of varsigma, and of each running row."""
    parts = (system.rows.running_part(side.t, x, side.row_weights(system.rows)) for side in sides)
    values = functools.reduce(jnp.add, parts)
    return over_sides(sides, lambda t: step_varsigma(system, t, x, node_length(sides))), values


def weigh(
    system: System,
    grid: TimeGrid,
    noise: Noise,
    control: Control | None,
    *,
    drift: OtherDrift | None = None,
    tally: Callable[[Step], Any] = lambda step: None,
    observe: Callable[[Step], Any] = lambda step: None,
    save: Int[Array, " times"] | None = None,
    scheme: diffrax.AbstractSolver | None = None,
) -> tuple[PathTerms, Run]:
    """Simulate a control, and add up its log weight: a density against the average drift, or against `drift`."""
    system = system.factorised()

    def terms(step: Step) -> tuple[Any, Any]:
        return (*node_terms(system, step.sides, step.x), step.log_density), tally(step)

    early = grid.ends.size - 1
    wanted = jnp.concatenate([grid.ends[:-1], jnp.zeros(0, int) if save is None else save])
    run = simulate(
        system, grid, noise, drift=drift, control=control, tally=terms, observe=observe, save=wanted, scheme=scheme
    )

    def close(totals: tuple[Array, ...], at_dates: Array, x: Array) -> PathTerms:
        varsigma, values = node_terms(system, at_node(trapezoid_sides(system.timeline, grid), -1), x)
        values = totals[1] + values + system.rows.at_dates(jnp.vstack([at_dates, x]) if early else x[None])
        return PathTerms(totals[0] + varsigma, values, totals[2], is_allowed(system.rows, values + system.rows.offsets))

    outcome = jax.vmap(close, in_axes=(0, 1, 0))(run.totals[0], run.saved[:early], run.final)
    return outcome, Run(run.totals[1], run.observed, run.saved[early:], run.final)
