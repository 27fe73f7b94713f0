"""What a saved file keeps of its problem, to tell it from another. Values stand in for its functions."""

import functools
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .._base import compiled
from .._jumps import Source
from .._simulation import brownian, make_grid, simulate
from .._system import OtherDrift, Steering, System
from .._tracing import STATE, Frozen, read_switches, signature

_FLOATS = 4096  # in the states of the probe points on paths
_COMBINATIONS = 3  # kept of a function with more values
_ROUNDING = 16 * np.finfo(np.float32).eps  # a file may be read in either precision
_TOLERANCE = 1e-4
_OPEN = {"lower": -np.inf, "upper": np.inf}


def _parts(system: System) -> dict[str, Callable[[Array, Array], Array]]:
    """Each function, under the name that a message gives it."""
    noises = system.noises
    covariance = lambda t, x: system.sigma(t, x).matrix(x.size) @ jnp.cos(1.0 + jnp.arange(noises))
    drift = lambda expert: lambda t, z: system.drift(t, z, OtherDrift(expert))
    memory = system.memory
    kinds = {} if not memory.size else {"beliefs' path statistics": lambda t, z: memory.read(memory.split(z)[0])}
    return {
        **{f"experts[{k}]": drift(expert) for k, expert in enumerate(system.experts)},
        "diffusion": covariance,
        **{
            f"beliefs[{j}]": functools.partial(system.rows.of_belief, belief)
            for j, belief in enumerate(system.rows.beliefs)
        },
        **kinds,
        **{source.name: functools.partial(_of_jumps, system, source) for source in system.jumps},
    }


def _of_jumps(system: System, source: Source, t: Array, z: Array) -> Array:
    """Each expert's rate, and its mean change and mean squared change."""
    x, masses = system.before_jump(z), source.sizes.masses.reshape(len(source.sizes.masses), -1)
    changes = jax.vmap(lambda size: source.change(t, x, size))(source.sizes.middles.ravel())
    moments = jnp.broadcast_to(masses @ jnp.hstack([changes, changes**2]), (source.shares.size, 2 * x.size))
    return jnp.append(jnp.broadcast_to(source.expert_rates(t, x), source.shares.shape), moments)


def _astride(system: System, t: Array, near: Array, far: Array) -> Array:
    """Two states close on either side of a switch between `near` and `far`, if there is one."""
    everything = lambda t, x: [fn(t, x) for fn in _parts(system).values()]
    read = lambda x: signature([each.branch for each in read_switches(everything, t, x) if each.depends & STATE])

    def halve(_: Any, pair: Array) -> Array:
        middle = jnp.mean(pair, axis=0)
        return pair.at[jnp.where(read(middle) == read(near), 0, 1)].set(middle)

    return jax.lax.fori_loop(0, 11, halve, jnp.stack([near, far]))


@compiled
def _points(control: Steering) -> tuple[Array, Array]:
    """Where the solution's paths go and the experts' would, further out, and on both sides of each switch."""
    system, x0 = control.system, control.system.x0
    count, keys = max(256, _FLOATS // x0.size // 4), jr.split(jr.key(0), 4)
    grid = make_grid(system.timeline, 64, 3)
    noise = brownian(system, keys[0], grid, count)
    steps = jr.randint(keys[1], (count,), 0, grid.dts.size)
    controls = control if control.policy.has_drift else None, None
    own, plain = (simulate(system, grid, noise, control=u, observe=lambda step: step.x) for u in controls)
    on_way = lambda run: run.observed[steps, jnp.arange(count)]
    wide = x0 + (plain.final - x0) * jnp.geomspace(1, 4, count)[:, None]
    xs = jnp.concatenate([on_way(own), own.final, on_way(plain), wide])
    xs = system.inside(jnp.where(jnp.isfinite(xs), xs, x0))
    ts = jnp.concatenate([grid.ts[steps], *jr.uniform(keys[2], (3, count)) * system.horizon])
    pairs = jr.randint(keys[3], (2, count // 2), 0, len(xs))
    sides = jax.vmap(functools.partial(_astride, system))(ts[pairs[0]], xs[pairs[0]], xs[pairs[1]])
    ts, xs = jnp.append(ts, jnp.repeat(ts[pairs[0]], 2)), jnp.concatenate([xs, sides.reshape(-1, x0.size)])
    if (breaks := system.timeline.breaks) is not None:
        dates = jnp.append(breaks.switches, breaks.bursts)[:, None] + system.horizon * jnp.array([-2e-5, 2e-5])
        ts, xs = jnp.append(ts, dates), jnp.concatenate([xs, xs[jnp.arange(dates.size) % count]])
    return jnp.clip(ts, 0, system.horizon), xs


@compiled
def _values(system: System, ts: Array, xs: Array, units: dict[str, Array] | None) -> Any:
    """Each function at the points, how much rounding a point may change it, and the units of its values."""
    found, slack, used = {}, {}, {}
    moves = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]]) * _ROUNDING
    size = jnp.abs(xs) + jnp.std(xs, axis=0)
    near = ts + system.horizon * moves[:, :1], xs + size * moves[:, 1, None, None] * jnp.cos(jnp.arange(xs.shape[1]))
    for name, fn in _parts(system).items():
        values = jax.vmap(jax.vmap(fn))(*near).astype(xs.dtype)
        if (width := values.shape[2]) > _COMBINATIONS:
            own = jnp.nanmean(jnp.where(jnp.isfinite(values[0]), jnp.abs(values[0]), jnp.nan), axis=0)
            known = units is not None and name in units and units[name].shape == own.shape
            used[name] = units[name] if units is not None and known else jnp.where(own > 0, own, 1)
            values = values / used[name] @ jnp.cos(np.outer(np.arange(1, width + 1), np.sqrt([2.0, 3.0, 5.0])))
        found[name], slack[name] = values[0], jnp.max(jnp.abs(values - values[0]), axis=0)
    return found, slack, used


def _traced(system: System) -> dict[str, tuple[str, np.ndarray]]:
    """Each function's form, and its numbers."""
    parts = [*system.experts, system.diffusion, *system.rows.beliefs]
    found = {}
    for name, part in zip(_parts(system), parts, strict=False):
        part = (part.fn, getattr(part, "barrier", None)) if name.startswith("beliefs") else part
        nodes = jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, Frozen))
        if digests := [node.program.digest for node in nodes if isinstance(node, Frozen)]:
            numbers = [np.ravel(leaf) for leaf in jax.tree.leaves(eqx.filter(part, eqx.is_inexact_array))]
            found[name] = " ".join(digests), np.concatenate(numbers)[: 16 * _FLOATS]
    return found


@compiled
def _stated(system: System) -> dict[str, Array]:
    ends = system.timeline.dates[np.asarray(system.rows.layout.segment, int)]
    rows = jnp.stack([*system.rows.bounds[:3], ends, jnp.asarray(system.rows.layout.running, float)], 1)
    # A file holds these in the shape of the user's x0, unless there is a memory.
    shaped = lambda flat: flat if system.memory.size else flat.reshape(system.memory.shape)
    limits = [jnp.full_like(system.x0, far) for far in _OPEN.values()] if system.limits is None else system.limits
    bounds = {name: shaped(side) for name, side in zip(_OPEN, limits, strict=True)}
    return {"horizon": system.horizon, "x0": shaped(system.x0), "weights": system.weights, "rows": rows, **bounds}


def _check_bounds(saved: dict[str, Any], stated: dict[str, Array]) -> None:
    for name, open_side in _OPEN.items():
        if not agree(np.broadcast_to(saved.get(name, open_side), stated[name].shape)[None], stated[name][None]).all():
            raise differs(name)


def take(control: Steering) -> dict[str, Any]:
    system, points = control.system, _points(control)
    values, slack, units = _values(system, *points, None)
    parts = {"values": values, "slack": slack, "units": units, "traced": _traced(system)}
    return {"points": points, "statistics": system.memory.kinds, **_stated(system), **parts}


def differs(argument: str, part: str = "") -> ValueError:
    detail = f": {part} is not the same" if part not in ("", argument) else ""
    return ValueError(f"`problem` differs from the saved one in `{argument}`{detail}.")


def agree(saved: Any, given: Any, tolerance: float = 1e-6, slack: Any = 0.0) -> np.ndarray:
    """For arrays with a first axis over points: whether each other entry agrees at all of them."""
    saved, given = np.asarray(saved, float), np.asarray(given, float)
    if saved.shape != given.shape:
        return np.asarray(False)
    size = np.median(np.abs(np.nan_to_num(saved, posinf=0, neginf=0)), axis=0) if saved.size else 0
    slack = np.where(np.isnan(slack), np.inf, slack)
    with np.errstate(invalid="ignore"):
        close = np.abs(given - saved) <= tolerance * (np.abs(saved) + size) + 2 * slack
    same = (saved == given) | (np.isnan(saved) & np.isnan(given))
    return np.all((close & np.isfinite(saved)) | same | np.isinf(slack), axis=0)


def _check_rows(system: System, same: Any) -> None:
    if not same.all():
        owners = np.repeat(np.arange(len(system.rows.beliefs)), system.rows.layout.sizes)
        raise differs(
            "beliefs", f"beliefs[{owners[np.argmin(same)]}]" if same.shape == owners.shape else "their number"
        )


def check(saved: dict[str, Any], system: System) -> None:
    """Raise a `ValueError` that names what differs."""
    stated = _stated(system)
    if tuple(saved.get("statistics", ())) != system.memory.kinds:
        raise differs("beliefs", "their path statistics")
    for name in ("x0", "horizon", "weights"):
        if not agree(saved[name][None], stated[name][None]).all():
            raise differs("experts" if name == "weights" and saved[name].shape != stated[name].shape else name)
    _check_bounds(saved, stated)
    same = agree(saved["rows"][None], stated["rows"][None])
    _check_rows(system, same.all(axis=1) if same.ndim else same)
    ts, xs = saved["points"]
    values, traced = _values(system, ts, xs, saved["units"])[0], _traced(system)
    if values.keys() != saved["values"].keys():
        jumps = any(name.startswith("jumps") for name in values.keys() ^ saved["values"].keys())
        raise differs("jumps" if jumps else "beliefs", "their number")
    for name in _parts(system):
        (form, numbers), (old_form, old) = traced.get(name, ("", None)), saved["traced"].get(name, (None, None))
        # Two numbers may make up for each other, as in 2 * (x / 2). One cannot, wherever its effect lies.
        edited = form == old_form and np.sum(~agree(np.asarray(old)[None], np.asarray(numbers)[None])) == 1
        if edited or not agree(saved["values"][name], values[name], _TOLERANCE, saved["slack"][name]).all():
            raise differs(re.split(r"\W", name)[0], name)


@compiled
def _first_probes(system: System, ts: Array, xs: Array) -> Any:
    parts = _parts(system)
    beliefs = lambda t, x: (system.rows.running_values(t, x), system.rows.dated_values(x))
    return {name: jax.vmap(fn)(ts, xs) for name, fn in parts.items()}, jax.vmap(beliefs)(ts, xs)


def check_format_1(points: tuple[Array, Array], saved: dict[str, Any], system: System) -> None:
    """That format holds values at 32 points around x0."""
    stated = _stated(system)
    for name in ("x0", "horizon", "weights"):
        if not agree(saved[name][0], stated[name][None]).all():
            raise differs(name)
    _check_bounds({}, stated)
    parts, beliefs = _first_probes(system, *points)
    for name, old in zip(_parts(system), (*saved["experts"], *saved["diffusion"]), strict=False):
        if not agree(old, parts[name], _TOLERANCE).all():
            raise differs(name.partition("[")[0], name)
    for old, new in zip(saved["beliefs"][:2], beliefs, strict=True):
        _check_rows(system, agree(old, new, _TOLERANCE))
    for old, new in zip(saved["beliefs"][3:], stated["rows"].T, strict=False):
        _check_rows(system, agree(old, new[None]))
