"""Barriers and drawdowns: one extreme of a scalar state, as classes between levels.

The *record* is the extreme so far. Its range is cut at some *levels* into *classes*, and the grid holds one copy of
omega for each class. Within a class the record counts as constant, so omega solves the usual equation on the cells
that have not passed the next level. On that level it must equal the next class's omega: a Dirichlet condition, imposed
between two cells through a ghost cell, by exponential fitting. `record_stepping` steps the furthest class first.

A level lies on each edge of a belief, so a barrier is exact: P(min < b) has two classes, parted at b. Beliefs that vary
smoothly with the record get further levels. A drawdown also has an axis for its peak.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import cached_by_structure, compiled, concrete, detached
from ..._statistics import Drawdown, Maximum, Memory, Minimum
from ..._system import Dynamics, System
from ..._tracing import TIME, levels, read_switches, signature, structure_of, varies_smoothly
from . import tuning
from .crossings import Start, crossings, start_beside, summits_between
from .domain import Domain, Sites


class Peaks(NamedTuple):
    """A drawdown's cells are indexed by their peak, and by their depth below it. Peaks lie some cells apart."""

    positions: Float[Array, "peaks depths"]  # among the state's cells
    onward: Float[Array, "peaks peaks"]  # interpolates, by a parabola, to a peak one cell higher
    rising: Bool[Array, ""]  # whether the statistic rises with the state
    heights: Float[Array, " sides"]  # the statistic at the cells' sides, from the lowest
    span: Float[Array, "2"]  # the side of the first peak, and the cells from one peak to the next


class Records(NamedTuple):
    levels: Float[Array, " classes-1"]  # rising; a minimum's are negated
    values: Float[Array, " classes"]  # the record that stands for each class: its midpoint, or the end for the last
    inside: Bool[Array, "classes peaks cells"]  # the cells that have not passed the class's level
    # Down and up: 1 / s - 1 if the level lies s < 1 cells from the centre, else 0. Times the rate of moving that way,
    # it is the *pull*: the rate at which omega relaxes to the next class's in the same cell.
    cuts: Float[Array, "2 classes peaks cells"]
    peaks: Peaks | None
    sound: Bool[Array, ""]  # whether every edge has its level, and the statistic is finite and for a drawdown monotone
    severed: Bool[Array, "2 classes peaks cells"] | None = None  # neighbours in one class, with a level between them
    start: Start | None = None

    def laid_out(self, values: Float[Array, "*n cells"]) -> Float[Array, "*n peaks cells"]:
        if self.peaks is None:
            return values[..., None, :]
        first = jnp.minimum(self.peaks.positions.astype(int), values.shape[-1] - 2)
        share = self.peaks.positions - first
        return (1 - share) * values[..., first] + share * values[..., first + 1]


def takes(memory: Memory) -> bool:
    """Whether the grid can carry it: one statistic of a scalar state, as an axis or as a record."""
    if not memory.d == len(memory.statistics) == 1:
        return False
    return type(memory.statistics[0]) in (Minimum, Maximum, Drawdown) if memory.has_extremes else memory.size == 1


def has_peaks(memory: Memory) -> bool:
    return any(isinstance(each, Drawdown) for each in memory.statistics)


def sign_of(memory: Memory) -> int:
    return -1 if isinstance(memory.statistics[0], Minimum) else 1


def _rows(system: System) -> Callable[[Array, Array], list[Array]]:
    """The rows of the beliefs that read the statistic, as a function of (record, x).

    The tracer expects (t, x), so in what it reports of this function, `TIME` means the record.
    """
    beliefs = [belief for belief in system.rows.beliefs if any(belief.statistics)]
    half = system.horizon / 2
    return lambda record, x: [belief.rows(belief.quantity(half, (x, record), half)) for belief in beliefs]


def _edges(system: System, record: Array, x: Array) -> Array:
    found = read_switches(_rows(system), record, x)
    return levels([each for each in found if each.depends == TIME and each.kind != "kink"])


class Needs(NamedTuple):
    edges: int  # functions that vanish where a belief is discontinuous in the record
    zeros: int  # of each, at the most
    smooth: bool  # whether beliefs also change with it elsewhere


def needs(system: System) -> Needs:
    return _needs(system.without_experts)


@cached_by_structure
def _needs(system: System) -> Needs:
    point = system.x0[1], system.x0[0]
    found = [each for each in read_switches(_rows(system), *point) if each.depends & TIME]
    plain = all(each.depends == TIME and each.kind in ("edge", "kink") for each in found)
    straight = structure_of(lambda x, record: _edges(system, record, x), *point[::-1]).degree <= 1
    smooth = reads_record(system) or not plain or varies_smoothly(_rows(system), *point)
    return Needs(_edges(system, *point).size, 1 if straight else tuning.MOST_ZEROS, smooth)


@compiled
def _turns(dynamics: Dynamics) -> Array:
    own, memory = dynamics.without_memory(), dynamics.memory
    x0 = own.x0
    reach = tuning.WIDTH * jnp.sqrt(own.horizon * own.covariance(own.horizon / 2, x0)[0])
    xs = own.inside(x0 + jnp.linspace(-1, 1, 257)[:, None] * reach)
    return _turning(jax.vmap(lambda x: memory.read(x.reshape(memory.shape))[0])(xs))


def _turning(values: Array) -> Array:
    changes = jnp.diff(values)
    return jnp.any(changes > 0) & jnp.any(changes < 0)


def is_monotone(system: System) -> bool:
    """Whether a drawdown's peak, or a held value, tells the state that set it, as far as is known before solving."""
    if not (has_peaks(system.memory) or system.memory.held) or system.memory.statistics[0].fn is None:
        return True
    return not concrete(_turns(detached(system.dynamics)))


def _edge_levels(system: System, sign: int, start: Array, end: Array) -> tuple[Array, Array | bool]:
    """The records at which a belief is discontinuous, by a scan for sign changes and then Newton's method.

    Unused slots hold `end`. The second result is whether there were slots enough.
    """
    count, zeros, _ = needs(system)
    at = lambda level: _edges(system, sign * level, system.x0[0])
    scan = detached(start + (end - start) * jnp.linspace(0, 1.001, tuning.ZERO_SCAN))
    flips = jnp.diff(jax.vmap(at)(scan) > 0, axis=0)

    def zero(which: Array, cell: Array) -> Array:
        level = (scan[cell] + scan[cell + 1]) / 2
        for _ in range(2):
            value, slope = jax.jvp(lambda level: at(level)[which], (detached(level),), (jnp.ones_like(level),))
            level = detached(level) - value / detached(jnp.where(slope == 0, jnp.inf, slope))
        width = scan[1] - scan[0]
        found = jnp.clip(level, scan[cell] - width, scan[cell + 1] + width)
        # One at the start is passed at once.
        return jnp.where((cell >= 0) & (found > start + 1e-6 * (end - start)), jnp.minimum(found, end), end)

    cells = jax.vmap(lambda column: jnp.nonzero(column, size=zeros, fill_value=-1)[0], 1)(flips)
    found = jax.vmap(jax.vmap(zero, (None, 0)))(jnp.arange(count), cells).ravel()
    return found, zeros == 1 or jnp.all(jnp.sum(flips, axis=0) <= zeros)


def _filled(domain: Domain, sign: int, start: Array, end: Array, count: int) -> Array:
    """Levels up to the end, which lie densely where most records do."""
    assert domain.record is not None
    width = jnp.maximum(tuning.LEVEL_WIDTH * domain.record[1], 1e-4 * (end - start) + 1e-30)
    centre = sign * domain.record[0]
    angles = jnp.linspace(jnp.arcsinh((start - centre) / width), jnp.arcsinh((end - centre) / width), count + 1)
    return jnp.clip(centre + width * jnp.sinh(angles), start, end).at[-1].set(end)[1:]


def _between_sites(system: System, sites: Sites, ys: Array, start: Array, found: Array) -> tuple[Array, Array]:
    """The levels and the classes' borders, moved to halfway between the values that a count's record can take.

    A level on such a value goes before it or after it, whichever the beliefs' comparisons say.
    """
    sign, x, slack = sign_of(system.memory), system.x0[0], tuning.OFF_SITE * jnp.ptp(ys) / ys.size
    below, above = (
        (lambda y: jnp.max(ys, where=ys < y - slack, initial=jnp.min(ys))),
        (lambda y: jnp.min(ys, where=ys > y + slack, initial=jnp.max(ys))),
    )
    branches = lambda y: signature([each.branch for each in read_switches(_rows(system), sign * y, x)])

    def moved(level: Array) -> Array:
        near = ys[jnp.argmin(jnp.abs(ys - level))]
        on, before = jnp.abs(near - level) <= slack, branches(near) != branches(below(near))
        return (jnp.where(on & ~before, near, below(level)) + jnp.where(on & before, near, above(level))) / 2

    levels = jnp.where(sites.spacing > 0, jnp.sort(jax.vmap(moved)(found)), found)
    return levels, jnp.append(jnp.where(sites.spacing > 0, (start + below(start)) / 2, start), levels)


def _inverse_distance(here: Array, there: Array, reach: float = 1) -> Array:
    """1 / s where a level lies s cells from a centre, on the way to a point `reach` cells off; else 0.

    `here` and `there` are the level less the statistic at the two points, and s is interpolated linearly. The rate
    towards the boundary value is the neighbour's over s. Unlike in Shortley-Weller, there is no factor 2 / (1 + s).
    """
    crossed = (here > 0) & (there <= 0)
    share = reach * here / jnp.where(crossed, here - there, 1)
    return jnp.where(crossed, 1 / jnp.maximum(share, tuning.NEAREST_LEVEL), 0)


def _neighbours(values: Array) -> Array:
    padded = jnp.pad(values, ((0, 0), (0, 0), (1, 1)), mode="edge")
    return jnp.stack([padded[..., :-2], padded[..., 2:]])


def _peaks(ys: Array, origin: Array, count: int) -> tuple[Peaks, Array]:
    """A drawdown's `count` peaks, evenly spaced from x0 to the side of the box where the statistic is highest.

    `ys` is the statistic at the cells' sides and centres, and `origin` is x0's place. The second result has a row for
    each peak: the statistic at the peak, and then at each depth below it.
    """
    rising, points = ys[-1] >= ys[0], ys.size // 2
    ys, first = jnp.where(rising, ys, ys[::-1]), points * jnp.where(rising, origin, 1 - origin)
    stride = (points - first) / (count - 1)
    sides = (first + stride * jnp.arange(count))[:, None] - np.append(0, np.arange(points) + 0.5)
    cells, e = jnp.clip(sides[:, 1:] - 0.5, 0, points - 1), 1 / jnp.maximum(stride, 1)
    ahead = [np.eye(count)[np.minimum(np.arange(count) + k, count - 1)] for k in range(3)]
    onward = (1 - e) * (2 - e) / 2 * ahead[0] + e * (2 - e) * ahead[1] - e * (1 - e) / 2 * ahead[2]
    peaks = Peaks(jnp.where(rising, cells, points - 1 - cells), onward, rising, ys[::2], jnp.stack([first, stride]))
    return peaks, jnp.interp(2 * sides, jnp.arange(ys.size, dtype=ys.dtype), ys)


@compiled
def find_records(system: System, domain: Domain, points: int, fill: int, count: int) -> tuple[Records, Array]:
    """The classes on a grid of `points` cells; and their records' values, with the last repeated to make `count`."""
    records = _find_records(system, domain, points, fill)
    return records, jnp.pad(records.values, (0, count - records.values.size), mode="edge")


def _find_records(system: System, domain: Domain, points: int, fill: int) -> Records:
    memory, zero = system.memory, jnp.zeros_like(system.horizon)
    statistic, sign = memory.statistics[0], sign_of(memory)
    xs = jax.vmap(lambda place: domain.state(zero, place[None]))(jnp.linspace(0, 1, 2 * points + 1))[:, 0]
    if domain.axes is not None:
        ends = np.array([0, -1])
        xs = xs.at[ends].set(jnp.where(domain.at_walls[:, 0], domain.axes.bounds[:, 0], xs[ends]))
    ys = sign * jax.vmap(lambda x: memory.read(x.reshape(memory.shape))[0])(xs)  # at the cells' sides and centres
    start, origin = sign * system.x0[1], domain.place(zero, system.x0[:1])[0]

    def classes_up_to(end: Array, present: Array) -> tuple[Array, Array, Array, Array]:
        """The levels, each class's value, how far each cell lies within each class, and whether all is sound."""
        edges, whole = _edge_levels(system, sign, start, end) if needs(system).edges else (jnp.zeros(0), True)
        found = jnp.sort(jnp.concatenate([edges, _filled(domain, sign, start, end, fill)]))
        borders = jnp.append(start, found)
        if domain.sites is not None:
            found, borders = _between_sites(system, domain.sites, ys, start, found)
        margins = jnp.concatenate([found[:, None, None] - present, jnp.ones((1, *present.shape))])
        return (
            found,
            sign * jnp.append((borders[1:] + borders[:-1]) / 2, end),
            margins,
            jnp.all(jnp.isfinite(ys)) & whole,
        )

    if isinstance(statistic, Drawdown):
        peaks, heights = _peaks(ys, origin, points // tuning.CELLS_PER_PEAK)
        end = statistic.fall(*peaks.heights[np.array([-1, 0])])
        found, values, margins, sound = classes_up_to(end, statistic.fall(heights[:, :1], heights[:, 1:]))
        cuts = jnp.maximum(_inverse_distance(margins, _neighbours(margins)) - 1, 0)
        return Records(found, values, margins > 0, cuts, peaks, sound & ~_turning(ys))

    at = lambda position: memory.read(domain.state(zero, (position[None] + 0.5) / points).reshape(memory.shape))[0]
    read = lambda positions: sign * jax.vmap(at)(jnp.ravel(positions)).reshape(positions.shape)
    tops = None if statistic.fn is None else summits_between(read, points)
    end = jnp.maximum(jnp.max(ys if tops is None else jnp.append(ys, tops.heights)), start)
    found, values, margins, sound = classes_up_to(end, ys[None, 1::2])
    shares = jax.vmap(lambda level: crossings(read, ys[1::2], tops, level))(found)
    shares = jnp.pad(shares, ((0, 1), (0, 0), (0, 0)), constant_values=jnp.inf)
    pulls = jnp.moveaxis(1 / shares, 1, 0)[:, :, None]
    # A level may lie between the last centre and a wall. The rate towards a wall is zero, so the pull takes the other.
    walls = jnp.where(domain.at_walls[:, 0], found[:, None] - ys[np.array([0, -1])], 1)
    walls = _inverse_distance(
        margins[:, 0, np.array([0, -1])], jnp.pad(walls, ((0, 1), (0, 0)), constant_values=1), 0.5
    )
    cuts = jnp.maximum(pulls - 1, 0).at[1, :, 0, 0].add(walls[:, 0]).at[0, :, 0, -1].add(walls[:, 1])
    severed = None if tops is None else (pulls > 0) & (_neighbours(margins) > 0)
    beside = jax.vmap(start_beside, (0, None))(shares, origin * points - 0.5)
    return Records(found, values, margins > 0, cuts, None, sound, severed, beside)


def whole_state(system: System, record: Array, passed: bool) -> Callable[[Array], Array]:
    """From the grid's state to the problem's, in one class. If `passed`, the record counts that state too."""
    memory, kept = system.memory, jnp.full(system.memory.size, record)
    return lambda x: memory.whole(x, kept) if passed and not has_peaks(memory) else jnp.append(x, kept)


def reads_record(system: System) -> bool:
    """Whether some running belief depends on the record."""
    return any(belief.running and any(belief.statistics) for belief in system.rows.beliefs)


def classes(system: System, fill: int) -> int:
    return 1 + needs(system).edges * needs(system).zeros + fill
