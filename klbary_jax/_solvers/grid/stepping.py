"""Stepping the equation for omega from the horizon back to 0."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base import at_least, tridiagonal_solve
from ..interpolation import lagrange, locate
from . import tuning
from .held import merged
from .jumps import carried, jumped
from .record_stepping import Omega, landings, settled, step_records
from .records import Records
from .tables import Stencil, Tables


class _Scaled(NamedTuple):
    """The true omega is `omega * exp(log_scale)`, times `2 ** powers` in each cell if there are any."""

    omega: Array
    log_scale: Array
    powers: Any
    atom: Any = None  # the omega of the path that never jumps, in the same unit


def _neighbours(omega: Array, axis: int) -> tuple[Array, Array]:
    return jnp.roll(omega, 1, axis), jnp.roll(omega, -1, axis)


def _power_of_two(powers: Array) -> Array:
    """Exactly, for whole numbers. Those beyond a float's range are cut to it."""
    info = jnp.finfo(powers.dtype)
    whole = jnp.dtype(f"int{info.bits}")
    biased = jnp.clip(powers, info.minexp, info.maxexp - 1).astype(whole) + (info.maxexp - 1)
    return jax.lax.bitcast_convert_type(biased << info.nmant, powers.dtype)


def _envelope(powers: Array, stencil: Stencil) -> Array:
    """Binary exponents ceil(max_j (powers_j - s |i - j|)), with s no steeper than an implicit step's own tails.

    So omega may span any range across the box, while no step can raise a cell far above its unit.
    """
    slope = jnp.minimum(2.5 * jax.lax.rsqrt(jnp.max(stencil.up + stencil.down)), 1) * jnp.arange(powers.size)
    rising, falling = jax.lax.cummax(powers - slope, reverse=True) + slope, jax.lax.cummax(powers + slope) - slope
    return jax.lax.stop_gradient(jnp.ceil(jnp.maximum(rising, falling)))


def _step(omega: Array, stencil: Stencil, cost: Array, implicitness: Array, powers: Array | None = None) -> Array:
    """A step of the theta-method in one dimension and of Craig-Sneyd in two, solved for the change to save digits.

    `implicitness` is theta: 1/2 (Crank-Nicolson), or 1 for the first steps back from a date.
    With `powers`, in one dimension, each cell's omega is in units of that power of two.
    """
    d = omega.ndim
    # The clip is for the two ends, which are each other's neighbours at a rate of zero.
    unit = lambda beside: _power_of_two(jnp.clip(beside - powers, -2, 2))
    units = (1, 1) if powers is None else list(map(unit, _neighbours(powers, 0)))
    # This is exact for killing alone, and keeps the matrices monotone however large the cost.
    killing = 2 * jnp.tanh(cost / (2 * d))

    def implicit(change: Array) -> Array:
        for axis in range(d):
            down, up = implicitness * stencil.down[axis], implicitness * stencil.up[axis]
            sink = 0 if stencil.sink is None else implicitness * stencil.sink[axis]
            parts = -down * units[0], 1 + down + up + sink + killing / 2, -up * units[1], change
            lower, diagonal, upper, right = (jnp.moveaxis(part, axis, -1) for part in parts)
            solved = tridiagonal_solve(lower, diagonal, upper, right[..., None])
            change = jnp.moveaxis(solved[..., 0], -1, axis)
        return change

    def mixed(values: Array) -> Array:
        first = jnp.subtract(*_neighbours(values, 0))
        return jnp.multiply(cast(Array, stencil.cross), jnp.subtract(*_neighbours(first, 1)))

    explicit = -d * killing * omega
    for axis in range(d):
        below, above = (each * unit for each, unit in zip(_neighbours(omega, axis), units, strict=True))
        explicit += stencil.down[axis] * (below - omega) + stencil.up[axis] * (above - omega)
        if stencil.sink is not None:
            explicit -= stencil.sink[axis] * omega
        if stencil.damping is not None:
            bend = (below - omega) + (above - omega)
            explicit -= stencil.damping[axis] * (jnp.add(*_neighbours(bend, axis)) - 2 * bend)
    if d == 2:
        explicit += mixed(omega)
        explicit += mixed(implicit(explicit)) / 2
    return at_least(omega + implicit(explicit), omega / tuning.STEEPEST_FALL)


def _deposited(masses: Array, offsets: Array | None) -> Array:
    """Each cell's pieces as one value. A part goes to a neighbour, so that their centre of mass stays in place."""
    total = jnp.sum(masses, axis=0)
    for axis, offset in enumerate(() if offsets is None else offsets):
        moment = jnp.sum(masses * offset, axis=0)
        inner = np.expand_dims(np.pad(np.ones(len(total) - 2), 1), tuple(np.delete(range(total.ndim), axis)))
        up, down = at_least(moment * inner, 0), at_least(-moment * inner, 0)
        total += jnp.roll(up, 1, axis) + jnp.roll(down, -1, axis) - (up + down)
    return total


def _log_share(omega: Array) -> Array:
    """The log of omega over the ceiling, with all its digits near the ceiling and no underflow far below."""
    large = omega > 1
    return jnp.log(omega * jnp.where(large, 1 / tuning.CEILING, 1)) - jnp.where(large, 0, math.log(tuning.CEILING))


def _within(patch: Array, position: Array) -> Array:
    """Interpolated in a patch of four cells a side. A constant comes out exactly."""
    middle = patch[(1,) * patch.ndim]
    return middle + jnp.sum(functools.reduce(jnp.outer, lagrange(position)) * (patch - middle))


def _at_origin(tables: Tables, omega: Array) -> Array:
    origin, points = tables.origin, tables.pieces.shape[-1]
    if tables.records is not None:
        return _in_first_class(tables.records, omega, origin)
    omega = omega if tables.merges is None else jnp.diagonal(omega)
    first, position = locate(points, origin)
    patch = jax.lax.dynamic_slice(omega, tuple(first), (4,) * origin.size)
    # Dividing by a constant near omega keeps second derivatives within range.
    near = jax.lax.stop_gradient(omega[tuple((origin * points).astype(int))])
    return _within(jnp.log(patch * (1 / near)), position) + _log_share(near)


def _in_first_class(records: Records, omega: Omega, origin: Array) -> Array:
    """log(omega / CEILING) at x0, in the class in which paths start.

    Omega is interpolated, not its logarithm: it falls linearly to zero at a barrier that must not be reached.
    """
    if records.peaks is not None:
        # x0 is its own peak, which lies between the cell below it and the top cell of a higher peak.
        value = (omega[0, 0, 0] + records.peaks.onward[0] @ omega[0, :, 0]) / 2
        near = jax.lax.stop_gradient(omega[0, 0, 0])
    else:
        omega, start, (first, position) = omega[:, 0], records.start, locate(omega.shape[2], origin)
        assert start is not None
        patches = jax.lax.dynamic_slice_in_dim(omega, first[0], 4, axis=1)
        # Omega bends at a level. What each class adds to the next one is smooth up to there, and ends at zero.
        added = jnp.sum(start.weights * jnp.take_along_axis(omega - jnp.roll(omega, -1, 0), start.cells, 1), axis=1)
        clear, near = jnp.argmin(start.near), jax.lax.stop_gradient(jnp.max(patches[0]))
        value = _within(patches[clear], position) + jnp.sum(added, where=jnp.arange(added.size) < clear)
    return jnp.log(at_least(value * (1 / near), 1e-6)) + _log_share(near)


def _around_jumps(
    tables: Tables, stencil: Stencil, leaps: Any, half: Callable[[Array], Array], kept: Any, now: _Scaled
) -> tuple[Array, Any]:
    """One step with jumps. `half` takes half a step of the diffusion, in which the atom keeps the share `kept`."""
    records, shift, scaled = tables.records, stencil.shift, lambda atom: None if atom is None else atom * kept
    assert tables.jumps is not None and stencil.rates is not None
    same = lambda omega: omega
    settle = (same, same) if records is None else tuple(functools.partial(fn, records) for fn in (landings, settled))
    drifted = same if shift is None else lambda omega: settle[1](carried(omega, shift / 2))
    omega, atom = jumped(tables.jumps, leaps, stencil.rates, drifted(half(now.omega)), scaled(now.atom), settle)
    return half(drifted(omega)), scaled(atom)


def _scan_back(step: Callable[[Any, Any], tuple[Any, Any]], last: Any, entries: Any, count: int) -> tuple[Any, Any]:
    """A reversed `lax.scan`, with no loop to compile and differentiate around a single entry."""
    if count > 1:
        return jax.lax.scan(step, last, entries, reverse=True)
    first, kept = step(last, jax.tree.map(lambda each: each[0], entries))
    return first, jax.tree.map(lambda each: each[None], kept)


class Swept(NamedTuple):
    """log omega is the table, or the atom's entry, plus the scale."""

    table: Array
    log_scale: Array
    atom: Array | None


def sweep(
    tables: Tables, running: tuple[bool, ...], eta: Array, probe: Any = 0.0, lift: Any = 0.0, nudge: Any = None
) -> tuple[Array, Swept]:
    """log omega(0, x0), and log omega at every time.

    The derivative with respect to `probe` is the optimum's density on the grid, summed over the times. That
    with respect to `lift` is the share of omega(0, x0) that the floor made up, and that with respect to `nudge` is the
    optimum's mass on each piece of each cell at each date, and on the atom if there is one.
    """
    d, points, records = tables.origin.size, tables.pieces.shape[-1], tables.records
    gain = 1 + (probe if records is None or jnp.ndim(probe) == 0 else records.laid_out(probe))
    running_eta = eta[np.flatnonzero(running)]
    combine = lambda weights, rows: jnp.sum(weights.reshape(-1, *[1] * (rows.ndim - 1)) * rows, axis=0)
    number, elapsed = jnp.arange(tables.remaining.shape[1] - 1), tables.remaining[0, 1:] / tables.remaining[0, -1]
    brief = (number < tuning.MOST_IMPLICIT_STEPS) & ((elapsed < tuning.IMPLICIT_SHARE) | (records is not None))
    thetas = jnp.where((number < tuning.IMPLICIT_STEPS) | brief, 1.0, 0.5)
    middle = (..., *(slice(points * tuning.CORE // 16, points - points * tuning.CORE // 16),) * d)
    start, usual = (jnp.clip((each * points).astype(int), 0, points - 1) for each in (tables.origin, tables.usual))

    def rescaled(now: _Scaled, stencil: Stencil) -> _Scaled:
        omega, log_scale, powers, atom = now
        if powers is None:
            top = jax.lax.stop_gradient(jnp.maximum(jnp.max(omega) / tuning.CEILING, tuning.FLOOR))
            omega, log_scale = omega * (1 / top), log_scale + jnp.log(top)
            atom = None if atom is None else jnp.maximum(atom * (1 / top), tuning.FLOOR)
        else:
            own = powers + jnp.log2(jnp.maximum(jax.lax.stop_gradient(omega), tuning.FLOOR)) - math.log2(tuning.CEILING)
            powers = _envelope(own, stencil)
            omega *= _power_of_two(now.powers - powers)
        return _Scaled(at_least(omega, tuning.FLOOR * (1 + lift)), log_scale, powers, atom)

    def step(now: _Scaled, entry: tuple[Stencil, Array, Any]) -> tuple[_Scaled, _Scaled]:
        stencil, implicitness, leaps = entry
        cost = stencil.varsigma + combine(running_eta, stencil.running)
        # The cost that all likely states share is taken out exactly, however large it is. Too little would
        # leave omega falling beneath the ripples that Crank-Nicolson never damps, as in a box that ends at a wall.
        shared = at_least(jnp.mean(cost[middle]), jnp.mean(cost[(..., *usual)]))
        advance = functools.partial(step_records, records) if records else functools.partial(_step, powers=now.powers)
        # What a drawdown's step would keep for its derivative fills the memory.
        advance = jax.checkpoint(advance) if records is not None and records.peaks is not None else advance
        if tables.merges is not None:
            advance, cost = jax.vmap(_step, (0, None, None, None)), cost[0]
        if tables.jumps is None:
            omega, atom = advance(now.omega, stencil, cost - shared, implicitness), None
        else:
            half = lambda omega: advance(omega, stencil.halved(), (cost - shared) / 2, implicitness)
            kept = (
                None if leaps[1] is None else jnp.exp((shared - leaps[1].varsigma - running_eta @ leaps[1].running) / 2)
            )
            omega, atom = _around_jumps(tables, stencil, leaps, half, kept, now)
        return rescaled(_Scaled(omega * gain, now.log_scale - shared, now.powers, atom), stencil), now

    def segment(now: _Scaled, part: Any) -> tuple[_Scaled, _Scaled]:
        stencils, pieces, offsets, dated, nudge, merges, leaps, atom_dated = part
        now = now if merges is None else now._replace(omega=merged(now.omega, merges))
        nudge, atom_nudge = nudge or (0, 0)
        exponent, powers = nudge - combine(eta, dated), now.powers
        top = jax.lax.stop_gradient(jnp.max(exponent))
        if powers is not None and offsets is None:
            own = jax.lax.stop_gradient(jnp.ceil((exponent[0] - top) / math.log(2)))
            exponent, powers = exponent - own * math.log(2), powers + own
        root = jnp.exp((exponent - top) / 2)  # the whole factor would underflow before omega does
        if records is not None:
            factors = jax.vmap(_deposited, (1, 2))(pieces * root**2, offsets)
            omega = settled(records, now.omega * records.laid_out(factors))
        elif powers is None:
            omega = _deposited(now.omega * root * (pieces * root), offsets)
        else:
            omega = _deposited(tuning.CEILING * root * (pieces * root), offsets) * (now.omega / tuning.CEILING)
        atom = (
            None if atom_dated is None else now.atom * (own := jnp.exp((atom_nudge - eta @ atom_dated - top) / 2)) * own
        )
        first = rescaled(_Scaled(omega, now.log_scale + top, powers, atom), jax.tree.map(lambda a: a[0], stencils))
        now, earlier = jax.lax.scan(step, first, (stencils, thetas, leaps))
        return now, jax.tree.map(lambda a, last: jnp.concatenate([a, last[None]]), earlier, now)

    omega = jnp.full(tables.pieces.shape[2:] if records is None else records.inside.shape, tuning.CEILING)
    atom, leaps = tables.jumps and tables.jumps.atom, None
    if tables.jumps is not None:
        leaps = tables.jumps.knots, atom and atom.steps
    last = _Scaled(omega, jnp.zeros(()), tables.powers, atom and jnp.asarray(tuning.CEILING))
    entries = (
        tables.stencils,
        tables.pieces,
        tables.offsets,
        tables.dated,
        nudge,
        tables.merges,
        leaps,
        atom and atom.dated,
    )
    first, every = _scan_back(segment, last, entries, len(tables.remaining))
    if first.powers is None or every.powers is None:
        found, logs = _at_origin(tables, first.omega), None
        if atom is not None:
            near = jax.lax.stop_gradient(first.atom)
            found = jnp.where(atom.exists, jnp.log(first.atom * (1 / near)) + _log_share(near), found)
            logs = _log_share(every.atom)
        return found + first.log_scale, Swept(_log_share(every.omega), every.log_scale, logs)
    # From the unit at x0's cell, so that the values near there keep their digits.
    cell, nats = start[0], math.log(2)
    units = every.powers[..., cell]
    table = _log_share(every.omega) + nats * (every.powers - units[..., None])
    near = first.omega * _power_of_two(jnp.clip(first.powers - first.powers[cell], -8, 8))
    return _at_origin(tables, near) + (first.log_scale + nats * first.powers[cell]), Swept(
        table, every.log_scale + nats * units, None
    )
