"""Proving that a model is Gaussian in its state or in its logarithms, and that its jumps do not depend on either.

A traced program can show that a function is a polynomial in x and log x. Which polynomial it is depends on its numbers.
But one that is affine along a few lines in general position is affine everywhere, so a few values settle the matter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import cached_by_structure, compiled, concrete, detached, replace, reused, with_stand_ins
from .._system import Boundary, Dynamics, Rows, nudge
from .._tracing import is_polynomial_in_logs, structure_of

_TIMES = 64  # evenly spread, besides the breakpoints
_LINES = 2
_ROUNDING = 256  # in units of eps

Mask = Bool[Array | np.ndarray, " d"]


class Linearity(NamedTuple):
    """What is proved of the experts, on the user's own coordinates.

    Attributes:
        logarithmic: `None` unless each drift is affine, and the noise constant, in the coordinates or their logarithms.
            Then it marks the logarithms.
        independent: Whether besides no drift depends on those, so that the increments are independent. It is sought
            only in a model with jumps or extremes.
        proportional: `None` unless there are jumps, no rate depends on the state, and each effect is either free of it
            or in proportion to the coordinate that it moves. Then it marks the latter coordinates.
    """

    logarithmic: tuple[bool, ...] | None = None
    independent: bool = False
    proportional: tuple[bool, ...] | None = None


class _Programs(NamedTuple):
    """What the traced programs prove by themselves."""

    gaussian: bool
    polynomial: bool  # the drifts and the noise are polynomials in x and log x
    polynomial_jumps: bool  # the effects are polynomials, and no rate depends on the state
    timed: bool


def _jump_functions(dynamics: Dynamics) -> tuple[Callable[..., list[Array]], Callable[..., list[Array]]]:
    """The rates and the effects of all the sources, as functions of (t, z)."""

    def rates(t: Array, z: Array) -> list[Array]:
        return [source.stated_rates(t, dynamics.before_jump(z)) for source in dynamics.jumps]

    def effects(t: Array, z: Array) -> list[Array]:
        return [source.change(t, dynamics.before_jump(z), source.sizes.lows[0, 0]) for source in dynamics.jumps]

    return rates, effects


@cached_by_structure
def _programs(dynamics: Dynamics) -> _Programs:
    free = replace(dynamics, boundary=Boundary())
    point = dynamics.horizon, dynamics.x0
    rates, effects = _jump_functions(free)

    def diffusing(t: Array, z: Array) -> tuple[Array, Array]:
        return free.expert_drifts(t, z), free.sigma(t, z).value

    traits = dynamics.traits
    constant_rates = bool(dynamics.jumps) and structure_of(rates, *point).degree == 0
    return _Programs(
        gaussian=traits.affine and traits.additive and not dynamics.boundary.is_bounded,
        polynomial=is_polynomial_in_logs(diffusing, *point),
        polynomial_jumps=constant_rates and structure_of(effects, *point).degree < math.inf,
        timed=structure_of(lambda t, z: (diffusing(t, z), rates(t, z), effects(t, z)), *point).timed,
    )


@cached_by_structure
def _rows_are_timed(rows: Rows) -> bool:
    return structure_of(rows.running_values, rows.timeline.horizon, rows.x0).timed


def depends_on_time(dynamics: Dynamics, rows: Rows | None = None) -> bool:
    """Whether one of the user's functions reads the time."""
    return _programs(dynamics.without_memory()).timed or (rows is not None and _rows_are_timed(rows))


def _probe_times(dynamics: Dynamics) -> Float[Array, " times"]:
    horizon = dynamics.horizon
    if not _programs(dynamics).timed:
        return horizon[None] / 2
    times = horizon * (np.arange(_TIMES, dtype=horizon.dtype) + 0.5) / _TIMES
    breaks = dynamics.timeline.breaks
    if breaks is None:
        return times
    switches = jnp.concatenate([breaks.switches - nudge(horizon), breaks.switches + nudge(horizon), breaks.bursts])
    return jnp.append(times, jnp.where(switches < horizon, switches, horizon / 2))


def _on_lines(function: Callable[[Array, Array], Array], dynamics: Dynamics, is_log: Mask) -> Array:
    """A function's values at both ends and the middle of a few lines in y, each over its coordinate if that is a log.

    The axes are the three points, the lines, the times, and the function's own, of which the last is the coordinates.
    """
    x0 = dynamics.x0
    ends = np.random.default_rng(0).uniform(-1, 1, (2, _LINES, x0.size)).astype(x0.dtype)
    ys = np.concatenate([ends, ends.mean(axis=0, keepdims=True)])
    states = jnp.where(is_log, jnp.where(x0 == 0, 1, x0) * np.exp(ys), x0 + (1 + jnp.abs(x0)) * ys)

    def at_state(x: Array) -> Array:
        return jax.vmap(function, (0, None))(_probe_times(dynamics), x) / jnp.where(is_log, x, 1)

    return jax.vmap(jax.vmap(at_state))(states)


def _is_rounding(difference: Array, values: Array) -> Bool[Array, " d"]:
    """For each coordinate, whether a difference between a function's values on lines is no more than their rounding."""
    allowed = _ROUNDING * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values), axis=(0, 1))
    return jnp.all(jnp.abs(difference) <= allowed, axis=range(difference.ndim - 1))


def _is_constant(values: Array) -> Bool[Array, " d"]:
    return _is_rounding(values[0] - values[1], values)


def _is_affine(values: Array) -> Bool[Array, " d"]:
    return _is_rounding(values[0] + values[1] - 2 * values[2], values)


class _Findings(NamedTuple):
    logarithmic: Mask
    gaussian: Bool[Array, ""]
    independent: Bool[Array, ""]
    proportional: Mask
    state_free: Bool[Array, ""]


def _scaled_coordinates(function: Callable[[Array, Array], Array], dynamics: Dynamics) -> Mask:
    """The coordinates in which a function changes with the state, so that at best it is in proportion to them."""

    def at_state(x: Array) -> Array:
        return jax.vmap(function, (0, None))(_probe_times(dynamics), x)

    x0 = dynamics.x0
    scaled = jnp.where(x0 == 0, 1, x0) * np.linspace(1.5, 2, x0.size, dtype=x0.dtype)
    return ~_is_constant(jax.vmap(at_state)(jnp.stack([x0, scaled]))[:, None])


def _walls_are_out_of_reach(dynamics: Dynamics, is_log: Mask) -> Bool[Array, ""]:
    """A logarithmic coordinate never reaches zero. Any other bound reflects."""
    box = dynamics.boundary.box
    if box is None:
        return jnp.asarray(True)
    return jnp.all((box.levels == 0) & jnp.asarray(is_log)[np.asarray(box.coordinates)])


@compiled
def _probe(dynamics: Dynamics, claimed: Linearity | None) -> _Findings:
    """Try the `claimed` coordinates, or else those that the values suggest."""
    programs = _programs(dynamics)
    free = replace(dynamics, boundary=Boundary())
    mixture = np.random.default_rng(1).uniform(0.5, 1.5, dynamics.noises).astype(dynamics.x0.dtype)

    def noise(t: Array, x: Array) -> Array:
        return free.sigma(t, x).times(jnp.asarray(mixture))

    def effects(t: Array, x: Array) -> Array:
        before = free.before_jump(x)
        parts = [jax.vmap(each.change, (None, None, 0))(t, before, each.sizes.middles.ravel()) for each in free.jumps]
        return jnp.concatenate(parts)

    none = np.zeros(dynamics.x0.size, bool)
    findings = _Findings(none, jnp.asarray(False), jnp.asarray(False), none, jnp.asarray(False))
    if programs.polynomial:
        is_log = _scaled_coordinates(noise, free) if claimed is None else np.array(claimed.logarithmic or none)
        drifts = _on_lines(free.expert_drifts, free, is_log)
        gaussian = jnp.all(_is_affine(drifts) & _is_constant(_on_lines(noise, free, is_log)))
        gaussian &= _walls_are_out_of_reach(dynamics, is_log)
        findings = findings._replace(logarithmic=is_log, gaussian=gaussian, independent=jnp.all(_is_constant(drifts)))
    if programs.polynomial_jumps:
        scaled = _scaled_coordinates(effects, free) if claimed is None else np.array(claimed.proportional or none)
        state_free = jnp.all(_is_constant(_on_lines(effects, free, scaled)))
        findings = findings._replace(proportional=scaled, state_free=state_free)
    return findings


@reused
def linearity_of(dynamics: Dynamics) -> Linearity:
    """What is proved of a model. Numbers that `jit` or `vmap` hides count as general ones: see `linearity_holds`."""
    wants_independence = bool(dynamics.jumps) or dynamics.memory.has_extremes
    own = detached(dynamics).without_memory()
    programs = _programs(own)
    plain = (False,) * own.x0.size
    if programs.gaussian and not wants_independence:
        return Linearity(logarithmic=plain)
    if not (programs.polynomial or programs.polynomial_jumps):
        return Linearity()
    with jax.core.eval_context():
        found = jax.device_get(_probe(with_stand_ins(own), None))
    logarithmic = plain if programs.gaussian else tuple(found.logarithmic.tolist())
    is_gaussian = programs.gaussian or bool(found.gaussian)
    return Linearity(
        logarithmic=logarithmic if is_gaussian else None,
        independent=is_gaussian and wants_independence and bool(found.independent),
        proportional=tuple(found.proportional.tolist()) if found.state_free else None,
    )


def linearity_holds(dynamics: Dynamics, claimed: Linearity) -> Bool[Array, ""] | bool:
    """Whether hidden numbers bear out what their stand-ins showed, as they may not if they switch a function."""
    own = detached(dynamics).without_memory()
    rests_on_numbers = claimed.independent or claimed.proportional is not None
    rests_on_numbers |= claimed.logarithmic is not None and not _programs(own).gaussian
    if not rests_on_numbers or concrete(own) is not None:
        return True
    found = _probe(own, claimed)
    holds = found.gaussian | (claimed.logarithmic is None or _programs(own).gaussian)
    return holds & (found.independent | (not claimed.independent)) & (found.state_free | (claimed.proportional is None))
