"""The scalar problem along each axis, with the other axes averaged out, solved on cells.

A grid sees every mode along its axis, however far or steep. Paths that follow a network see only those that they visit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._base import compiled, replace, tridiagonal
from ...._simulation import graded
from ...._system import System
from ...transform import LogTransform
from .. import tuning
from ..model.profiles import Profiles, noises_along, transformed_drift


class Lines(NamedTuple):
    """The scalar problems' coefficients, from each date backwards. Distances are in cells."""

    frame: Profiles  # with no table
    variances: Float[Array, "segments steps d"]
    timed: Float[Array, "segments steps 2+running d nodes"]  # the drift, varsigma and the running rows
    dated: Float[Array, "segments beliefs d cells"]


def _nodes(system: System) -> Float[Array, "segments nodes"]:
    return system.timeline.lengths[:, None] * graded(jnp.linspace(0, 1, tuning.LINE_TIMES + 1), 2)


@compiled
def flat_profiles(system: System, transform: LogTransform) -> Profiles:
    x0, nodes = system.x0, _nodes(system)
    return Profiles(transform, jnp.eye(x0.size), 0 * x0, nodes, jnp.zeros((*nodes.shape, x0.size, tuning.LINE_CELLS)))


@compiled
def tabulate(system: System, transform: LogTransform, columns: Any, reach: Any, ts: Array, ys: Array) -> Lines:
    """Along `columns`, to `reach` of their lengths beyond the paths' mean. The paths stand for the other axes."""
    system, (_, paths, d), cells = system.factorised(), ys.shape, tuning.LINE_CELLS
    inverse, dates, nodes = jnp.linalg.inv(columns), system.timeline.dates, _nodes(system)
    means = jnp.mean(ys, axis=1) @ inverse.T
    low, widths = jnp.min(means, axis=0) - reach, (jnp.ptp(means, axis=0) + 2 * reach) / cells
    frame = Profiles(transform, inverse / widths[:, None], columns @ (low + widths / 2), nodes, jnp.zeros(()))
    running = np.flatnonzero(system.rows.layout.running)

    def averaged(fn: Any, t: Array, picks: Array, points: int) -> Float[Array, "values d points"]:
        states = ys[jnp.maximum(jnp.searchsorted(ts, t) - 1, 0), picks % paths]
        places = (jnp.arange(points) + 0.5) * cells / points - 0.5

        def along(axis: tuple[Array, Array]) -> Array:
            row, cell = axis
            moved = lambda y, place: fn(row, transform.inverse(y + (place - row @ (y - frame.origin)) * cell))
            return jnp.mean(jax.vmap(jax.vmap(moved, (None, 0)), (0, None))(states, places), axis=0)

        return jnp.moveaxis(jax.lax.map(along, (frame.axes, (columns * widths).T)), 2, 0)

    def step(entry: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, segment, number = entry

        def rates(row: Array, x: Array) -> Array:
            drift, is_open = transformed_drift(system, transform, t, x), system.rows.is_open(segment)
            costs = (system.local(t, x).varsigma, system.rows.running_part(t, x, is_open.astype(x.dtype))[running])
            return jnp.hstack([row @ drift, *costs])

        picks = tuning.LINE_STATES * number + jnp.arange(tuning.LINE_STATES)
        variances = jnp.sum(noises_along(system, transform, t, frame.axes) ** 2, axis=1)
        return variances, averaged(rates, t, picks, tuning.LINE_NODES)

    middles = jnp.ravel(dates[:, None] - (nodes[:, 1:] + nodes[:, :-1]) / 2)
    numbers, picks = jnp.arange(middles.size), jnp.arange(int(np.clip(tuning.DATED_STATES // d, 16, paths)))
    variances, timed = jax.lax.map(step, (middles, numbers // tuning.LINE_TIMES, numbers))
    due = lambda k: averaged(lambda _, x: system.rows.dated_part(k, x), dates[k], picks, cells)
    dated = jax.lax.map(due, jnp.arange(dates.size)) if dates.size > 1 else due(0)[None]
    by_segment = lambda steps: steps.reshape(dates.size, -1, *steps.shape[1:])
    return Lines(frame, by_segment(variances), by_segment(timed), dated)


@compiled
def solve_lines(lines: Lines, running: tuple[bool, ...], eta: Array) -> Profiles:
    """By implicit steps, which keep omega positive."""
    frame, shape = lines.frame, lines.dated.shape[2:]
    prices = jnp.append(1, eta[np.flatnonzero(running)])
    lowest = lambda cost: cost - jnp.min(cost, axis=1, keepdims=True)
    rescaled = lambda omega: jnp.maximum(omega / jnp.max(omega, axis=1, keepdims=True), tuning.LINE_FLOOR)

    def interval(omega: Array, entry: tuple[Array, ...]) -> tuple[Array, Array]:
        dt, variances, timed = entry
        both = jnp.stack([timed[0], jnp.tensordot(prices, timed[1:], 1)])
        drift, cost = dt * jax.image.resize(both, (2, *shape), "cubic")
        spread, kept = jnp.maximum(dt * variances[:, None], jnp.abs(drift)), jnp.exp(-lowest(cost) / 2)
        down, up = (spread - drift).at[:, 0].set(0) / 2, (spread + drift).at[:, -1].set(0) / 2
        step = lambda _, omega: rescaled(kept * tridiagonal(-down, 1 + down + up, -up, kept * omega)[0])
        return jax.lax.fori_loop(0, tuning.LINE_PARTS, step, omega), omega

    def segment(omega: Array, entry: tuple[Array, ...]) -> tuple[Array, Array]:
        dated, *steps = entry
        exponent = jnp.tensordot(eta, dated, 1) - jnp.log(omega)
        omega, earlier = jax.lax.scan(interval, rescaled(jnp.exp(-lowest(exponent))), tuple(steps))
        return omega, jnp.log(jnp.concatenate([earlier, omega[None]]))

    entries = lines.dated, jnp.diff(frame.remaining) / tuning.LINE_PARTS, lines.variances, lines.timed
    table = jax.lax.scan(segment, jnp.ones(shape), entries, reverse=True)[1]
    # An axis may run out to where a function is undefined. It is then left to the network.
    sound = jnp.all(jnp.isfinite(table), axis=(0, 1, 3), keepdims=True)
    return replace(frame, table=jnp.where(sound, table, 0))
