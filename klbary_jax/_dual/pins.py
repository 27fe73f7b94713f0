"""Finding the values that beliefs leave free, such as a variance's mean, by Broyden's method on their fixed point."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._base import compiled, detached, repeat, replace
from .._beliefs import Belief, Pinned, free_values
from . import tuning

Beliefs = tuple[Belief, ...]


class Trial(NamedTuple):
    """The optimum at some values."""

    divergence: Float[Array, ""]
    achieved: Float[Array, " rows"]
    ok: Bool[Array, ""]
    scenarios: tuple[Sequence[Array], Array] | None = None  # each belief's quantity, and the weights


def has_free(beliefs: Sequence[Belief]) -> bool:
    return any(map(free_values, beliefs))


def _each_free(beliefs: Beliefs, change: Callable[[int, Pinned], dict[str, Array]]) -> Beliefs:
    def changed(j: int, belief: Any) -> Belief:
        return replace(belief, **{name: value for name, value in change(j, belief).items() if name in belief.free})

    return tuple(changed(j, belief) if free_values(belief) else belief for j, belief in enumerate(beliefs))


@compiled
def guessed(beliefs: Beliefs, quantities: Sequence[Array], weights: Array) -> Beliefs:
    return _each_free(beliefs, lambda j, belief: belief.guess(*detached((quantities[j].astype(float), weights))))


@compiled
def _flat(beliefs: Beliefs) -> Float[Array, " n"]:
    return ravel_pytree(list(map(free_values, beliefs)))[0]


@compiled
def _with_pins(beliefs: Beliefs, pins: Array, loose: np.ndarray) -> Beliefs:
    """If `loose`, their own bounds are lifted, in a form that shares the compiled code."""
    values = ravel_pytree(list(map(free_values, beliefs)))[1](pins)
    opened = lambda bound, far: None if bound is None else jnp.where(loose, far, bound)
    return tuple(
        replace(each, lower=opened(each.lower, -jnp.inf), upper=opened(each.upper, jnp.inf), **free) if free else each
        for each, free in zip(beliefs, values, strict=True)
    )


def _own(achieved: Array, sizes: tuple[int, ...], j: int) -> Array:
    return achieved[sum(sizes[:j]) : sum(sizes[: j + 1])]


@compiled
def moves(beliefs: Beliefs, sizes: tuple[int, ...], trial: Trial) -> tuple[Array, Array]:
    """The change that would make each free value the trial's own, and its unit."""

    def part(which: int) -> Array:
        def found(j: int, belief: Pinned) -> dict[str, Array]:
            seen = trial.scenarios and (trial.scenarios[0][j].astype(float), trial.scenarios[1])
            return {name: pair[which] for name, pair in belief.moves(_own(trial.achieved, sizes, j), seen).items()}

        return _flat(_each_free(beliefs, found))

    return part(0), jnp.where(part(1) > 0, part(1), 1)


@compiled
def _starts(beliefs: Beliefs, sizes: tuple[int, ...], achieved: Array) -> Float[Array, "starts n"]:
    start = lambda offset: _each_free(beliefs, lambda j, belief: belief.starts(_own(achieved, sizes, j), offset))
    return jnp.stack([_flat(start(offset)) for offset in tuning.PIN_STARTS])


class _Search(NamedTuple):
    pins: Array  # the last that could be solved
    trying: Array
    achieved: Array
    unit: Array
    miss: Array  # in units
    inverse: Array  # of the miss's Jacobian
    radius: Array
    bracket: Array  # for a single value: the last that was too low, and the last that was too high
    bisects: Array
    steps: Array
    done: Array


@compiled
def _advance(last: _Search, trial: Trial, change: Array, unit: Array, tolerance: np.ndarray) -> _Search:
    first, size = last.steps == 0, lambda v: jnp.max(jnp.abs(v))
    unit, plain = jnp.where(first, unit, last.unit), -jnp.eye(unit.size)
    miss, moved = change / unit, (last.trying - last.pins) / unit
    ok, seen, row = trial.ok & jnp.all(jnp.isfinite(miss)), last.inverse @ (miss - last.miss), moved @ last.inverse
    inverse = jnp.where(first, plain, last.inverse + jnp.outer(moved - seen, row) / (moved @ seen))
    step = -inverse @ miss
    # A fixed point that repels is a worst case, not a best one.
    lost = ~(step @ miss > 0) | ~jnp.all(jnp.isfinite(step))
    onward = miss * jnp.maximum(1, 2 * size(moved) / jnp.maximum(size(miss), 1e-30))
    step, inverse = jnp.where(lost, onward, step), jnp.where(lost, plain, inverse)
    radius = jnp.where(miss @ last.miss < 0, 0.75 * size(moved), jnp.maximum(last.radius, 2 * size(moved)))
    step *= jnp.minimum(1, radius / jnp.maximum(size(step), 1e-30))
    # An atom makes a step in the miss, around which secants cycle or stall.
    low, high = bracket = jnp.where(jnp.stack([miss[0] > 0, miss[0] < 0]), last.trying[0], last.bracket)
    aim = (last.trying + step * unit)[0]
    is_astray = (aim < low) | (aim > high) | (last.steps >= tuning.MOST_SECANTS)
    bisects = (unit.size == 1) & (low < high) & (last.bisects | is_astray)
    step = jnp.where(bisects, ((low + high) / 2 - last.trying) / unit, step)
    done = size(step) < tolerance * jnp.where(first, 0.01, 1)
    went = _Search(
        last.trying,
        last.trying + step * unit,
        trial.achieved,
        unit,
        miss,
        inverse,
        radius,
        bracket,
        bisects,
        last.steps,
        done,
    )
    back = last._replace(
        trying=(last.pins + last.trying) / 2, radius=size(moved) / 2, done=first | (size(moved) < tolerance)
    )
    now = jax.tree.map(lambda new, old: jnp.where(ok, new, old), went, back)
    return now._replace(steps=now.steps + 1, done=now.done | (now.steps >= tuning.MOST_PIN_STEPS))


def find_pins(beliefs: Beliefs, sizes: tuple[int, ...], solve: Callable[[Beliefs], Trial], traced: bool) -> Beliefs:
    """From `guessed` values, to those without the beliefs that leave them free, and from there to the optimum's."""
    fixed = detached(beliefs) if traced else beliefs
    at = lambda pins, loose=False: _with_pins(fixed, pins, np.asarray(loose))
    run = (lambda beliefs: detached(solve(beliefs))) if traced else solve

    def search(pins: Array, loose: bool, tolerance: float) -> _Search:
        def step(last: _Search) -> _Search:
            trial = run(at(last.trying, loose))
            return _advance(last, trial, *moves(at(last.trying), sizes, trial), np.asarray(tolerance, pins.dtype))

        n, floats = pins.size, lambda *shape, fill=0.0: jax.device_put(np.full(shape, fill, pins.dtype))
        rest = floats(sum(sizes), fill=np.nan), floats(n), floats(n), floats(n, n), floats(fill=1.0)
        no = jax.device_put(np.False_)
        first = _Search(pins, pins, *rest, floats(2, fill=np.nan), no, jax.device_put(np.int32(0)), no)
        return repeat(lambda last: ~last.done, step, first, traced)

    def cost(pins: Array) -> Array:
        trial = run(at(pins))
        return jnp.where(trial.ok, trial.divergence, jnp.inf)

    before = search(_flat(fixed), True, tuning.ROUGH_PINS)
    starts = _starts(at(before.pins), sizes, before.achieved)
    starts = jnp.where(jnp.isfinite(starts), starts, before.pins)
    if traced:
        start = starts[jnp.argmin(jax.lax.map(cost, starts))]
    else:
        distinct = list({row.tobytes(): jax.device_put(row) for row in np.asarray(starts)}.values())
        start = min(distinct, key=lambda pins: float(cost(pins))) if distinct[1:] else distinct[0]
    last = search(start, False, tuning.EXACT_PINS)
    pins = last.pins
    if traced:
        with_pins = lambda pins: _with_pins(beliefs, pins, np.asarray(False))

        def miss(pins: Array) -> Array:
            # A search that ends far from a fixed point has found an atom, which small changes do not move.
            is_on_atom = jnp.abs(last.miss) > tuning.ON_ATOM
            return jnp.where(is_on_atom, last.pins - pins, moves(with_pins(pins), sizes, solve(with_pins(pins)))[0])

        pins = jax.lax.custom_root(miss, pins, lambda _, pins: pins, lambda g, y: jnp.linalg.solve(jax.jacfwd(g)(y), y))
    return _with_pins(beliefs, pins, np.asarray(False))


@compiled
def nudged(beliefs: Beliefs, sizes: tuple[int, ...], trial: Trial) -> Beliefs:
    """With each free value moved towards the trial's own, by a few times the search's last step."""
    change, unit = moves(beliefs, sizes, trial)
    return _with_pins(beliefs, _flat(beliefs) + tuning.ON_ATOM * unit * jnp.sign(change), np.asarray(False))


@compiled
def unsettled(
    beliefs: Beliefs, sizes: tuple[int, ...], trial: Trial, allowed: float, beyond: Trial | None = None
) -> Bool[Array, " rows"]:
    """The rows of beliefs whose free values are not the trial's own.

    A value at risk on an atom never is, since the chance beyond it skips the level. It is settled if the trial
    `beyond`, at the `nudged` values, points back to it.
    """
    change, unit = moves(beliefs, sizes, trial)
    is_settled = jnp.abs(change) <= allowed * unit
    if beyond is not None:
        is_settled |= beyond.ok & (change * moves(nudged(beliefs, sizes, trial), sizes, beyond)[0] < 0)
    far = ravel_pytree(list(map(free_values, beliefs)))[1]((~is_settled).astype(float))
    return jnp.concatenate(
        [jnp.full(size, jnp.any(ravel_pytree(own)[0] > 0)) for own, size in zip(far, sizes, strict=True)]
    )
