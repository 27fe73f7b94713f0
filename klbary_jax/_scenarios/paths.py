"""Weighted scenarios and their statistics."""

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base import (
    as_count,
    as_floats,
    as_key,
    compiled,
    explained,
    indexed,
    is_in_host_memory,
    is_traced,
    leading,
    on_device,
    over_rows,
    pandas,
    replace,
    require,
    settings,
    statistics,
)
from .._calendar import TimeAxis, as_times, time_label, time_level
from .._statistics import Memory
from .._system import Dynamics
from .._tracing import check_indices

if TYPE_CHECKING:
    import pandas as pd

PathFunction = Callable[[Array], Any]

# The dynamics that drew each array of states, by its id. As a field, a user's functions would stop `Paths` from
# being pickled, or stacked with another model's.
_ORIGINS: dict[int, Dynamics] = {}


class Paths(eqx.Module):
    """Weighted scenarios.

    The statistics take a function of one path, an array of shape `(times, *x0.shape)`: for instance
    `paths.mean(lambda xs: xs[-1] > 1)`. Without one they apply to the state at every time. An index
    counts saved times, not units of time: use `at` for a date.

    Attributes:
        ts: The saved times.
        xs: The states, of shape `(paths, times, *x0.shape)`.
        log_weights: The logarithms of `weights`.
        names: The problem's names for the coordinates, if it has any.
        memory: The problem's path statistics up to each time, of shape `(paths, times, statistics)`, or `None`. They
            come in the order that its beliefs name them, followed by the peak behind each drawdown.
    """

    ts: Float[Array, " times"]
    xs: Float[Array, "paths times *state"]
    log_weights: Float[Array, " paths"]
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    memory: Float[Array, "paths times statistics"] | None = None
    _carried: Memory | None = eqx.field(default=None, repr=False)
    _axis: TimeAxis | None = eqx.field(static=True, default=None, repr=False)

    @property
    def dates(self) -> np.ndarray | None:
        """The saved times as dates, to the second and on local clocks, if the problem has a `start`."""
        return None if self._axis is None else self._axis.dates(self.ts)

    @property
    def memory_names(self) -> tuple[str, ...]:
        """A name for each statistic in `memory`."""
        return () if self._carried is None else self._carried.names

    @property
    def weights(self) -> Float[Array, " paths"]:
        """The weights that correct the scenarios to the optimum. They sum to 1."""
        return statistics.normalised(self.log_weights)

    @property
    def ess(self) -> Float[Array, ""]:
        """The effective sample size, as a fraction of the paths."""
        return statistics.effective_fraction(self.log_weights)

    def at(self, t: Any) -> "Paths":
        """The scenarios at one saved time or date, so that `paths.at(0.5).mean(lambda xs: xs[-1])` is about t = 0.5."""
        index = time_index(self, float(as_times(t, self._axis, "t")))
        return replace(_taken(self, np.s_[:, index : index + 1]), ts=indexed(self.ts, np.s_[index : index + 1]))

    def _values(self, fn: PathFunction | None) -> Array:
        if fn is None:
            return self.xs
        with explained("fn", "one path"), settings():
            check_indices(
                jax.make_jaxpr(lambda xs: jnp.asarray(fn(xs)))(jax.ShapeDtypeStruct(self.xs.shape[1:], self.xs.dtype))
            )
            return over_rows(jax.vmap(lambda xs: jnp.asarray(fn(xs)).astype(xs.dtype)), self.xs)

    def mean(self, fn: PathFunction | None = None) -> Array:
        """The weighted mean."""
        return statistics.mean(self._values(fn), self.weights)

    def standard_error(self, fn: PathFunction | None = None) -> Array:
        """The standard error of `mean`."""
        return statistics.mean_and_error(self._values(fn), self.weights)[1]

    def quantile(self, level: Any, fn: PathFunction | None = None) -> Array:
        """The weighted quantile at one level or several."""
        level = as_floats(level, "level")
        require(level, lambda p: (p >= 0) & (p <= 1), "`level` must lie between 0 and 1.")
        return statistics.quantile(self._values(fn), self.weights, level)

    def shortfall(self, level: Any, fn: PathFunction | None = None) -> Array:
        """The expected shortfall of a loss: its weighted mean beyond the `level` quantile."""
        level = as_floats(level, "level")
        require(level, lambda p: (p >= 0) & (p < 1), "`level` must be at least 0 and below 1.")
        return statistics.shortfall(self._values(fn), self.weights, level)

    def resample(self, *, key: PRNGKeyArray, num_paths: int | None = None) -> "Paths":
        """Equally weighted scenarios, by systematic resampling, in random order."""
        count = len(self.xs) if num_paths is None else as_count(num_paths, "num_paths")
        picks = statistics.resampled(self.weights, as_key(key), count)
        return replace(_taken(self, picks), log_weights=on_device(np.full(count, -np.log(count), self.xs.dtype)))

    def to_pandas(self, names: list[str] | None = None) -> "pd.DataFrame":
        """One row for each path and time or date, with a column for each coordinate, path statistic and the weight."""
        pd, (count, times), d = pandas(), self.xs.shape[:2], int(np.prod(self.xs.shape[2:]))
        labels, values = columns_of(self)
        labels = labels if names is None else [*names, *self.memory_names]
        if len(labels) != values.shape[2] or "weight" in labels:
            raise ValueError(f"`names` needs {d} labels, one for each coordinate, and none may be 'weight'.")
        level = time_level(self.ts, self._axis)
        index = pd.MultiIndex.from_product([range(count), level], names=["path", level.name])
        frame = pd.DataFrame(values.reshape(count * times, -1), index=index, columns=pd.Index(labels))
        return frame.assign(weight=np.repeat(np.asarray(self.weights), times))


def _taken(paths: Paths, index: Any) -> Paths:
    taken = replace(
        paths, xs=indexed(paths.xs, index), memory=None if paths.memory is None else indexed(paths.memory, index)
    )
    return drawn_from(taken, origin_of(paths))


@compiled
def _split(zs: Float[Array, "paths times d"], shape: tuple[int, ...]) -> tuple[Array, Array]:
    return Memory((), shape).split(zs)


def _reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    """On a CPU this neither compiles nor copies."""
    if array.shape == shape or is_traced(array) or not is_in_host_memory(array):
        return array.reshape(shape)
    return on_device(np.asarray(array).reshape(shape))


def as_paths(
    ts: Array,
    zs: Float[Array, "paths times d"],
    log_weights: Array,
    names: tuple[str, ...] | None,
    dynamics: Dynamics,
    axis: TimeAxis | None,
) -> Paths:
    """From whole states, which may be padded in their paths and their times."""
    memory = dynamics.memory
    counts = log_weights.size, ts.size
    if memory.size:
        xs, kept = (leading(part, *counts) for part in _split(zs, memory.shape))
    else:
        xs, kept = _reshaped(leading(zs, *counts), (*counts, *memory.shape)), None
    return Paths(ts, xs, log_weights, names, kept, memory if memory.size else None, axis)


def drawn_from(paths: Paths, dynamics: Dynamics | None) -> Paths:
    """The same paths, with their dynamics on record for as long as their states live."""
    if dynamics is not None and not is_traced((paths, dynamics)):
        _ORIGINS[id(paths.xs)] = dynamics
        weakref.finalize(paths.xs, _ORIGINS.pop, id(paths.xs), None)
    return paths


def origin_of(paths: Paths) -> Dynamics | None:
    return _ORIGINS.get(id(paths.xs))


def time_index(paths: Paths, t: float) -> int:
    ts = np.asarray(paths.ts)
    index = int(np.argmin(np.abs(ts - t)))
    if abs(ts[index] - t) > 1e-6 * ts[-1]:
        wanted, nearest = (
            f"{each:g}" if paths._axis is None else time_label(each, paths._axis) for each in (t, ts[index])
        )
        raise ValueError(f"The time {wanted} was not saved; the nearest is {nearest}. Add it to `save_at`.")
    return index


def axis_of(paths: Paths) -> TimeAxis | None:
    return paths._axis


def carried_by(paths: Paths) -> Memory | None:
    return paths._carried


def columns_of(paths: Paths) -> tuple[list[str], Float[np.ndarray, "paths times columns"]]:
    """The coordinates, and then the path statistics."""
    states = np.asarray(paths.xs).reshape(*paths.xs.shape[:2], -1)
    names = paths.names or (["x"] if paths.xs.ndim == 2 else [f"x{i}" for i in range(states.shape[2])])
    values = states if paths.memory is None else np.concatenate([states, paths.memory], axis=2)
    return [*names, *paths.memory_names], values
