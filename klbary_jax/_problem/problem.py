"""The problem a user states, checked as it is built, and the models it contains."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import Function, as_floats, as_function, call_checked, compiled, concrete, is_traced, replace, require
from .._beliefs import (
    Arguments,
    Belief,
    Drawdown,
    Memory,
    has_relative,
    map_functions,
    named_in_errors,
    placed,
    with_slots,
)
from .._tracing import Recording, freeze, is_value, replayed, warn_of_loop_variables
from .box import Box, Sides, as_bounds, as_names
from .breaks import Breaks
from .coefficients import Coefficients
from .lifting import LiftedDiffusion, LiftedDrift, lifted_arrays, stacked_drifts, takes_memory
from .noise import lacks_noise, require_agreement, sigma_at_start
from .polynomials import Affine, Quadratic
from .survey import find_breaks
from .walls import Walls, find_walls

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
        horizon: The final time T.
        beliefs: Any number of `Terminal`, `Running` and named beliefs.
        names: A name for each coordinate, for `of=` in beliefs and for reports, plots and tables.
        lower: The least value of the state: one number, or one for each coordinate, with `-inf` where there is
            none. Paths are reflected there. A square-root volatility needs `lower=0`.
        upper: Likewise, the greatest.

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
    _recordings: tuple[Recording, ...] = eqx.field(repr=False)
    _breaks: Breaks | None = eqx.field(repr=False)
    _walls: Walls | None = eqx.field(repr=False)
    _memory: Memory | None = eqx.field(repr=False)  # only once it is `lifted`
    _sides: Sides = eqx.field(static=True, repr=False)
    _degenerate: bool = eqx.field(static=True, repr=False)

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
        self.diffusion = (
            as_function(diffusion, "diffusion") if callable(diffusion) else as_floats(diffusion, "diffusion")
        )
        self.x0 = as_floats(x0, "x0")
        if self.x0.ndim > 1 or not self.x0.size:
            raise ValueError(f"`x0` must have shape () or (d,), not {self.x0.shape}.")
        self.horizon = as_floats(horizon, "horizon")
        if self.horizon.ndim:
            raise ValueError(f"`horizon` must be one number, not shape {self.horizon.shape}.")
        require(self.horizon, lambda end: end > 0, "`horizon` must be positive.")
        self.names = as_names(names, self.x0.size)
        self.lower, self.upper, self._sides = as_bounds(lower, upper, self.x0, self.names)
        self.beliefs = placed(beliefs, self.horizon, self.names, self.x0.size)
        self._recordings, self._breaks, self._walls, self._memory, self._degenerate = (), None, None, None, False
        frozen = _frozen(replace(self))
        self._degenerate = _check_start(frozen)
        _warn_of_loops(self, frozen)
        frozen = surveyed(frozen)
        self.experts, self.diffusion, self.beliefs = frozen.experts, frozen.diffusion, frozen.beliefs
        self._recordings, self._breaks, self._walls = frozen._recordings, frozen._breaks, frozen._walls
        self._degenerate = frozen._degenerate

    def expert(self, index: int) -> "Model":
        """The model P_k of one expert, for `sample` and `distort`."""
        return Model(self, self.experts[index])

    def average(self) -> "Model":
        """The average drift model Q[mu_bar]."""
        return Model(self)


class Model(eqx.Module):
    """Any drift, with a problem's volatility, start and horizon. `drift=None` is the average drift.

    If the problem has path statistics, the drift may take them as a third argument, `memory`.
    """

    problem: Problem
    drift: Drift | None
    _remembers: bool = eqx.field(static=True, repr=False)

    def __init__(self, problem: Problem, drift: Drift | None = None) -> None:
        recorder = _Recorder(problem)
        arguments, self._remembers = drift_arguments(problem, drift)
        self.drift = None if drift is None else recorder(drift, "drift", "(t, x)", arguments)
        self.problem = replace(problem, _recordings=tuple(recorder.recordings))


def _examples(problem: Problem, arguments: Arguments) -> tuple[Any, ...]:
    return arguments(problem.horizon, np.zeros(problem.x0.shape, problem.x0.dtype))


def drift_arguments(problem: Problem, drift: Any) -> tuple[Arguments, bool]:
    memory = Memory.of(problem.beliefs, problem.x0.shape)
    if memory is None or problem._memory is not None or drift is None or not takes_memory(drift):
        return lambda t, x: (t, x), False
    return lambda t, x: (t, x, jnp.zeros(memory.size, x.dtype)), True


class _Recorder:
    """Freezes functions. A user's module stays as it is, and its trace joins `recordings`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.recordings = problem, list(problem._recordings)

    def __call__(self, fn: Any, name: str, signature: str = "(t, x)", arguments: Arguments = lambda *args: args) -> Any:
        fn, args = as_function(fn, name), _examples(self.problem, arguments)
        if type(fn) in (Affine, Quadratic):
            timed = {field: value for field, value in vars(fn).items() if isinstance(value, Function)}
            fn = replace(fn, **{field: self(value, name, "t", lambda t, x: (t,)) for field, value in timed.items()})
        if isinstance(fn, Function):
            return freeze(fn, name, signature, *args)
        if replayed(self.recordings, fn, len(args)) is fn and not is_value(fn):
            self.recordings.append(Recording.of(fn, freeze(fn, name, signature, *args)))
        return fn


def _frozen(problem: Problem) -> Problem:
    record, sigma = _Recorder(problem), problem.diffusion
    return replace(
        problem,
        experts=tuple(record(expert, f"experts[{k}]") for k, expert in enumerate(problem.experts)),
        diffusion=record(sigma, "diffusion") if callable(sigma) else sigma,
        beliefs=with_slots(
            [
                map_functions(belief, lambda fn, *how, j=j: record(fn, f"beliefs[{j}]", *how))
                for j, belief in enumerate(problem.beliefs)
            ],
            problem.x0.size,
        ),
        _recordings=tuple(record.recordings),
    )


def recorded(problem: Problem, part: Any) -> Any:
    """A drift, the diffusion or a belief, in the form to call: as it was when the problem was built."""
    if isinstance(part, Belief):
        return map_functions(part, lambda fn, _, how: replayed(problem._recordings, fn, len(_examples(problem, how))))
    return replayed(problem._recordings, part, 2) if callable(part) else part


def memory_of(problem: Problem) -> Memory | None:
    if problem._memory is not None or not any(any(belief.statistics) for belief in problem.beliefs):
        return problem._memory
    return Memory.of([recorded(problem, belief) for belief in problem.beliefs], problem.x0.shape)


def lifted(problem: Problem) -> Problem:
    """With its memory as further coordinates, which have no noise. Solvers and paths know no other form."""
    if problem._memory is not None or (memory := memory_of(problem)) is None:
        return problem
    sigma = recorded(problem, problem.diffusion)
    given = memory, problem.x0, problem.lower, problem.upper, None if callable(sigma) else sigma
    # Known numbers stay known under a user's jit.
    with contextlib.nullcontext() if is_traced(given) else jax.core.eval_context():
        x0, lower, upper, constant = lifted_arrays(*given)
    return replace(
        problem,
        experts=tuple(LiftedDrift(recorded(problem, expert), memory) for expert in problem.experts),
        diffusion=LiftedDiffusion(sigma, memory) if callable(sigma) else constant,
        beliefs=tuple(replace(belief, shape=memory.shape) for belief in problem.beliefs),
        **{"x0": x0, "lower": lower, "upper": upper, "_memory": memory},
    )


def early_dates(problem: Problem) -> list[float]:
    return sorted({belief.at for belief in problem.beliefs if belief.at is not None})


def breaks_of(problem: Problem) -> Breaks | None:
    return problem._breaks


def without_breaks(problem: Problem) -> Problem:
    return replace(problem, _breaks=None)


def box_of(problem: Problem) -> Box | None:
    return Box.of(problem.lower, problem.upper, problem.x0, problem._sides)


def is_bounded(problem: Problem) -> bool:
    return bool(problem._sides)


def walls_of(problem: Problem) -> Walls | None:
    return problem._walls


def is_degenerate(problem: Problem, memory_counts: bool = True) -> bool:
    """Whether some direction may have no noise."""
    return problem._degenerate or (memory_counts and problem._memory is not None)


def _coefficients(problem: Problem, drift: Drift | None = None) -> Coefficients:
    untargeted = lambda belief: replace(recorded(problem, belief), lower=None, upper=None, uncertainty=None, name=None)
    return Coefficients(
        tuple(recorded(problem, each) for each in (*problem.experts, drift) if each is not None),
        recorded(problem, problem.diffusion),
        tuple(untargeted(belief) for belief in problem.beliefs if belief.running),
        problem.x0,
        problem.horizon,
        box_of(problem),
        tuple(early_dates(problem)),
    )


def surveyed(problem: Problem, drift: Drift | None = None) -> Problem:
    """With the breaks, walls and rank of its present numbers, which `tree_at` may have changed, and one more drift's
    breaks."""
    coefficients = _coefficients(lifted(problem), drift)
    breaks, degenerate = find_breaks(coefficients, problem._breaks), None
    if problem._memory is None and problem.x0.size > 1:
        degenerate = lacks_noise(_coefficients(replace(problem, beliefs=())), breaks)
    degenerate = problem._degenerate if degenerate is None else degenerate
    return replace(problem, _breaks=breaks, _walls=find_walls(coefficients), _degenerate=degenerate)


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


def _check_start(problem: Problem) -> bool:
    """Raise for what is wrong at the start, and say whether some direction may have no noise."""
    if (known := concrete((*_start_values(problem), problem.weights))) is None:
        return problem.x0.size > 1
    drifts, peaks, sigmas, degenerate, weights = map(np.asarray, known)
    for j in np.flatnonzero(~(peaks > 0)):
        raise ValueError(f"`beliefs[{j}]`: a relative drawdown needs a positive start, not {peaks[j]:g}.")
    for k, (drift, weight) in enumerate(zip(drifts, weights, strict=True)):
        if weight > 0:
            require(drift, np.isfinite, f"`experts[{k}]` must be finite at t = 0 and x0.")
    require(sigmas[0], np.isfinite, "`diffusion` must be finite at t = 0 and x0.")
    if not sigmas.any():
        raise ValueError("`diffusion` is zero at x0, so there is no noise. If x0 is the state's bound, pass `lower=`.")
    if degenerate:
        require_agreement(_coefficients(replace(problem, beliefs=())), problem.weights, problem.names)
    return bool(degenerate)


@compiled
def _start_values(problem: Problem) -> tuple[Array, ...]:
    """Shapes are checked while this traces, so once for each set of functions."""
    coefficients, t, d = _coefficients(replace(problem, beliefs=())), jnp.zeros_like(problem.horizon), problem.x0.size
    x = coefficients.inside(problem.x0.reshape(-1)).reshape(problem.x0.shape)
    drifts = stacked_drifts([recorded(problem, expert) for expert in problem.experts], t, x)
    sigma = recorded(problem, problem.diffusion)
    sigma = call_checked(sigma, "diffusion", "(t, x)", t, x) if callable(sigma) else sigma
    if sigma.shape not in ((), (d,)) and not (sigma.ndim == 2 and len(sigma) == d and sigma.size):
        raise ValueError(
            f"`diffusion` must have shape (), ({d},) or ({d}, m) to match x0, not {sigma.shape}. "
            "The experts share it; for one each, see `volatility_problem`."
        )
    peaks = jnp.ones(len(problem.beliefs))
    for j, belief in enumerate(problem.beliefs):
        with named_in_errors(j):
            for statistic in filter(None, recorded(problem, belief).statistics):
                value = statistic.read(x)
                peaks = peaks.at[j].min(value) if isinstance(statistic, Drawdown) and statistic.relative else peaks
    longer = lifted(problem)
    z = longer.x0 if longer is not problem else x
    for j, belief in enumerate(longer.beliefs):
        quantity = recorded(problem, belief).quantity
        quantity = call_checked(quantity, f"beliefs[{j}]", belief.signature, t, z, problem.horizon)
        with named_in_errors(j):
            if not quantity.size:
                raise ValueError("its function returns no values.")
            if not has_relative(belief):
                belief.bounds(belief.rows(quantity).size)
    return drifts, peaks, *sigma_at_start(coefficients)
