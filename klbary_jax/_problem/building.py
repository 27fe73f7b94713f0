"""From what a user stated to the `System` that everything below sees. Each public entry does this once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import as_floats, by_label, cached_by_structure, replace, require_present_precision
from .._beliefs import row_labels
from .._system import Dynamics, OtherDrift, System, assemble, assemble_dynamics, outline, take_survey
from .._tracing import freeze, replayed
from .problem import Model, Problem, drift_arguments, statement, times_in, without_dates


class Built(NamedTuple):
    system: System
    problem: Problem  # with the survey that the system has, for a solution to keep


def build(problem: Problem, other: OtherDrift | None = None) -> Built:
    """Measure the problem's present numbers, and the breaks of one `other` drift too."""
    require_present_precision(problem.x0)
    stated = statement(problem)
    survey = take_survey(stated, problem._survey, other)
    return Built(assemble(stated, survey), replace(problem, _survey=survey))


def as_solved(problem: Problem) -> System:
    """For a solution's own problem, whose policy is laid out on the survey that it keeps."""
    return assemble(statement(problem), problem._survey)


def bare_dynamics(problem: Problem) -> Dynamics:
    """For values at single points, which need no breaks and no kinds of wall."""
    stated = statement(problem)
    return assemble_dynamics(stated, outline(stated, problem._survey))


def model_drift(model: Model) -> OtherDrift | None:
    if model.drift is None:
        return None
    return OtherDrift(replayed(model.problem._recordings, model.drift, 2 + model._remembers), model._remembers)


def model_problem(model: Model) -> Problem:
    """The problem whose average jumps are the model's."""
    if model._expert is None:
        return model.problem
    return replace(model.problem, weights=as_floats(np.arange(len(model.problem.experts)) == model._expert, "weights"))


def other_drift(problem: Problem, drift: Any, name: str) -> OtherDrift | None:
    """A user's argument: a function, which is frozen as it is now; an expert's index; or `None` for the average."""
    if drift is None:
        return None
    if callable(drift):
        arguments, remembers = drift_arguments(problem, drift)
        return OtherDrift(freeze(drift, name, "(t, x)", *arguments(problem.horizon, problem.x0)), remembers)
    if not isinstance(drift, int) or not 0 <= drift < len(problem.experts):
        raise ValueError(f"`{name}` must be a drift, an expert's index, or None for the average drift, not {drift!r}.")
    return OtherDrift(statement(problem).experts[drift], expert=drift if problem.jumps else None)


def labels(problem: Problem) -> tuple[str, ...]:
    """A name for each row."""
    return _labels(without_dates(problem))


@cached_by_structure
def _labels(problem: Problem) -> tuple[str, ...]:
    pairs = enumerate(zip(problem.beliefs, as_solved(problem).rows.layout.sizes, strict=True))
    return tuple(label for j, (belief, size) in pairs for label in row_labels(belief, j, size, problem.names))


def by_coordinate(problem: Problem, given: Any, name: str, leading: tuple[int, ...]) -> Any:
    """States with labels, in the order of the problem's names and with the shape `(*leading, *x0.shape)`."""
    states = by_label(given, problem.names, name, "the problem's coordinates")
    if states is given:
        return given
    states = jnp.asarray(states, problem.x0.dtype)
    shape = (*leading, *problem.x0.shape)
    return states.reshape(shape) if states.size == np.prod(shape) else states


def as_point(problem: Problem, t: ArrayLike, x: ArrayLike) -> tuple[Float[Array, ""], Float[Array, "*state"]]:
    t = jnp.asarray(times_in(problem, t, "t"), problem.x0.dtype)
    x = jnp.asarray(by_coordinate(problem, x, "x", ()), problem.x0.dtype)
    if t.shape or x.shape != problem.x0.shape:
        raise ValueError(
            f"`t` must be a scalar and `x` shaped like x0, {problem.x0.shape}; got {t.shape} and {x.shape}. "
            "Use jax.vmap for many points."
        )
    return t, x
