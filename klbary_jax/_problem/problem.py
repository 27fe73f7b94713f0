"""The problem a user states, checked as it is built, and the models it contains."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import (
    Function,
    as_floats,
    as_function,
    is_traced,
    places_of,
    replace,
    require,
    split_labels,
    vector_by_label,
)
from .._beliefs import Arguments, Belief, as_beliefs, map_functions, memory_for, placed, with_their_dates
from .._calendar import TimeAxis, as_times, holds_dates, read_times, time_label
from .._checks import require_agreement, require_scalar_statistics, require_sound_jumps, require_sound_start
from .._jumps import Jumps, as_jumps
from .._system import Statement, Survey, as_bounds, as_names, assemble_dynamics, outline, take_survey
from .._tracing import Recording, freeze, is_value, replayed, warn_of_loop_variables
from .polynomials import Affine, Quadratic, by_names

Drift = Callable[[Array, Array], Any]


class Problem(eqx.Module):
    """Experts' drifts for one diffusion dX = mu_k(t, X) dt + sigma(t, X) dW, with weights and beliefs.

    A `Problem` is a value: each function is traced as it is built, and keeps the numbers that it read then. It is
    a pytree whose leaves are its numbers, so new numbers do not compile anything again.

    Args:
        experts: The drifts mu_k, each a function of (t, x) that returns the shape of x.
        weights: The weights pi_k, which sum to 1; equal if left out.
        diffusion: sigma: a scalar, a diagonal `(d,)` or a `(d, m)` matrix of any rank, or a function of (t, x)
            that returns one. Experts may differ only where it gives noise.
        x0: The state at time 0, of shape `()` or `(d,)`.
        horizon: The final time T, or with `start` a date.
        beliefs: Any number of `Terminal`, `Running` and named beliefs.
        names: A name for each coordinate, for `of=` in beliefs and for reports, plots and tables. A Series or a
            DataFrame given as `x0`, `diffusion`, a bound, or in `Affine` or `Quadratic`, is matched to them.
        lower: The least value of the state: one number, or one for each coordinate, with `-inf` where there is
            none. Paths are reflected there. A square-root volatility needs `lower=0`.
        upper: Likewise, the greatest.
        start: The date of time 0. Any time may then be a date, which counts `(date - start) / 365` days, and reports,
            plots and tables show dates.
        jumps: Any number of `Jumps`. The experts' drifts are then those between jumps, and `diffusion` may be 0.

    Raises:
        ValueError: If an argument is not valid. The message names it.
    """

    experts: tuple[Drift, ...]
    weights: Float[Array, " experts"]
    diffusion: Array | Drift
    x0: Float[Array, "*state"]
    horizon: Float[Array, ""]
    beliefs: tuple[Belief, ...]
    names: tuple[str, ...] | None = eqx.field(static=True)
    lower: Float[Array, "*state"] | None
    upper: Float[Array, "*state"] | None
    jumps: tuple[Jumps, ...]
    _recordings: tuple[Recording, ...] = eqx.field(repr=False)
    _survey: Survey = eqx.field(repr=False)  # as it was built or solved, for the shapes that `jit` needs in advance
    _axis: TimeAxis | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        experts: Sequence[Drift],
        weights: Any = None,
        *,
        diffusion: Any,
        x0: Any,
        horizon: Any,
        beliefs: Sequence[Belief] = (),
        names: Sequence[str] | str | None = None,
        lower: Any = None,
        upper: Any = None,
        start: Any = None,
        jumps: Sequence[Jumps] = (),
    ) -> None:
        if callable(experts) or not hasattr(experts, "__len__") or not len(experts):
            raise ValueError("`experts` must be a list of one or more drift functions.")
        self.experts = tuple(as_function(expert, f"experts[{k}]") for k, expert in enumerate(experts))
        count = len(self.experts)
        self.weights = as_floats(np.full(count, 1 / count) if weights is None else weights, "weights")
        if self.weights.shape != (count,):
            raise ValueError(f"`weights` needs one number for each of {count} experts, not shape {self.weights.shape}.")
        require(
            self.weights, lambda w: (w >= 0) & (abs(w.sum() - 1) < 1e-4), "`weights` must be non-negative and sum to 1."
        )
        self.x0, self.names = _named_start(x0, names)
        self.diffusion = _as_diffusion(diffusion, self.names)
        axis = None if start is None else with_their_dates(TimeAxis.starting(start), as_beliefs(beliefs))
        end, self._axis = read_times(horizon, axis, "horizon")
        self.horizon = as_floats(end, "horizon")
        if holds_dates(horizon, axis) and np.any(end <= 0):
            raise ValueError(f"`horizon` must lie after the start, {time_label(0, axis)}, but it is {horizon}.")
        if self.horizon.ndim:
            raise ValueError(f"`horizon` must be one number, not shape {self.horizon.shape}.")
        require(self.horizon, lambda end: end > 0, "`horizon` must be positive.")
        self.lower, self.upper, sides = as_bounds(lower, upper, self.x0, self.names)
        self.beliefs = placed(beliefs, self.horizon, self.names, self.x0.size, self._axis)
        self.jumps = as_jumps(jumps, count, self.x0.size)
        self._recordings, self._survey = (), Survey(sides, ())
        frozen = _frozen(replace(self))
        self._survey = _checked_survey(statement(frozen), self._survey, self.names)
        _warn_of_loops(self, frozen)
        self.experts, self.diffusion, self.beliefs = frozen.experts, frozen.diffusion, frozen.beliefs
        self.jumps, self._recordings = frozen.jumps, frozen._recordings

    @property
    def start(self) -> np.datetime64 | np.timedelta64 | None:
        """The date of time 0, if it has one."""
        return None if self._axis is None else self._axis.start

    def expert(self, index: int) -> "Model":
        """The model P_k of one expert, for `sample` and `distort`."""
        return replace(Model(self, self.experts[index]), _expert=index % len(self.experts) if self.jumps else None)

    def average(self) -> "Model":
        """The average drift model Q[mu_bar]."""
        return Model(self)


def _named_start(x0: Any, names: Any) -> tuple[Array, tuple[str, ...] | None]:
    """The start, in the order of the coordinates' names if it has labels; and those names."""
    if names is not None and any(split_labels(x0)[1]):
        names = as_names(names, np.size(split_labels(x0)[0]))
    x0 = as_floats(vector_by_label(x0, names, "x0", "the problem's coordinates"), "x0")
    if x0.ndim > 1 or not x0.size:
        raise ValueError(f"`x0` must have shape () or (d,), not {x0.shape}.")
    return x0, as_names(names, x0.size)


def _as_diffusion(diffusion: Any, names: tuple[str, ...] | None) -> Array | Drift:
    """A function or an array. The labels of its rows are matched to the coordinates; its columns are the noises."""
    if callable(diffusion):
        return as_function(diffusion, "diffusion")
    entries, axes = split_labels(diffusion)
    if names is not None and axes and axes[0] is not None:
        entries = [entries[place] for place in places_of(axes[0], names, "diffusion", "the problem's coordinates")]
    return as_floats(entries, "diffusion")


def time_axis(problem: Problem) -> TimeAxis | None:
    """The calendar by which a problem's dates are read and shown."""
    return problem._axis


def without_dates(problem: Problem) -> Problem:
    """The problem for a compiled function, whose program then serves every start."""
    return replace(problem, _axis=None)


def times_in(problem: Problem, value: Any, name: str) -> Any:
    """A user's argument, with each date as a time."""
    return as_times(value, problem._axis, name)


def with_beliefs(problem: Problem, beliefs: Sequence[Belief]) -> Problem:
    """The same experts, with other beliefs."""
    stated, kept = statement(problem), ("x0", "horizon", "names", "lower", "upper", "jumps")
    arguments = {name: getattr(problem, name) for name in kept} | {"start": problem._axis, "beliefs": beliefs}
    return Problem(stated.experts, stated.weights, diffusion=stated.diffusion, **arguments)


class Model(eqx.Module):
    """Any drift, with a problem's volatility, start and horizon. `drift=None` is the average drift.

    If the problem has path statistics, the drift may take them as a third argument, `memory`. If it has jumps, they
    are the average model's, except in `problem.expert(k)`.
    """

    problem: Problem
    drift: Drift | None
    _remembers: bool = eqx.field(static=True, repr=False)
    _expert: int | None = eqx.field(static=True, repr=False)  # whose jumps it has, in place of the average model's

    def __init__(self, problem: Problem, drift: Drift | None = None) -> None:
        recorder, self._expert = _Recorder(problem), None
        arguments, self._remembers = drift_arguments(problem, drift)
        self.drift = None if drift is None else recorder(drift, "drift", "(t, x)", arguments)
        self.problem = replace(problem, _recordings=tuple(recorder.recordings))


def _examples(problem: Problem, arguments: Arguments) -> tuple[Any, ...]:
    return arguments(problem.horizon, np.zeros(problem.x0.shape, problem.x0.dtype))


def _takes_memory(drift: Any) -> bool:
    """Whether it has an argument of that name, or needs a third."""
    try:
        found = inspect.signature(
            drift.plain or drift if isinstance(drift, Function) else getattr(drift, "func", drift)
        )
    except (TypeError, ValueError):
        return False
    needed = [
        each for each in found.parameters.values() if each.default is each.empty and each.kind < each.VAR_POSITIONAL
    ]
    return "memory" in found.parameters or (len(needed) == 3 and not hasattr(drift, "func"))


def drift_arguments(problem: Problem, drift: Any) -> tuple[Arguments, bool]:
    """What a user's drift is called with, and whether that includes the memory."""
    stated = statement(problem)
    picks = outline(stated, problem._survey).picks
    size = memory_for([replace(each, picks=own) for each, own in zip(stated.beliefs, picks, strict=True)], ()).size
    if not size or drift is None or not _takes_memory(drift):
        return lambda t, x: (t, x), False
    return lambda t, x: (t, x, jnp.zeros(size, x.dtype)), True


class _Recorder:
    """Freezes functions. A user's module stays as it is, and its trace joins `recordings`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.recordings = problem, list(problem._recordings)

    def __call__(self, fn: Any, name: str, signature: str = "(t, x)", arguments: Arguments = lambda *args: args) -> Any:
        fn, args = as_function(fn, name), _examples(self.problem, arguments)
        if type(fn) in (Affine, Quadratic):
            fn = by_names(fn, self.problem.names)
            timed = {field: value for field, value in vars(fn).items() if isinstance(value, Function)}
            fn = replace(fn, **{field: self(value, name, "t", lambda t, x: (t,)) for field, value in timed.items()})
        if isinstance(fn, Function):
            return freeze(fn, name, signature, *args)
        if replayed(self.recordings, fn, len(args)) is fn and not is_value(fn):
            self.recordings.append(Recording.of(fn, freeze(fn, name, signature, *args)))
        return fn


def _frozen(problem: Problem) -> Problem:
    trace, sigma = _Recorder(problem), problem.diffusion
    return replace(
        problem,
        experts=tuple(trace(expert, f"experts[{k}]") for k, expert in enumerate(problem.experts)),
        diffusion=trace(sigma, "diffusion") if callable(sigma) else sigma,
        beliefs=tuple(
            map_functions(belief, lambda fn, *how, j=j: trace(fn, f"beliefs[{j}]", *how))
            for j, belief in enumerate(problem.beliefs)
        ),
        jumps=tuple(
            each.map_functions(lambda fn, name, *how, i=i: trace(fn, f"jumps[{i}].{name}", *how))
            for i, each in enumerate(problem.jumps)
        ),
        _recordings=tuple(trace.recordings),
    )


def statement(problem: Problem) -> Statement:
    """With each of the user's modules as it was traced when the problem was built, and the arrays that it holds now."""
    traced = lambda fn, arity=2: replayed(problem._recordings, fn, arity) if callable(fn) else fn
    in_belief = lambda fn, _, how: traced(fn, len(_examples(problem, how)))
    beliefs = (
        tuple(map_functions(each, in_belief) for each in problem.beliefs) if problem._recordings else problem.beliefs
    )
    model = tuple(map(traced, problem.experts)), problem.weights, traced(problem.diffusion), problem.x0, problem.horizon
    jumps = tuple(each.map_functions(lambda fn, _, *how: in_belief(fn, *how)) for each in problem.jumps)
    return Statement(*model, beliefs, problem.lower, problem.upper, jumps)


def _checked_survey(stated: Statement, first: Survey, names: tuple[str, ...] | None) -> Survey:
    """Raise for what is wrong at the start."""
    require_scalar_statistics(stated.beliefs, stated.x0)
    first = outline(stated, first)
    dynamics = assemble_dynamics(stated, first)
    beliefs = [
        replace(each, picks=own, shape=stated.x0.shape) for each, own in zip(stated.beliefs, first.picks, strict=True)
    ]
    degenerate = require_sound_start(dynamics, beliefs)
    if degenerate:
        require_agreement(dynamics, names)
    survey = take_survey(stated, replace(first, degenerate=degenerate))
    if stated.jumps:
        require_sound_jumps(assemble_dynamics(stated, survey))
    return survey


def _warn_of_loops(stated: Problem, frozen: Problem) -> None:
    def form(part: Any) -> Any:
        if not isinstance(part, Belief):
            return part
        return type(part), part.at, part.of, part.fn, getattr(part, "barrier", None), part.statistics

    for field in ("experts", "beliefs"):
        given, kept = ({f"{field}[{k}]": part for k, part in enumerate(getattr(p, field))} for p in (stated, frozen))
        alike = lambda one, other, kept=kept: (
            not is_traced((kept[one], kept[other])) and bool(eqx.tree_equal(form(kept[one]), form(kept[other])))
        )
        warn_of_loop_variables(given, alike)
