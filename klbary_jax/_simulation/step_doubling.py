"""How many time steps a problem's paths need, measured by step doubling.

A few paths are drawn twice on the same Brownian motion, with the steps and with steps twice as long. The scheme has
weak order one at the least, so the change in their law is about the error of the shorter steps.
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
from jaxtyping import Array, Float

from .._base import as_count, compiled_over_paths, concrete, replace, require_present_precision
from .._system import Dynamics, OtherDrift, System
from .grids import USUAL_STEPS, TimeGrid, cut_steps, make_grid, steps_per_segment
from .options import time_constants
from .stepping import simulate
from .walking import walk

_FOR_CERTAINTY = 4  # times the steps: the paths that cross a barrier in one fall like their root
_TOLERANCE = 0.02  # the bias that is allowed, in standard deviations
_PATHS, _FEWEST_PATHS, _FLOATS = 512, 128, 2**13  # the last bounds paths times coordinates
_TIMES, _BLOCK = 64, 8  # at which the laws are compared, and how many in a row are pooled
_MOST_DOUBLINGS, _LONGEST_LEAP = 8, 3
_PER_TIME_CONSTANT, _PER_JUMP = 60, 2  # with jumps: the fewest steps for each time constant, and for each jump
_MOST_EXPERTS = 4  # that are tried besides their average, the heaviest first


class Resolution(NamedTuple):
    steps: int
    bias: float = 0.0  # in standard deviations, if it is too large even so


@compiled_over_paths
def _twice(
    dynamics: Dynamics, drift: OtherDrift | None, weights: Float[np.ndarray, "models experts"], steps: int
) -> Float[Array, "models 2 times paths d"]:
    """For the average drift under each row of weights, or for `drift`."""
    grid = make_grid(dynamics.timeline, steps_per_segment(dynamics.timeline, steps // 2), 3)
    # A Gaussian model has no rare paths, and its two runs stay close on each.
    gaussian = drift is None and dynamics.traits.affine and dynamics.traits.additive
    most = _FEWEST_PATHS if gaussian and not dynamics.boundary.is_bounded else _PATHS
    shape = int(np.clip(_FLOATS // dynamics.x0.size, _FEWEST_PATHS, most)), dynamics.noises
    times = dynamics.horizon * (np.arange(_TIMES, dtype=grid.ts.dtype) + 1) / _TIMES
    save = 2 * jnp.minimum(jnp.searchsorted(grid.ts, times), grid.dts.size)

    def run(weights: Array, halves: TimeGrid, halved: Array) -> Array:
        def noise(i: Array) -> Array:
            half = grid.dts[i // 2] / 2
            both = jnp.sqrt(half) * jr.normal(jr.fold_in(jr.key(0), i // 2), (2, *shape), half.dtype)
            return jnp.where(halved, both[i % 2], (both[0] + both[1]) * (i % 2 == 0))

        return simulate(replace(dynamics, weights=weights), halves, noise, drift=drift, save=save).saved

    grids = (
        jax.tree.map(lambda *parts: jnp.stack(parts), cut_steps(grid, 1.0), cut_steps(grid, 0.5)),
        jnp.array([False, True]),
    )
    # The models run side by side, so that their noise is drawn once.
    return jnp.moveaxis(jax.lax.map(lambda entry: jax.vmap(lambda each: run(each, *entry))(weights), grids), 0, 1)


def _shift(pair: Float[np.ndarray, "2 times paths"], floor: float) -> float:
    """How far the law moves beyond noise, by the means of two bounded functions of the standardised values."""
    low, middle, high = np.quantile(pair[1], [0.16, 0.5, 0.84], axis=1, keepdims=True)
    spread = np.maximum(high - low, 0.2 * np.std(pair[1], axis=1, keepdims=True))  # the second counts beside an atom
    bounded = np.tanh((pair - middle) / np.maximum(spread, floor))
    features = np.stack([bounded / 0.42, bounded**2 / 0.18])  # each over its deviation for a normal law
    changes = (features[:, 0] - features[:, 1]).reshape(2, -1, _BLOCK, pair.shape[2]).mean(axis=2)
    changes = np.concatenate([changes, changes.mean(axis=1, keepdims=True)], axis=1)
    return np.max(np.abs(changes.mean(axis=2)) - 3.5 * changes.std(axis=2) / pair.shape[2] ** 0.5)


def _bias(dynamics: Dynamics, runs: Float[np.ndarray, "2 times paths d"]) -> float:
    if not np.all(np.abs(runs) < np.finfo(dynamics.x0.dtype).max ** 0.5):
        return np.inf
    d, roots, worst = dynamics.memory.d, dynamics.boundary.roots, 0.0
    for i in np.flatnonzero(np.append(np.ones(d, bool), ~dynamics.memory.extreme)):
        pair = runs[..., i]
        # Where there is no noise, the way travelled gives the scale, unless that is rounding.
        travel, rounding = np.ptp(np.median(pair[1], axis=1)), np.finfo(dynamics.x0.dtype).eps * np.median(np.abs(pair))
        worst = max(worst, _shift(pair, 0.02 * travel + 1e4 * rounding + 1e-300))
        plain = dynamics.traits.additive or i >= d or (roots is not None and i in roots.box.coordinates)
        sign = np.sign(np.median(pair[1]))
        if not plain and sign and np.mean(sign * pair[1] > 0) > 0.98:
            # A price spreads over orders of magnitude.
            worst = max(worst, _shift(np.log(np.maximum(sign * pair, 1e-300)), 0.01))
    return worst


def _measured(dynamics: Dynamics, drift: OtherDrift | None, steps: int) -> Resolution:
    given = np.asarray(dynamics.weights)
    heaviest = [k for k in np.argsort(-given, kind="stable")[:_MOST_EXPERTS] if given.size > 1 and drift is None]
    weights = np.vstack([given, np.eye(given.size, dtype=given.dtype)[heaviest]])
    first, most, blown = steps, USUAL_STEPS * 2**_MOST_DOUBLINGS, 0
    while True:
        biases = np.array(
            [_bias(dynamics, runs) for runs in np.asarray(_twice(dynamics, drift, weights, steps), float)]
        )
        # Paths that explode at any step are reported when they are drawn.
        blown += bool(np.isinf(biases).any())
        if blown > 2 or (steps >= most and np.isinf(biases).any()):
            if np.isinf(biases[0]):
                return Resolution(first)
            weights, steps, blown = weights[np.isfinite(biases)], first, 0
            continue
        if (bias := biases.max()) <= _TOLERANCE:
            return Resolution(steps)
        if steps >= most:
            return Resolution(steps, bias)
        steps = min(steps * 2 ** math.ceil(min(np.log2(bias / _TOLERANCE), _LONGEST_LEAP)), most)


def _remembered(dynamics: Dynamics, drift: OtherDrift | None, steps: int) -> Resolution:
    """Users draw many samples from one problem, and the measurement would cost about as much as each."""
    leaves, structure = jax.tree.flatten((dynamics, drift))
    is_key = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
    arrays = (np.asarray(jr.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves)
    numbers = tuple((each.shape, each.dtype, hashlib.sha256(each.tobytes()).digest()) for each in arrays)
    if not (known := _measurements(structure, numbers, steps)):
        known.append(_measured(dynamics, drift, steps))
    return known[0]


@functools.lru_cache(maxsize=256)
def _measurements(*form: Any) -> list[Resolution]:
    return []


def resolution(system: System, num_steps: int | None, drift: OtherDrift | None = None) -> Resolution:
    """The user's steps; or 500, doubled until the experts' paths and those of `drift` stop changing.

    Numbers that `jit` or `vmap` hides cannot be tried, and get 500.
    """
    require_present_precision(system.x0)
    if num_steps is not None:
        return Resolution(as_count(num_steps, "num_steps"))
    with jax.core.eval_context():
        certain = concrete(system.rows.bounds.certain) if system.memory.has_extremes else None
        steps = USUAL_STEPS * (_FOR_CERTAINTY if certain is not None and np.any(np.asarray(certain)) else 1)
        if (known := concrete((system.dynamics, drift))) is None:
            return Resolution(steps)
        if system.jumps:
            # Step doubling does not see the jumps, whose splitting from the rest is of first order.
            count = float(walk(known[0].without_memory()).jumps)
            wanted = max(_PER_TIME_CONSTANT * time_constants(known[0]), _PER_JUMP * count, steps)
            steps *= 2 ** min(math.ceil(math.log2(wanted / steps)), _MOST_DOUBLINGS)
        found = _remembered(known[0], None, steps)
        return found if drift is None else max(found, _remembered(*known, found.steps))
