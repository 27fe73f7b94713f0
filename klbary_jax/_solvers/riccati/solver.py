"""The `Riccati` solver: eta, the error and what can go wrong."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base import Status, as_count, compiled, detached, in_stages, replace, require, require_memory
from ..._dual import Cumulants, DualSolution, newton
from ..._system import Answer, Figures, System, Terms, Timeline
from ..base import AbstractSolver, Request, refusal
from . import tuning
from .equations import Tables, check_tables, cumulants_at, every_other, sweep, tabulate, time_derivative
from .odes import HermiteInterpolant
from .policy import RiccatiPolicy
from .projected import Size, solve_projected
from .projection import rank, split


@compiled
def _finish(
    tables: Tables,
    terms: Terms,
    x0: Array,
    dates: Array,
    found: DualSolution,
    solved: bool,
    tolerance: float,
    traced: bool,
) -> Answer:
    """The policy and the divergence at the eta that was found. The error is the change with steps twice as long."""
    eta, at, bounds = found.eta, found.at, terms.centred.shifted(-found.shift)
    if traced and solved:
        mean = lambda eta: -jax.grad(lambda eta: sweep(tables, eta)[0])(eta)
        eta = newton.implicit_eta(found, mean, bounds)
        at = at._replace(mean=mean(eta))
    value, states = sweep(tables, eta)
    divergence = newton.divergence_at(value, eta, at.mean, bounds, solved)
    coarse = every_other(tables)
    error = jnp.abs(value - sweep(*detached((coarse, eta)))[0])
    slopes = jax.vmap(jax.vmap(lambda y, row: time_derivative(y, row, eta)))(states, coarse.rows)
    policy = RiccatiPolicy(eta, x0, HermiteInterpolant(coarse.remaining, states, slopes))
    status = check_tables(*detached((dates, tables, states, eta))).flag("inaccurate", ~jnp.isfinite(value))
    status = status.then(found.status).flag("inaccurate", ~(error <= tolerance * jnp.maximum(1, jnp.abs(divergence))))
    figures = Figures(eta, divergence, at.mean + terms.offsets, detached(error), at.covariance, status)
    return Answer(figures, policy, found.shift)


@compiled
def _dates(timeline: Timeline) -> Array:
    return timeline.dates


@in_stages
def _solve(
    system: System, given: Array | None, steps: int, parts: int, max_steps: int, tolerance: float, traced: bool
) -> Answer:
    """Only the tables call the user's functions, so problems of one size share all the rest."""
    tables, terms, rows = tabulate(system, steps, parts), system.rows.terms, system.rows.layout
    earlier = tuple(
        np.flatnonzero(np.logical_or(rows.running, np.less(rows.segment, system.timeline.segments - 1))).tolist()
    )
    zeros: Any = np.zeros(system.rows.count, system.x0.dtype)  # in NumPy, so that making it compiles nothing
    status = Status.fine(system.rows.count)
    if solving := given is None and zeros.size > 0:
        frozen, wanted, offsets = detached((tables, terms.centred, terms.offsets))
        cumulants, curved = lambda eta: (cumulants_at(frozen, earlier, eta), None), tables.dated.hessian is not None
        found = newton.find_eta(cumulants, wanted, offsets, zeros, max_steps, status, curved=curved)
    else:
        eta, nothing = zeros if given is None else given, Cumulants(zeros.sum(), zeros, zeros[:, None] * zeros)
        found = DualSolution(
            eta, cumulants_at(tables, earlier, eta) if eta.size else nothing, None, status, zeros > 0, zeros
        )
    return _finish(tables, terms, system.x0, _dates(system.rows.timeline), found, solving, tolerance, traced)


class Riccati(AbstractSolver):
    """The exact solution, in any dimension, by Riccati equations.

    It takes drifts that are affine in x, a volatility that depends on time alone, and beliefs that are
    at most quadratic in x. `Affine` and `Quadratic` qualify, and so does any function whose operations
    prove it, such as `lambda t, x: 4 * t - 0.7 * x`. Beside those it takes any beliefs at one date that see the
    state through at most three linear combinations, such as a portfolio's value at risk.

    Args:
        num_steps: Runge-Kutta steps between dates. If left out it starts at 128 (256 in float64), and
            rises while the error is too large.
        tolerance: The largest estimated error in the divergence, relative once that exceeds 1.
        max_steps: The most Newton steps for eta.
    """

    num_steps: int | None = eqx.field(static=True, default=None)
    tolerance: float = eqx.field(static=True, default=1e-3)
    max_steps: int = eqx.field(static=True, default=60)
    _refinements: int = eqx.field(static=True, default=0, repr=False)

    def __check_init__(self) -> None:
        as_count(2 if self.num_steps is None else self.num_steps, "num_steps", 2)
        as_count(self.max_steps, "max_steps")
        require(self.tolerance, lambda value: value > 0, "`tolerance` must be positive.")

    def _refusal(self, system: System) -> str | None:
        traits, degree = system.traits, system.rows.traits.degree
        other = "FiniteDifference" if system.x0.size <= 2 else "LearnDrift or LearnValue"
        for holds, need in (
            (not system.jumps, "a problem with no `jumps`"),
            (not system.boundary.is_bounded, "a state with no `lower` or `upper`"),
            (not system.memory.has_extremes, "`beliefs` with no Minimum, Maximum or Drawdown"),
            (traits.affine, "`experts` that are affine in x"),
            (traits.additive, "a `diffusion` that does not depend on x"),
        ):
            if not holds:
                return f"Riccati needs {need}. Use {other}."
        if degree > 2 and (split(system).segment is None or not 0 < rank(system) <= len(tuning.POINTS)):
            return (
                "Riccati needs `beliefs` that are at most quadratic in x, or that see it at one date through at most "
                f"three linear combinations. Use {other}."
            )
        try:
            if degree > 2:
                self._steps(system)
        except ValueError as too_large:
            return str(too_large)
        return None

    def _steps(self, system: System) -> tuple[int, int]:
        """Between dates, and the parts that those beside a break are cut into. Raises if they would not fit."""
        steps = (
            self.num_steps or tuning.STEPS_PER_BYTE * system.x0.dtype.itemsize * tuning.REFINEMENT**self._refinements
        )
        steps += steps % 2
        rows = system.rows.layout
        matrices = tuning.MATRICES + (len(rows.running) - len(split(system).rows)) * (system.rows.traits.degree > 1)
        room = system.timeline.room
        parts = (
            min(tuning.REFINEMENT**self._refinements, max(1, steps // (tuning.STEPS_PER_BREAK * room))) if room else 1
        )
        nodes = (steps + tuning.STEPS_PER_BREAK * room * parts) * system.timeline.segments
        size = tuning.COPIES * nodes * matrices * system.x0.size**2
        require_memory(size, "Riccati's tables", "Lower `num_steps`, or use LearnDrift.")
        return steps, parts

    def _solve(self, system: System, request: Request) -> Answer:
        steps, parts = self._steps(system)
        options = self.max_steps, self.tolerance, request.traced
        if not split(system).rows:
            return _solve(system, request.eta, steps, parts, *options)
        count, wider = rank(system), tuning.WIDENING**self._refinements
        points = 2 * round(tuning.POINTS[count] * wider ** (4 / (1 + count)) / 2)
        width = tuning.WIDTHS[count] * wider
        return solve_projected(system, request.eta, Size(count, points, width, steps, parts), *options)

    def _refined(self, system: System) -> "Riccati | None":
        if self.num_steps is not None or self._refinements >= tuning.MOST_REFINEMENTS - bool(split(system).rows):
            return None
        finer = replace(self, _refinements=self._refinements + 1)
        return finer if refusal(finer, system) is None else None
