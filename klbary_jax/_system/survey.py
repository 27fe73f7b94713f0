"""Finding a problem's breaks.

Switches are found by scanning the horizon for cells in which a traced comparison flips, and bisecting those. Bursts are
found as in adaptive quadrature: a step is cut up while the cubic through four Gauss points misses a coefficient.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import cached_by_structure, compiled, concrete, detached, is_traced
from .._tracing import TIME, kinds, structure_of
from .coefficients import Coefficients
from .switch_derivatives import tied_to_switches
from .timeline import Breaks, nudge, resolution

_CELLS = 2**15  # of the scan. A smooth bump narrower than one may go unseen; a switch does not
_MOST = 2**14  # breaks
_SPARE = 16  # the least room on a grid, so that moving a date compiles nothing
_REFERENCE = 64  # steps that any grid is taken to have
_ROUGH = 2e-5  # the share of a signal that one step's cubic may miss
_GAUSS = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2


def _over(fn: Any, times: Array) -> Any:
    return jax.lax.map(fn, times, batch_size=4096) if times.size % 4096 == 0 else jax.vmap(fn)(times)


def _distinct(times: Array, borders: Array) -> Array:
    times, gap = jnp.sort(times), resolution(borders[-1])
    new = (jnp.diff(times, prepend=0) > gap) & (jnp.min(jnp.abs(times[:, None] - borders), axis=1) > gap)
    return jnp.sort(jnp.where(new, times, 2 * borders[-1]))


@compiled
def _locate(coefficients: Coefficients, most: int) -> Float[Array, " most"]:
    """Scan for cells across which a switch flips, and bisect each for its first flip and its last."""
    probes, horizon = coefficients.probes(), coefficients.horizon
    read = lambda t: coefficients.signatures(t, probes)
    # A comparison that involves the state is a date if it flips at every state at once.
    differ = lambda a, b: (a != b)[..., 0] | jnp.all((a != b)[..., 1:], axis=-1)
    ends = _over(read, horizon * (jnp.arange(_CELLS) + 1) / _CELLS)
    starts = jnp.concatenate([read(nudge(horizon))[None], ends[:-1]])
    cells = jnp.nonzero(differ(starts, ends), size=most, fill_value=-1)[0]

    def bisect(near: Array, far: Array, known: Array) -> Array:
        def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            flipped = differ(read(middle), known)
            return jnp.where(flipped, bracket[0], middle), jnp.where(flipped, middle, bracket[1])

        near, far = jax.lax.fori_loop(0, jnp.finfo(horizon.dtype).nmant - 10, halve, (near, far))
        return jnp.where(differ(read(near), read(far)), jnp.maximum(near, far), 2 * horizon)

    left, right = horizon * cells / _CELLS, horizon * (cells + 1) / _CELLS
    both = jnp.append(left, right), jnp.append(right, left), jnp.concatenate([starts[cells], ends[cells]])
    found = jnp.where(jnp.tile(cells >= 0, 2), jax.vmap(bisect)(*both), 2 * horizon)
    return _distinct(found, coefficients.borders)[:most]


class _Steps(NamedTuple):
    """The share of each signal that a cubic misses, in each step between `nodes`."""

    nodes: Array
    missed: Array


@compiled
def _weigh_steps(coefficients: Coefficients, breaks: Array | np.ndarray) -> _Steps:
    probes, spread, horizon = coefficients.probes(), coefficients.spread(), coefficients.horizon
    even = jnp.linspace(0, horizon, _REFERENCE + 1)
    nodes = jnp.sort(jnp.concatenate([even, coefficients.borders, jnp.minimum(breaks, horizon)]))
    widths, ts = jnp.diff(nodes), horizon * (jnp.arange(_CELLS) + 0.5) / _CELLS
    inner = jnp.ravel(nodes[:-1, None] + widths[:, None] * _GAUSS.astype(widths.dtype))
    everywhere = jnp.pad(jnp.append(ts, inner), (0, -inner.size % 4096))
    read = lambda t: (coefficients.signals(t, probes, spread), coefficients.signatures(t, probes)[1:])
    (drifts, others), marks = _over(read, everywhere)

    step = jnp.clip(jnp.searchsorted(nodes, ts) - 1, 0, widths.size - 1)
    total = lambda values: jax.ops.segment_sum(values, step, widths.size, indices_are_sorted=True)
    values = jnp.concatenate([drifts, others], axis=2)
    size = jnp.mean(jnp.abs(values[:_CELLS]), axis=0)
    # A drift counts in standard deviations; for the others there is only their own size.
    is_drift = np.arange(size.shape[1]) < drifts.shape[2]
    unit = jnp.where(is_drift, 1, jnp.maximum(jnp.max(size, axis=0), jnp.finfo(size.dtype).tiny))
    dense, known = values[:_CELLS], values[_CELLS : _CELLS + inner.size].reshape(-1, 4, *size.shape)
    basis = ((ts - nodes[step]) / widths[step])[:, None] ** np.arange(4) @ np.linalg.inv(np.vander(_GAUSS, 4, True))
    cubic = sum(basis[:, i, None, None] * (known[step, i] - dense) for i in range(4))
    clear = jnp.minimum(ts - nodes[step], nodes[step + 1] - ts) > resolution(horizon)
    missed = jnp.maximum(jnp.abs(cubic) - 32 * jnp.finfo(size.dtype).eps * jnp.abs(dense), 0) * clear[:, None, None]
    # A step in which a switch in the state sweeps over a probe looks rough at that probe alone, and is left out.
    marked = marks[_CELLS : _CELLS + inner.size].reshape(-1, 4, len(probes))
    calm = total(jnp.any(marked[step] != marks[:_CELLS, None], axis=1).astype(size.dtype)) == 0
    missed = total(missed) * calm[..., None] / (_CELLS * unit)
    return _Steps(nodes, missed.reshape(widths.size, -1))


def _unresolved(missed: Any) -> Any:
    """Steps that each miss little are left to the solver's own estimate of its error."""
    return (missed * (missed > _ROUGH)).sum(axis=0).max()


def _padded(times: np.ndarray, size: int, horizon: np.ndarray) -> np.ndarray:
    return np.concatenate([np.sort(times), np.full(size - times.size, 2 * horizon)]).astype(horizon.dtype)


def _rounded(count: int) -> int:
    """Up to one of a few sizes, so that like problems share compiled code."""
    unit = max(_SPARE, 2 ** (math.ceil(math.log2(max(count, 1))) - 3))
    return unit * math.ceil(count / unit)


def _capacity(count: int) -> int:
    return next(size for size in (512, 4096, _MOST) if size >= count)


def _find_bursts(coefficients: Coefficients, switches: np.ndarray) -> tuple[np.ndarray, float]:
    """Halve each step that is too rough, until none is."""
    horizon, bursts = np.asarray(coefficients.horizon), np.zeros(0)
    while True:
        times = np.append(switches, bursts)
        size = _capacity(times.size)
        nodes, missed = map(np.asarray, _weigh_steps(coefficients, _padded(times, size, horizon)))
        widths, rough = np.diff(nodes), missed.max(axis=1) > _ROUGH
        split = rough & (widths > horizon / _CELLS) & (widths > 8 * resolution(horizon))
        # Quarters, with both ends: grids have steps of their own, and need not have the reference's.
        added = np.ravel(nodes[:-1][split, None] + widths[split, None] * np.linspace(0, 1, 5))
        taken = np.sort(np.concatenate([times, np.asarray(coefficients.dynamics.timeline.early), [0, horizon]]))
        beside = np.searchsorted(taken, added).clip(1, taken.size - 1)
        added = np.unique(added[np.minimum(added - taken[beside - 1], taken[beside] - added) > resolution(horizon)])
        added = added[np.diff(added, prepend=0) > resolution(horizon)]
        if not added.size or times.size + added.size > _MOST:
            return bursts, float(_unresolved(missed))
        bursts = np.append(bursts, added)


def _survey(coefficients: Coefficients, switched: bool, spare: bool) -> Breaks | None:
    """`spare` keeps room for switches even if none lies within the horizon now."""
    horizon, switches = np.asarray(coefficients.horizon), np.zeros(0)
    for most in (512, _MOST) if switched else ():
        switches = np.asarray(_locate(coefficients, most))
        if (switches := switches[switches < horizon]).size < most // 2:
            break
    bursts, unresolved = _find_bursts(coefficients, switches)
    if not (spare or switches.size or bursts.size or unresolved):
        return None
    counts = np.histogram(np.append(switches, bursts), [0, *coefficients.dynamics.timeline.early, np.inf])[0]
    arrays = (
        _padded(switches, _rounded(max(switches.size, switched)), horizon),
        _padded(bursts, _capacity(bursts.size), horizon),
        np.asarray(unresolved, horizon.dtype),
    )
    return Breaks(*jax.device_put(arrays), room=_rounded(max(counts.max(), 1)))


class _Timing(NamedTuple):
    timed: bool
    switched: bool
    edges: int


@cached_by_structure
def _timing(coefficients: Coefficients) -> _Timing:
    point = coefficients.horizon, coefficients.x0
    if not structure_of(coefficients, *point).timed:
        return _Timing(False, False, 0)
    edges = sum(switch.branch.size for switch in coefficients.switches(*point) if switch.depends == TIME)
    return _Timing(True, any(on & TIME for _, on in kinds(coefficients, *point)), edges)


def _stand_in(leaf: Any) -> Any:
    """For a traced number. A vector rises, as a table's dates do."""
    if not is_traced(leaf):
        return leaf
    return ((np.arange(leaf.size) + 1) / max(leaf.size, 1)).reshape(leaf.shape).astype(leaf.dtype)


def _survey_traced(coefficients: Coefficients, timing: _Timing, earlier: Breaks | None) -> Breaks:
    """Shapes must be fixed before the numbers are known, so the room is the earlier one's, or a guess."""
    if earlier is None:
        with jax.core.eval_context():
            guess = _survey(jax.tree.map(_stand_in, coefficients), True, True) if timing.switched else None
        room = 0 if guess is None else _rounded(guess.switches.size + timing.edges)
        earlier = Breaks(jnp.zeros(room), jnp.zeros(0), jnp.zeros(()), room)
    switches = _locate(coefficients, earlier.switches.size) if earlier.switches.size else earlier.switches
    bursts, gap = jax.lax.stop_gradient(earlier.bursts), resolution(coefficients.horizon)
    if switches.size:
        place = jnp.minimum(jnp.searchsorted(switches, bursts - gap), switches.size - 1)
        bursts = jnp.where(jnp.abs(switches[place] - bursts) > gap, bursts, 2 * coefficients.horizon)
    kept = Breaks(switches, bursts, earlier.unresolved, earlier.room).by_segment(coefficients.borders)
    return Breaks(switches, bursts, _unresolved(_weigh_steps(coefficients, kept.ravel()).missed), earlier.room)


def find_breaks(coefficients: Coefficients, earlier: Breaks | None) -> Breaks | None:
    """`None` if any grid will do. `earlier` are those of the same problem, perhaps with other numbers."""
    timing = _timing(coefficients)
    if not timing.timed:
        return None
    if (numbers := concrete(coefficients)) is None:
        breaks = _survey_traced(detached(coefficients), timing, earlier)
    else:
        with jax.core.eval_context():
            breaks = _survey(numbers, timing.switched, timing.edges > 0)
    if breaks is None or not (breaks.switches.size and is_traced(coefficients)):
        return breaks
    return eqx.tree_at(lambda breaks: breaks.switches, breaks, tied_to_switches(coefficients, times=breaks.switches))
