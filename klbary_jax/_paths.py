"""Scenarios of a solution or of any model, with their weights."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from . import _constraints, _dynamics, _weighted
from ._beliefs import replace
from ._faults import fault_times, flag_faults
from ._inputs import as_count, as_floats, as_key, concrete, explained, is_traced, require, require_memory
from ._jit import compiled, optimised
from ._precision import COARSEST_STATE, state_rounding
from ._problem import Model, Problem, with_breaks
from ._results import RESULTS, SolveError, Status
from ._solution import Solution
from ._stepping import Control, brownian, in_chunks, simulate, weigh
from ._time import USUAL_STEPS, Grid, make_grid, room_for_breaks, steps_per_segment, with_times
from ._tracing import check_indices

if TYPE_CHECKING:
    import pandas as pd

GridChoice = Literal["graded", "even"] | ArrayLike | list[float]
M = TypeVar("M", bound=Solution | Model)
PathFunction = Callable[[Array], Any]


class Paths(eqx.Module):
    """Weighted scenarios.

    The statistics take a function of one path, an array of shape `(times, *x0.shape)`: for instance
    `paths.mean(lambda xs: xs[-1] > 1)`. Without one they apply to the state at every time. An index
    counts saved times, not units of time: use `at` for a date.

    Attributes:
        ts: The saved times.
        xs: The states, of shape `(paths, times, *x0.shape)`.
        log_weights: The logarithms of `weights`.
    """

    ts: Float[Array, " times"]
    xs: Float[Array, "paths times *state"]
    log_weights: Float[Array, " paths"]

    @property
    def weights(self) -> Float[Array, " paths"]:
        """The weights that correct the scenarios to the optimum. They sum to 1."""
        return jax.nn.softmax(self.log_weights)

    @property
    def ess(self) -> Float[Array, ""]:
        """The effective sample size, as a fraction of the paths."""
        return _weighted.effective_fraction(self.log_weights)

    def at(self, t: float) -> "Paths":
        """The scenarios at one saved time, so that `paths.at(0.5).mean(lambda xs: xs[-1])` is about t = 0.5."""
        ts = np.asarray(self.ts)
        index = int(np.argmin(np.abs(ts - t)))
        if abs(ts[index] - t) > 1e-6 * ts[-1]:
            raise ValueError(f"The time {t:g} was not saved; the nearest is {ts[index]:g}. Add it to `save_at`.")
        return Paths(self.ts[index : index + 1], self.xs[:, index : index + 1], self.log_weights)

    def _values(self, fn: PathFunction | None) -> Array:
        if fn is None:
            return self.xs
        with explained("fn", "one path"):
            check_indices(
                jax.make_jaxpr(lambda xs: jnp.asarray(fn(xs)))(jax.ShapeDtypeStruct(self.xs.shape[1:], self.xs.dtype))
            )
            return jax.vmap(lambda xs: jnp.asarray(fn(xs)).astype(xs.dtype))(self.xs)

    def mean(self, fn: PathFunction | None = None) -> Array:
        """The weighted mean."""
        return _weighted.mean_and_error(self._values(fn), self.weights)[0]

    def standard_error(self, fn: PathFunction | None = None) -> Array:
        """The standard error of `mean`."""
        return _weighted.mean_and_error(self._values(fn), self.weights)[1]

    def quantile(self, level: Any, fn: PathFunction | None = None) -> Array:
        """The weighted quantile at one level or several."""
        level = as_floats(level, "level")
        require(level, lambda p: (p >= 0) & (p <= 1), "`level` must lie between 0 and 1.")
        return _weighted.quantile(self._values(fn), self.weights, level)

    def shortfall(self, level: Any, fn: PathFunction | None = None) -> Array:
        """The expected shortfall of a loss: its weighted mean beyond the `level` quantile."""
        level = as_floats(level, "level")
        require(level, lambda p: (p >= 0) & (p < 1), "`level` must be at least 0 and below 1.")
        return _weighted.shortfall(self._values(fn), self.weights, level)

    def resample(self, *, key: PRNGKeyArray, num_paths: int | None = None) -> "Paths":
        """Equally weighted scenarios, by systematic resampling, in random order."""
        count = len(self.xs) if num_paths is None else as_count(num_paths, "num_paths")
        offset_key, order_key = jr.split(as_key(key))
        mass = jnp.cumsum(self.weights)
        picks = jnp.searchsorted(mass, (jnp.arange(count) + 1 - jr.uniform(offset_key)) / count * mass[-1])
        picks = jr.permutation(order_key, jnp.minimum(picks, mass.size - 1))
        return Paths(self.ts, self.xs[picks], jnp.full(count, -np.log(count), self.xs.dtype))

    def to_pandas(self, names: list[str] | None = None) -> "pd.DataFrame":
        """One row for each path and time, with a column for each coordinate and one for the weight."""
        try:
            import pandas as pd
        except ModuleNotFoundError:
            raise ModuleNotFoundError("`to_pandas` needs pandas, which the `smiles` extra installs.") from None

        count, times = self.xs.shape[:2]
        states = np.asarray(self.xs).reshape(count * times, -1)
        if names is None:
            names = ["x"] if self.xs.ndim == 2 else [f"x{i}" for i in range(states.shape[1])]
        if len(names) != states.shape[1] or "weight" in names:
            raise ValueError(
                f"`names` needs {states.shape[1]} labels, one for each coordinate, and none may be 'weight'."
            )
        index = pd.MultiIndex.from_product([range(count), np.asarray(self.ts)], names=["path", "t"])
        frame = pd.DataFrame(states, index=index, columns=pd.Index(names))
        return frame.assign(weight=np.repeat(np.asarray(self.weights), times))


def compared_models(solution: Solution) -> dict[str, Solution | Model]:
    """Each expert, the average and the optimum, under the names that reports and plots give them."""
    problem = solution.problem
    experts = {f"expert {k}": problem.expert(k) for k in range(len(problem.experts))}
    return {**experts, "average": problem.average(), "optimum": solution}


def lean(model: M) -> M:
    """Without its history, whose length would make every solution compile anew."""
    return cast(M, replace(model, history=None) if isinstance(model, Solution) else model)


def control_of(solution: Solution) -> Control:
    return lambda clock, x: solution._policy.control(solution.problem, clock, x)


def check_times(problem: Problem, times: Any, name: str) -> Array:
    times = jnp.atleast_1d(as_floats(times, name))
    if times.ndim != 1 or not times.size:
        raise ValueError(f"`{name}` must be one time or a flat list of times, not shape {times.shape}.")
    if not is_traced(problem.horizon):
        end = float(problem.horizon)
        inside = lambda ts: np.all(np.diff(ts) > 0) and ts[0] >= 0 and ts[-1] <= end * (1 + 1e-6)
        require(times, inside, f"`{name}` must increase, from 0 at the least to the horizon {end:g} at the most.")
    return times


def check_grid(problem: Problem, grid: GridChoice) -> str | Array:
    if not isinstance(grid, str):
        times = check_times(problem, grid, "grid")
        if not is_traced(problem.horizon):
            spans = lambda ts: ts[0] == 0 and ts[-1] >= float(problem.horizon) * (1 - 1e-6)
            require(times, spans, "`grid` must start at 0 and end at the horizon.")
        return times
    if grid not in ("graded", "even"):
        raise ValueError(f"`grid` must be 'graded', 'even' or an array of times, not {grid!r}.")
    return grid


@compiled
def _pulls(problem: Problem) -> Array:
    slopes = jax.jacfwd(lambda x, t: jnp.stack(_dynamics.expert_drifts(problem, t, x)))
    return problem.horizon * jax.vmap(slopes, (None, 0))(
        _dynamics.start(problem), problem.horizon * jnp.array([0, 0.5, 1])
    )


def check_steps(problem: Problem, num_steps: int | None) -> int:
    """By default 500, or ten for each time constant of the experts' fastest mean reversion."""
    if num_steps is not None:
        return as_count(num_steps, "num_steps")
    pulls = _pulls(problem)
    if is_traced(pulls):
        return USUAL_STEPS
    fastest = np.abs(np.linalg.eigvals(np.nan_to_num(np.asarray(pulls, float), posinf=0, neginf=0))).max()
    return USUAL_STEPS * int(np.clip(np.ceil(fastest / 50), 1, 200))


def check_scheme(problem: Problem, scheme: Any) -> None:
    remedy = "use diffrax.Euler() or diffrax.ItoMilstein(), or leave it out."
    if isinstance(scheme, diffrax.AbstractWrappedSolver | diffrax.AbstractSRK) or hasattr(scheme, "minimal_levy_area"):
        raise ValueError(
            f"`scheme` {type(scheme).__name__} needs more of the Brownian path than each step's increment; {remedy}"
        )
    if scheme is not None and not isinstance(scheme, diffrax.AbstractItoSolver):
        if not (isinstance(scheme, diffrax.AbstractStratonovichSolver) and _constraints.traits(problem).additive):
            raise ValueError(f"`scheme` must converge to the Ito solution; {remedy}")


def build_grid(problem: Problem, grid: str | Array, num_steps: int) -> Grid:
    if isinstance(grid, str):
        return make_grid(problem, steps_per_segment(problem, num_steps), 3 if grid == "graded" else 1)
    return with_times(problem, make_grid(problem, 1, 1), grid[1:-1])[0]


def _setting(
    model: Solution | Model, grid: str | Array, num_steps: int, save_at: Array | None
) -> tuple[Grid, Array, Array]:
    problem = model.problem
    steps = build_grid(problem, grid, num_steps)
    if save_at is None and isinstance(grid, str) and grid == "even" and room_for_breaks(problem):
        save_at = build_grid(replace(problem, _breaks=None), grid, num_steps).ts
    if save_at is None and isinstance(grid, str):
        return steps, steps.ts, jnp.arange(steps.ts.size)
    times = jnp.minimum(jnp.asarray(grid if save_at is None else save_at), problem.horizon)
    steps, places = with_times(problem, steps, times)
    return steps, times, places


@optimised
def _sample(
    model: Solution | Model,
    key: Array,
    num_paths: int,
    grid: str | Array,
    num_steps: int,
    save_at: Array | None,
    scheme: Any,
    mesh: Mesh | None,
) -> tuple[Paths, Array]:
    problem, d = model.problem, model.problem.x0.size
    steps, ts, places = _setting(model, grid, num_steps, save_at)

    def chunk(key: Array, size: int) -> tuple[Array, Array]:
        noise = brownian(key, steps, (size, d), mesh)
        if isinstance(model, Model):
            run, log_weights = (
                simulate(problem, steps, noise, drift=model.drift, save=places, scheme=scheme),
                jnp.zeros(size),
            )
        else:
            outcome, run = weigh(problem, steps, noise, control_of(model), save=places, scheme=scheme)
            log_weights = outcome.log_weights(model.eta)
        return jnp.moveaxis(run.saved, 0, 1), jnp.where(jnp.all(jnp.isfinite(run.final), axis=1), log_weights, jnp.nan)

    xs, log_weights = in_chunks(chunk, key, num_paths, d, mesh)
    paths = Paths(ts, xs.reshape(*xs.shape[:2], *problem.x0.shape), jax.nn.log_softmax(log_weights))
    return paths, jnp.any(jnp.isnan(paths.log_weights))


@compiled
def find_fault(model: Solution | Model, key: Array, num_paths: int, steps: Grid, scheme: Any) -> Status:
    problem, d = model.problem, model.problem.x0.size
    drift, control = (model.drift, None) if isinstance(model, Model) else (None, control_of(model))

    def chunk(key: Array, size: int) -> Array:
        noise = brownian(key, steps, (size, d))
        run = simulate(problem, steps, noise, drift=drift, control=control, record=lambda step: step.x, scheme=scheme)
        return fault_times(problem, steps.ts, jnp.concatenate([run.records, run.final[None]]), drift)

    blameless = Status(jnp.zeros((), jnp.int32), jnp.zeros(1, bool), -jnp.ones(()))
    return flag_faults(blameless, in_chunks(chunk, key, num_paths, d, None)).flag("nonfinite_belief", True)


def raise_if_broken(
    value: Any,
    broken: Array,
    model: Solution | Model,
    key: Array,
    num_paths: int,
    steps: Callable[[], Grid],
    scheme: Any = None,
) -> Any:
    """Looking for the fault at every step would slow all runs, so a broken one is run again."""
    if is_traced(broken):
        return eqx.error_if(value, broken, "Some paths are not finite. Call this outside jit to learn when and why.")
    if broken:
        raise SolveError(find_fault(model, key, num_paths, steps(), scheme).describe([""]), value)
    return value


def sample(
    model: Solution | Model,
    *,
    key: PRNGKeyArray,
    num_paths: int = 10_000,
    num_steps: int | None = None,
    grid: GridChoice = "graded",
    save_at: Any = None,
    scheme: diffrax.AbstractSolver | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> Paths:
    """Simulate a model. With the same key and options, every model of a problem gets the same noise.

    A solution's paths follow its drift, and their weights correct them to the optimum. Other models' paths
    have equal weights.

    Args:
        model: A `Solution`, `problem.expert(k)`, `problem.average()`, or `Model(problem, drift)`.
        key: A JAX random key.
        num_paths: How many scenarios.
        num_steps: Time steps: by default 500, and more if the experts revert fast. With beliefs at n dates
            there are about `num_steps / sqrt(n)` between each two.
        grid: `"graded"` shortens the steps towards each belief's date, `"even"` does not; or your own
            times from 0 to the horizon. The paths also step on each date where a coefficient switches.
        save_at: The times to keep, which are added to the grid. By default all of the grid is kept.
        scheme: A diffrax solver, such as `diffrax.Euler()`. The default takes Heun's rule for the drift and
            Euler's for the noise.
        mesh: Devices to split the paths across.
        throw: Whether paths that are not finite raise `SolveError`.
    """
    if not isinstance(model, Solution | Model):
        raise ValueError("`model` must be a Solution, problem.expert(k), problem.average() or Model(problem, drift).")
    if isinstance(model, Model):
        own = any(model.drift is expert for expert in model.problem.experts)
        model = replace(model, problem=with_breaks(model.problem, None if own else model.drift))
    problem, key = model.problem, as_key(key)
    num_paths, num_steps = as_count(num_paths, "num_paths"), check_steps(problem, num_steps)
    choice = check_grid(problem, grid)
    save_at = None if save_at is None else check_times(problem, save_at, "save_at")
    check_scheme(problem, scheme)
    if (rounding := concrete(state_rounding(problem))) is not None and np.any(np.asarray(rounding) > COARSEST_STATE):
        warnings.warn(f"These scenarios are mostly rounding. {RESULTS[RESULTS.imprecise]}", stacklevel=2)
    dates = len(_constraints.early_dates(problem)) + 1
    times = dates * (steps_per_segment(problem, num_steps) + room_for_breaks(problem)) + 1
    times = times if isinstance(choice, str) else choice.size
    times = times if save_at is None else save_at.size
    size = num_paths * (2.0 * times * problem.x0.size + 2)
    require_memory(
        size, f"{num_paths:,} paths at {times:,} times", "Keep fewer times with `save_at`, or lower `num_paths`."
    )
    paths, broken = _sample(lean(model), key, num_paths, choice, num_steps, save_at, scheme, mesh)
    steps = lambda: _setting(model, choice, num_steps, save_at)[0]
    return raise_if_broken(paths, broken, model, key, num_paths, steps, scheme) if throw else paths
