"""The `Riccati` solver: what it takes, and how finely it works."""

import equinox as eqx

from ..._base import as_count, replace, require
from ..._gaussian import depends_on_time
from ..._system import Answer, System
from ..base import AbstractSolver, Request
from . import tuning
from .projected import Size, solve_projected
from .projection import rank, split
from .quadratic import Options, solve_quadratic
from .tables import Resolution, require_room


class Riccati(AbstractSolver):
    """The exact solution, in any dimension, by Gaussian linear algebra.

    It takes drifts that are affine in x, a volatility that depends on time alone, and beliefs that are
    at most quadratic in x. `Affine` and `Quadratic` qualify, and so does any function whose operations
    prove it, such as `lambda t, x: 4 * t - 0.7 * x`. Beside those it takes any beliefs at one date that see the
    state through at most three linear combinations, such as a portfolio's value at risk.

    Args:
        num_steps: Steps between dates, if a coefficient changes with time. If left out they start at 128 over the
            whole horizon (256 in float64), and rise while the error is too large. Constant coefficients need none.
        tolerance: The largest estimated error in the divergence, relative once that exceeds 1.
        max_steps: The most Newton steps for eta. Beliefs that are linear and independent need none.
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
        return self._lack_of_room(system, self._refinements) if degree > 2 else None

    def _resolution(self, system: System, refinements: int) -> Resolution:
        if self.num_steps is not None:
            return Resolution(even=(self.num_steps + 1) // 2 * system.timeline.segments, parts=2)
        steps = tuning.STEPS_PER_BYTE * system.x0.dtype.itemsize
        return Resolution(even=steps // 2, parts=2 * tuning.REFINEMENT**refinements)

    def _solve(self, system: System, request: Request) -> Answer:
        resolution = self._resolution(system, self._refinements)
        options = Options(self.max_steps, self.tolerance, request.traced)
        if system.rows.traits.degree <= 2:
            return solve_quadratic(system, request.eta, resolution, options)
        count = rank(system)
        wider = tuning.WIDENING**self._refinements
        points = 2 * round(tuning.POINTS[count] * wider ** (4 / (1 + count)) / 2)
        size = Size(rank=count, points=points, width=tuning.WIDTHS[count] * wider)
        return solve_projected(system, request.eta, size, resolution, options)

    def _refined(self, system: System) -> "Riccati | None":
        is_projected = bool(split(system).rows)
        if self.num_steps is not None or self._refinements >= tuning.MOST_REFINEMENTS - is_projected:
            return None
        if not (is_projected or depends_on_time(system.dynamics, system.rows)):
            return None
        finer = replace(self, _refinements=self._refinements + 1)
        return finer if self._lack_of_room(system, self._refinements + 1) is None else None

    def _lack_of_room(self, system: System, refinements: int) -> str | None:
        try:
            require_room(system, self._resolution(system, refinements), split(system).beliefs)
        except ValueError as too_large:
            return str(too_large)
        return None
