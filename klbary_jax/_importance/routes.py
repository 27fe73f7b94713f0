"""Choosing the shortest route by which a model's paths can be drawn, from what its programs prove.

A step is exact, however long, if all of these hold.

- The model is Gaussian in its state or its logarithms.
- Its path statistics are linear, or are values at dates, or are one running extremum of a Brownian motion with drift.
- Its jumps do not read the state, and either nothing else does, or a scalar state merely reverts at one rate.
- What weights the paths between their dates is quadratic, so that the Gaussian laws can take it in.

Any other model takes the steps of a scheme. Jumps that do not read the state are drawn as compound sums on both routes.
"""

from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import compiled, compiled_to_repeat, concrete, finite, on_host, replace
from .._gaussian import Linearity, LinearModel, cells_for, depends_on_time, linearity_holds, linearity_of
from .._simulation import (
    FEWEST_SMALL,
    Compound,
    GaussianSteps,
    Route,
    SchemeSteps,
    Steps,
    bridge,
    chain,
    compacted,
    compound_of,
    make_grid,
    time_constants,
)
from .._system import Control, Dynamics, OtherDrift, System, Timeline

_MOST_CELLS = 2**15  # of a model whose coefficients change with time
_MOST_TABLED = 2**24  # numbers in one table of matrices


class Method(NamedTuple):
    """How a model's paths are drawn.

    Attributes:
        linearity: What is proved of the model. Jumps are drawn as compound sums if it marks any as `proportional` or
            not.
        exact: Whether the steps are Gaussian and exact.
        with_memory: Whether their laws cover the path statistics too.
        absorbed: The beliefs that those laws take in, so that they do not weight the paths.
        cells: The even cells on which coefficients that change with time are integrated.
        many_jumps: Whether a step may have so many that the small ones are pooled.
    """

    linearity: Linearity = Linearity()
    exact: bool = False
    with_memory: bool = False
    absorbed: tuple[int, ...] = ()
    cells: int = 0
    many_jumps: bool = False

    def absorbed_rows(self, system: System) -> np.ndarray:
        sizes = system.rows.layout.sizes
        return np.repeat(np.isin(np.arange(len(sizes)), self.absorbed), sizes)


def _follows_exactly(dynamics: Dynamics, linearity: Linearity) -> bool:
    """Whether the path statistics follow from the ends of a step, or from the Brownian bridge between them."""
    statistics = [each for each in dynamics.memory.statistics if each.until is None]
    if not statistics:
        return True
    is_brownian = linearity.independent and not (dynamics.jumps or depends_on_time(dynamics))
    return is_brownian and len(statistics) == 1 and statistics[0].is_record and statistics[0].fn is None


def _jumps_are_exact(dynamics: Dynamics, linearity: Linearity) -> bool:
    """Whether a step's jumps can be added to its diffusion, in the coordinates in which that is Gaussian."""
    if not dynamics.jumps:
        return True
    if linearity.proportional != linearity.logarithmic:
        return False
    has_disagreement = isinstance(dynamics, System) and len(dynamics.experts) > 1
    reverts_simply = dynamics.memory.d == 1 and not (has_disagreement or depends_on_time(dynamics))
    return linearity.independent or reverts_simply


@compiled
def _most_jumps(dynamics: Dynamics) -> Float[Array, ""]:
    """The expected number of the busiest source, if its rate is constant."""
    x0 = dynamics.before_jump(dynamics.x0)
    return dynamics.horizon * jnp.max(jnp.stack([source.rate(dynamics.horizon / 2, x0) for source in dynamics.jumps]))


def _has_many_jumps(dynamics: Dynamics, linearity: Linearity) -> bool:
    if linearity.proportional is None or dynamics.memory.d > 1 or depends_on_time(dynamics):
        return False
    known = concrete(dynamics.dynamics)
    if known is None:
        return True
    with on_host(known):
        return float(_most_jumps(known)) >= FEWEST_SMALL


def method_for(dynamics: Dynamics, *, may_be_exact: bool = True, degrees: tuple[int, int] = (-1, -1)) -> Method:
    """The shortest route. The paths of a `System` are to be weighed, and those of plain `Dynamics` are not.

    Args:
        dynamics: The model.
        may_be_exact: Whether the steps may be Gaussian ones.
        degrees: The highest degrees of the dated and of the running beliefs that Gaussian steps may take in.
    """
    linearity = linearity_of(dynamics.dynamics)
    stepped = Method(linearity, many_jumps=_has_many_jumps(dynamics, linearity))
    if not may_be_exact or linearity.logarithmic is None or not _jumps_are_exact(dynamics, linearity):
        return stepped
    is_plain = not (any(linearity.logarithmic) or dynamics.jumps or dynamics.memory.has_extremes)
    with_memory = is_plain and dynamics.traits.affine and dynamics.traits.additive
    if not (with_memory or _follows_exactly(dynamics, linearity)):
        return stepped
    absorbed = ()
    rows = None
    if isinstance(dynamics, System):
        rows = dynamics.rows
        pairs = enumerate(zip(rows.beliefs, rows.traits.degrees, strict=True))
        absorbed = tuple(j for j, (belief, degree) in pairs if with_memory and degree <= degrees[belief.running])
        if any(belief.running and j not in absorbed for j, belief in enumerate(rows.beliefs)):
            return stepped
    cells = cells_for(time_constants(dynamics)) if depends_on_time(dynamics.dynamics, rows) else 0
    if cells > _MOST_CELLS or cells * dynamics.x0.size**2 > _MOST_TABLED:
        return stepped
    fades = bool(dynamics.jumps) and not linearity.independent
    return Method(linearity, True, with_memory, absorbed, cells, stepped.many_jumps and not fades)


def _linear_model(dynamics: Dynamics, method: Method, eta: Array | None) -> LinearModel:
    weighted = isinstance(dynamics, System)
    if not method.with_memory:
        return LinearModel(dynamics.without_memory(), method.linearity.logarithmic or (), weighted)
    if not (isinstance(dynamics, System) and method.absorbed and eta is not None):
        return LinearModel(dynamics.dynamics, (), weighted)
    others = tuple(j for j in range(len(dynamics.rows.beliefs)) if j not in method.absorbed)
    return LinearModel(dynamics.dynamics, (), weighted, dynamics.rows.without(others), finite(eta))


def _unless(holds: Array | bool, table: Array) -> Array:
    return table if holds is True else jnp.where(holds, table, jnp.nan)


@compiled_to_repeat
def _chain(dynamics: Dynamics, method: Method, steps: Steps, eta: Array | None) -> tuple[GaussianSteps, Array | None]:
    """The exact steps, and the rate at which a jump fades."""
    model = _linear_model(dynamics, method, eta)
    transition = chain(model, steps.grid, method.cells, method.linearity.independent)
    if not dynamics.jumps or method.linearity.independent:
        return transition, None
    return transition, -model.coefficients(dynamics.horizon / 2, jnp.asarray(0)).matrix[0, 0]


@compiled_to_repeat
def _compounds(dynamics: Dynamics, method: Method, steps: Steps) -> tuple[Compound, ...]:
    proportional = method.linearity.proportional
    assert proportional is not None
    timed = depends_on_time(dynamics)
    parts = (compound_of(dynamics, each, steps.grid, proportional, timed, method.many_jumps) for each in dynamics.jumps)
    return tuple(parts)


def route_for(
    dynamics: Dynamics,
    method: Method,
    steps: Steps,
    eta: Array | None = None,
    *,
    drift: OtherDrift | None = None,
    control: Control | None = None,
    scheme: diffrax.AbstractSolver | None = None,
) -> Route:
    """The route on given steps. `eta` is for the beliefs that exact steps take in, and the rest for a scheme."""
    compounds = None
    if method.linearity.proportional is not None:
        compounds = _compounds(dynamics.dynamics, method, steps)
    # Should hidden numbers belie what was proved of their stand-ins, the paths are NaN.
    holds = linearity_holds(dynamics.dynamics, method.linearity)
    if compounds is not None:
        compounds = tuple(replace(each, expected=_unless(holds, each.expected)) for each in compounds)
    if not method.exact:
        transition = SchemeSteps(drift, control, scheme, method.linearity.proportional or ())
        return Route(dynamics, steps, transition, compounds)
    exact, decay = _chain(dynamics, method, steps, eta if method.absorbed else None)
    exact = replace(exact, laws=exact.laws._replace(offset=_unless(holds, exact.laws.offset)))
    return Route(dynamics, steps, exact, compounds, decay)


@compiled
def outline_steps(timeline: Timeline) -> Steps:
    """One step for each segment."""
    return compacted(make_grid(replace(timeline, breaks=None), 1, 1), timeline.segments)[0]


@compiled_to_repeat
def _bridge(
    dynamics: Dynamics, method: Method, steps: Steps, eta: Array | None, outline: GaussianSteps
) -> GaussianSteps:
    return bridge(_linear_model(dynamics, method, eta), steps.grid, method.cells, outline)


def bridged_route(outline: Route, method: Method, steps: Steps, eta: Array | None) -> Route:
    """The route that fills in the paths of an exact `outline`, on finer steps."""
    assert isinstance(outline.transition, GaussianSteps)
    transition = _bridge(outline.dynamics, method, steps, eta if method.absorbed else None, outline.transition)
    return Route(outline.dynamics.dynamics, steps, transition)
