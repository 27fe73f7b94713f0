"""How many time steps a problem's paths need, measured by step doubling.

A few paths are drawn twice on the same Brownian motion, with the steps and with steps twice as long. The scheme has
weak order one at the least, so the change in their law is about the error of the shorter steps.

The count rises from a handful. Below the usual 500 it must be shown to be enough for the sample that is wanted, and
from there on it stands unless it is shown to be too few.
"""

import functools
import hashlib
import math
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import as_count, compiled, compiled_over_paths, concrete, detached, replace, require_present_precision
from .._gaussian import linearity_of
from .._system import Dynamics, OtherDrift, System, Timeline
from .batches import Route, draw_batch
from .grids import USUAL_STEPS, Steps, compacted, cut_steps, make_grid, room_for, steps_per_segment
from .options import fastest_reversion, reversions, time_constants
from .transitions import SchemeSteps
from .walking import walk

_FEW_STEPS = 16, 32, 64, 126, 250  # the counts below the usual one
_FEWEST_STEERED = 126  # for paths that a control must steer
_FOR_CERTAINTY = 4  # times the steps: the paths that cross a barrier in one fall like their root
_TOLERANCE = 0.02  # the bias that is allowed, in standard deviations
_OF_THE_NOISE = 0.5  # likewise for fewer steps than usual, in standard errors of the sample that is wanted
_PATHS, _FEWEST_PATHS, _FLOATS = 512, 128, 2**13  # the last bounds paths times coordinates
_TIMES, _BLOCK = 64, 8  # at which the laws are compared, and how many in a row are pooled
_MOST_DOUBLINGS, _LONGEST_LEAP = 8, 3
_PER_TIME_CONSTANT, _PER_JUMP = 60, 2  # with jumps: the fewest steps for each time constant, and for each jump
_MOST_EXPERTS = 4  # that are tried besides their average, the heaviest first


class Resolution(NamedTuple):
    steps: int
    bias: float = 0.0  # in standard deviations, if it is too large even so


@compiled
def nested_steps(timeline: Timeline, num_steps: int, room: int) -> tuple[Steps, Steps]:
    """Two grids: one of half the steps, and the same with each step cut in two."""
    coarse = make_grid(timeline, steps_per_segment(timeline, num_steps // 2), 3)
    return compacted(coarse, room)[0], compacted(cut_steps(coarse, 0.5), room)[0]


def nested_room(timeline: Timeline, num_steps: int) -> int:
    """The steps that the finer of `nested_steps` has."""
    return 2 * timeline.segments * (steps_per_segment(timeline, num_steps // 2) + timeline.room)


@compiled_over_paths
def _twice(
    dynamics: Dynamics, drift: OtherDrift | None, weights: Any, pair: tuple[Steps, Steps]
) -> Float[Array, "models 2 times paths d"]:
    """For the average drift under each row of weights, or for `drift`."""
    grids = jax.tree.map(lambda *parts: jnp.stack(parts), *pair)
    # A Gaussian model has no rare paths, and its two runs stay close on each.
    gaussian = drift is None and dynamics.traits.affine and dynamics.traits.additive
    most = _FEWEST_PATHS if gaussian and not dynamics.boundary.is_bounded else _PATHS
    size = int(np.clip(_FLOATS // dynamics.x0.size, _FEWEST_PATHS, most))
    times = dynamics.horizon * (np.arange(_TIMES, dtype=dynamics.x0.dtype) + 1) / _TIMES
    nodes = jnp.minimum(jnp.searchsorted(grids.grid.ts[0], times), grids.used[0])

    def run(entry: tuple[Steps, Array]) -> Array:
        steps, substeps = entry

        def under(weights: Array) -> Array:
            route = Route(replace(dynamics, weights=weights), steps, SchemeSteps(drift), (), substeps=substeps)
            states = draw_batch(route, None, jr.key(0), size, nodes=nodes * (2 // substeps)).states
            return jnp.swapaxes(states, 0, 1)  # pyright: ignore[reportArgumentType]

        # The models run side by side, so that their noise is drawn once.
        return jax.vmap(under)(weights)

    return jnp.swapaxes(jax.lax.map(run, (grids, jnp.array([2, 1], jnp.int32))), 0, 1)


class _Bias(NamedTuple):
    """The largest move of a law, in standard deviations."""

    least: float  # beyond its noise
    most: float  # with its noise


def _shift(pair: Float[np.ndarray, "2 times paths"], floor: float) -> _Bias:
    """How far the law moves, by the means of bounded functions of the standardised values."""
    low, middle, high = np.quantile(pair[1], [0.16, 0.5, 0.84], axis=1, keepdims=True)
    spread = np.maximum(high - low, 0.2 * np.std(pair[1], axis=1, keepdims=True))  # the second counts beside an atom
    bounded = np.tanh((pair - middle) / np.maximum(spread, floor))
    features = np.stack([bounded / 0.42, bounded**2 / 0.18])  # each over its deviation for a normal law
    changes = (features[:, 0] - features[:, 1]).reshape(2, -1, _BLOCK, pair.shape[2]).mean(axis=2)
    changes = np.concatenate([changes, changes.mean(axis=1, keepdims=True)], axis=1)
    sizes = np.abs(changes.mean(axis=2))
    errors = changes.std(axis=2) / pair.shape[2] ** 0.5
    return _Bias(np.max(sizes - 3.5 * errors), np.max(np.maximum(sizes - 2 * errors, errors)))


class _Coordinates(NamedTuple):
    """Which coordinates of the whole state are compared, and which of those in their logarithms too."""

    compared: tuple[int, ...]
    multiplicative: tuple[int, ...]

    @staticmethod
    def of(dynamics: Dynamics) -> "_Coordinates":
        d = dynamics.memory.d
        roots = dynamics.boundary.roots
        compared = np.flatnonzero(np.append(np.ones(d, bool), ~dynamics.memory.extreme)).tolist()
        rooted = () if roots is None else roots.box.coordinates
        return _Coordinates(tuple(compared), () if dynamics.traits.additive else tuple(np.setdiff1d(range(d), rooted)))


def _bias(coordinates: _Coordinates, runs: Float[np.ndarray, "2 times paths d"]) -> _Bias:
    precision = np.finfo(runs.dtype)
    runs = runs.astype(float)
    if not np.all(np.abs(runs) < precision.max**0.5):
        return _Bias(np.inf, np.inf)
    shifts = [_Bias(0.0, 0.0)]
    for i in coordinates.compared:
        pair = runs[..., i]
        # Where there is no noise, the way travelled gives the scale, unless that is rounding.
        travel = np.ptp(np.median(pair[1], axis=1))
        rounding = precision.eps * np.median(np.abs(pair))
        shifts.append(_shift(pair, 0.02 * travel + 1e4 * rounding + 1e-300))
        sign = np.sign(np.median(pair[1]))
        if i in coordinates.multiplicative and sign and np.mean(sign * pair[1] > 0) > 0.98:
            # A price spreads over orders of magnitude.
            shifts.append(_shift(np.log(np.maximum(sign * pair, 1e-300)), 0.01))
    return _Bias(*np.max(shifts, axis=0))


def _biases(dynamics: Dynamics, drift: OtherDrift | None, weights: np.ndarray, steps: int) -> np.ndarray:
    """The least and the most bias of each model."""
    timeline = dynamics.timeline
    grids = nested_steps(timeline, steps, room_for(nested_room(timeline, steps)))
    coordinates = _Coordinates.of(dynamics)
    return np.array([_bias(coordinates, runs) for runs in np.asarray(_twice(dynamics, drift, weights, grids))]).T


def _measured(dynamics: Dynamics, drift: OtherDrift | None, steps: int, tolerance: float) -> Resolution:
    given = np.asarray(dynamics.weights)
    heaviest = [k for k in np.argsort(-given, kind="stable")[:_MOST_EXPERTS] if given.size > 1 and drift is None]
    weights = np.vstack([given, np.eye(given.size, dtype=given.dtype)[heaviest]])
    while steps < USUAL_STEPS:
        bias = _biases(dynamics, drift, weights, steps)[1].max()
        if bias <= tolerance:
            return Resolution(steps)
        # No error falls faster than the square of the step.
        steps = _next_count(min(max(steps + 1, steps * math.sqrt(bias / tolerance)), USUAL_STEPS))
    first = steps
    most = USUAL_STEPS * 2**_MOST_DOUBLINGS
    blown = 0
    while True:
        biases = _biases(dynamics, drift, weights, steps)[0]
        # Paths that explode at any step are reported when they are drawn.
        blown += bool(np.isinf(biases).any())
        if blown > 2 or (steps >= most and np.isinf(biases).any()):
            if np.isinf(biases[0]):
                return Resolution(first)
            weights = weights[np.isfinite(biases)]
            steps = first
            blown = 0
            continue
        bias = biases.max()
        if bias <= _TOLERANCE:
            return Resolution(steps)
        if steps >= most:
            return Resolution(steps, bias)
        steps = min(steps * 2 ** math.ceil(min(np.log2(bias / _TOLERANCE), _LONGEST_LEAP)), most)


def _remembered(dynamics: Dynamics, drift: OtherDrift | None, steps: int, tolerance: float) -> Resolution:
    """Users draw many samples from one problem, and the measurement would cost about as much as each."""
    leaves, structure = jax.tree.flatten((dynamics, drift))
    numbers = []
    for leaf in leaves:
        is_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
        array = np.asarray(jr.key_data(leaf) if is_key else leaf)
        numbers.append((array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()))
    known = _measurements(structure, tuple(numbers), steps, tolerance if steps < USUAL_STEPS else None)
    if not known:
        known.append(_measured(dynamics, drift, steps, tolerance))
    return known[0]


@functools.lru_cache(maxsize=256)
def _measurements(*form: Any) -> list[Resolution]:
    return []


def _next_count(wanted: float) -> int:
    """The least of the counts that are tried which is no less than this."""
    counts = (*_FEW_STEPS, *(USUAL_STEPS * 2**doublings for doublings in range(_MOST_DOUBLINGS + 1)))
    return next((count for count in counts if count >= wanted), counts[-1])


def _fewest_steps(system: System, num_paths: int | None) -> int:
    """The count to start from, for what step doubling does not see: extremes, and a control's pull."""
    if system.memory.has_extremes:
        certain = concrete(system.rows.bounds.certain)
        return USUAL_STEPS * (_FOR_CERTAINTY if certain is not None and np.any(np.asarray(certain)) else 1)
    if num_paths is None:
        return USUAL_STEPS
    return _FEWEST_STEERED if system.rows.beliefs or len(system.experts) > 1 else _FEW_STEPS[0]


def _steps_for_jumps(dynamics: Dynamics) -> float:
    """Step doubling does not see the jumps, whose splitting from the rest is of first order."""
    for_reversion = _PER_TIME_CONSTANT * time_constants(dynamics)
    if linearity_of(dynamics).proportional is not None and not dynamics.memory.has_extremes:
        return for_reversion
    return max(for_reversion, _PER_JUMP * float(walk(dynamics.without_memory()).jumps))


def resolution(
    system: System, num_steps: int | None, drift: OtherDrift | None = None, num_paths: int | None = None
) -> Resolution:
    """The user's steps, or else enough for the experts' paths and those of `drift`.

    Given the `num_paths` that are wanted, they are the fewest that pass the test. Otherwise they are 500 or more.
    Numbers that `jit` or `vmap` hides cannot be tried in advance, and get 500: see `are_enough`.
    """
    require_present_precision(system.x0)
    if num_steps is not None:
        return Resolution(as_count(num_steps, "num_steps"))
    with jax.core.eval_context():
        steps = _fewest_steps(system, num_paths)
        known = concrete((system.dynamics, drift))
        if known is None:
            return Resolution(max(steps, USUAL_STEPS))
        if system.jumps:
            steps = _next_count(max(steps, _steps_for_jumps(known[0])))
        tolerance = min(_TOLERANCE, _OF_THE_NOISE / math.sqrt(num_paths or 1))
        found = _remembered(known[0], None, steps, tolerance)
        return found if drift is None else max(found, _remembered(*known, found.steps, tolerance))


def are_enough(dynamics: Dynamics, drift: OtherDrift | None, num_steps: int) -> Bool[Array, ""]:
    """Whether so many steps pass the test, for a model whose numbers `jit` or `vmap` hides."""
    dynamics, drift = detached((dynamics.dynamics, drift))
    grids = nested_steps(dynamics.timeline, num_steps, nested_room(dynamics.timeline, num_steps))
    runs = _twice(dynamics, drift, dynamics.weights[None], grids)[0]
    coordinates = _Coordinates.of(dynamics)

    def passes(runs: np.ndarray, pulls: np.ndarray | None) -> np.ndarray:
        # Splitting a jump from a mean reversion changes a deviation by half the time constants in a step.
        splitting = 0 if pulls is None else fastest_reversion(pulls) / num_steps / 2
        return np.asarray(max(_bias(coordinates, np.asarray(runs)).least, splitting) <= _TOLERANCE)

    pulls = reversions(dynamics) if dynamics.jumps else None
    return jax.pure_callback(passes, jax.ShapeDtypeStruct((), bool), runs, pulls, vmap_method="sequential")
