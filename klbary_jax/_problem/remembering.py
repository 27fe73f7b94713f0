"""Models and drifts of a problem with path statistics, in its lifted form; and the way back from that form."""

from typing import Any

from jaxtyping import Array

from .._base import replace
from .._beliefs import Terminal
from .._tracing import freeze, replayed
from .lifting import LiftedDiffusion, LiftedDrift
from .polynomials import Quadratic
from .problem import Drift, Model, Problem, drift_arguments, early_dates, lifted, memory_of


def has_extremes(problem: Problem) -> bool:
    return (memory := memory_of(problem)) is not None and bool(memory.extreme.any())


def _dates_alone(problem: Problem) -> tuple[Terminal, ...]:
    return tuple(Terminal(Quadratic(), equals=0.0, at=date) for date in early_dates(problem))


def dynamics_of(problem: Problem) -> Problem:
    """A lifted problem with its dates and its memory, and no beliefs' functions."""
    return replace(problem, beliefs=_dates_alone(problem))


def forgetful(problem: Problem) -> Problem:
    """The dynamics of a lifted problem, on the user's own coordinates, with its dates and no beliefs' functions."""
    memory, sigma = problem._memory, problem.diffusion
    assert memory is not None
    if isinstance(sigma, Array):
        sigma = sigma[: memory.d]
    own = lambda z: None if z is None else memory.split(z)[0]
    experts = tuple(expert.drift for expert in problem.experts if isinstance(expert, LiftedDrift))
    parts = {"x0": own(problem.x0), "lower": own(problem.lower), "upper": own(problem.upper), "_memory": None}
    sigma = sigma.diffusion if isinstance(sigma, LiftedDiffusion) else sigma
    return replace(problem, experts=experts, diffusion=sigma, beliefs=_dates_alone(problem), **parts)


def lifted_model(model: Model) -> Model:
    problem, drift = model.problem, model.drift
    if (longer := lifted(problem)) is problem or longer._memory is None:
        return model
    if drift is not None:
        drift = LiftedDrift(
            replayed(problem._recordings, drift, 2 + model._remembers), longer._memory, model._remembers
        )
    return replace(model, problem=longer, drift=drift)


def remembers(model: Model) -> bool:
    return model._remembers


def frozen_drift(problem: Problem, drift: Any, name: str) -> Drift:
    """A drift that is not the problem's own, as it is now, for the `lifted` problem."""
    (arguments, remembering), memory = drift_arguments(problem, drift), memory_of(problem)
    frozen = freeze(drift, name, "(t, x)", *arguments(problem.horizon, problem.x0))
    return frozen if memory is None else LiftedDrift(frozen, memory, remembering)
