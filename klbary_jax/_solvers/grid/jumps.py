"""Jumps on the grid. The equation for omega gains rate (E omega(x + effect) - omega) for each source.

That mean is a dense matrix, which reads omega at each landing by cubic interpolation and so keeps three moments of the
sizes. A step takes half of the diffusion, the jumps, and the other half (Strang). The jumps' exponential is summed by
uniformisation: as a Poisson mixture of powers, which is stable at any rate.

Without diffusion the path that never jumps is an atom of the state's law. Its omega is kept apart from the cells, so
that a belief's edge may lie on it. Drift that no diffusion smooths is followed along its characteristics.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import gammaln, pdtrc

from ..._base import Status, compiled, concrete, detached, picked
from ..._jumps import Source
from ..._simulation import WALK_STEPS, TimeGrid, make_grid, simulate
from ..._system import Dynamics, System
from ..._tracing import STATE, kinds, structure_of
from ..interpolation import lagrange
from . import tuning
from .domain import Domain


class AtomSteps(NamedTuple):
    """The path that never jumps, in the middle of each step. Rates are multiplied by the step's length."""

    place: Float[Array, "*steps"]
    rates: Float[Array, "*steps sources"]
    idle: Float[Array, "*steps sources"]  # the chance that a jump is zero, as a claim below a deductible is
    varsigma: Float[Array, "*steps"]
    running: Float[Array, "*steps running"]


class Atom(NamedTuple):
    steps: AtomSteps
    dated: Float[Array, "segments beliefs"]
    states: Float[Array, "segments nodes"]
    exists: Bool[Array, ""]  # whether that path has no noise


class JumpTables(NamedTuple):
    # At evenly spaced times, or at one if no effect reads t. Stacked here, since the derivative of a sweep that
    # reshaped them could keep a copy for each step.
    kernels: Float[Array, "knots*sources*cells cells"]
    along: Bool[Array, " d"]  # the axis that they act on
    knots: Float[Array, "segments steps knots"]  # weights that interpolate the kernels to each step's middle
    atom: Atom | None
    sound: Bool[Array, ""]  # whether the jumps lie along that axis, and neither time nor the cells hide them
    missed: Float[Array, ""]  # of the effects' change with time, in standard deviations of the sum of the jumps
    terms: int  # of the exponential


def may_move(dynamics: Dynamics) -> bool:
    """Whether the box may follow the paths. With jumps, one kernel must then serve wherever the box is.

    So the state must be an unbounded scalar with constant noise, perhaps none, whose jumps do not depend on it.
    """
    point = dynamics.horizon, dynamics.before_jump(dynamics.x0)
    shifts = all(structure_of(lambda t, x, s=s: s.change(t, x, t), *point).degree == 0 for s in dynamics.jumps)
    plain = dynamics.may_only_jump and dynamics.x0.size == 1 and not dynamics.boundary.is_bounded
    return not dynamics.jumps or (shifts and plain and dynamics.traits.additive)


def effect_is_timed(dynamics: Dynamics, source: Source) -> bool:
    point = dynamics.horizon, dynamics.before_jump(dynamics.x0)
    return structure_of(lambda t, x: source.change(t, x, source.overlap), *point).timed


def effect_switches(dynamics: Dynamics, source: Source) -> bool:
    """Whether it has a switch in the size, as a limit has, and so may make atoms of a law with a density."""
    x = dynamics.before_jump(dynamics.x0)
    found = kinds(lambda t, size: source.change(t, x, size), dynamics.horizon, dynamics.horizon)
    return any(on & STATE for _, on in found)


def count_kernels(dynamics: Dynamics, stride: int = 1) -> int:
    """For each source: one, or one at each of several times if an effect changes with time."""
    timed = any(effect_is_timed(dynamics, source) for source in dynamics.jumps)
    return 1 + timed * tuning.EFFECT_INTERVALS // stride


def _effect_times(horizon: Array, count: int) -> Float[Array, " count"]:
    return horizon * jnp.linspace(1e-6, 1 - 1e-6, count)


@compiled
def moved_axes(dynamics: Dynamics) -> tuple[Bool[Array, " d"], Bool[Array, ""]]:
    """Which of two coordinates jump, and whether the grid can take that, from a lattice of times and states.

    At most one may jump. It must also diffuse, and its change must not depend on the other coordinate.
    """
    x0, horizon = dynamics.inside(dynamics.x0), dynamics.horizon
    spread = jnp.sqrt(horizon * dynamics.sigma(horizon / 2, x0).variances(x0.size))
    offsets = np.linspace(-tuning.WIDTH, tuning.WIDTH, tuning.EFFECT_INTERVALS + 1, dtype=x0.dtype)
    lattice = np.stack(np.meshgrid(offsets, offsets, indexing="ij"), axis=-1)
    times = _effect_times(horizon, tuning.EFFECT_INTERVALS + 1)

    def changes(offset: Array, t: Array) -> Float[Array, "sizes d"]:
        own = dynamics.before_jump(dynamics.inside(x0 + offset * jnp.where(spread > 0, spread, 1)))
        each = lambda source: jax.vmap(lambda size: source.change(t, own, size))(source.sizes.lows[:, -1])
        return jnp.pad(jnp.concatenate([each(source) for source in dynamics.jumps]), ((0, 0), (0, x0.size - own.size)))

    # In a loop every state is rounded alike, so changes can be compared exactly. Under `vmap` they are not.
    found = jax.lax.map(lambda offset: jax.vmap(changes, (None, 0))(offset, times), lattice.reshape(-1, x0.size))
    found = found.reshape(*lattice.shape[:2], -1, x0.size)
    # A comparison with NaN is false, so a state at which the effect is undefined counts for nothing.
    moved = jnp.any(jnp.abs(found) > 0, axis=(0, 1, 2))
    read = jnp.stack([jnp.any(jnp.abs(jnp.diff(found, axis=axis)) > 0) for axis in range(2)])
    return moved, (jnp.sum(moved) <= 1) & ~jnp.any(read & ~moved) & jnp.all((spread > 0) | ~moved)


def refusal(system: System) -> str | None:
    memory, other = system.memory, "Use LearnDrift or LearnValue."
    if memory.held or any(each.helpers for each in memory.statistics):
        return f"With jumps, FiniteDifference takes no At or Drawdown. {other}"
    if system.x0.size > 1 and not memory.has_extremes:
        if (fits := concrete(moved_axes(detached(system.dynamics))[1])) is not None and not fits:
            return (
                f"In two dimensions, FiniteDifference takes jumps of one coordinate, which must also diffuse. {other}"
            )
    return None


def _cubic_weights(positions: Array, points: int) -> tuple[Array, Array]:
    """The first of four cells around each position, and their weights. Beyond the ends omega is flat."""
    positions = jnp.clip(jnp.nan_to_num(positions), 0, points - 1)
    second = jnp.clip(jnp.floor(detached(positions)).astype(jnp.int32), 1, points - 3)
    return second - 1, lagrange(positions - second)


def _marks(source: Source, parts: int) -> tuple[Array, Array]:
    """The middles of so many parts of each cell of sizes, and their masses."""
    sizes = source.sizes
    parts = 1 if sizes.atomic else parts
    middles = sizes.lows[..., None] + sizes.widths[..., None] * ((jnp.arange(parts) + 0.5) / parts)
    return middles.ravel(), jnp.repeat(source.masses.ravel(), parts) / parts


def _idle_chance(source: Source, t: Array, x: Array) -> Float[Array, ""]:
    marks, masses = _marks(source, 1 if source.effect is None else tuning.IDLE_PARTS)
    return jnp.sum(masses, where=jax.vmap(lambda size: source.change(t, x, size)[0] == 0)(marks))


def _missed_in_time(dynamics: Dynamics, domain: Domain, remaining: Array) -> Float[Array, ""]:
    """How far the effects at the steps lie from the lines between their knots, at x0 and where paths usually end."""
    timed = [source for source in dynamics.jumps if effect_is_timed(dynamics, source)]
    if not timed:
        return jnp.zeros(())
    knots = _effect_times(dynamics.horizon, count_kernels(dynamics))
    times = jnp.ravel(dynamics.timeline.dates[:, None] - (remaining[:, 1:] + remaining[:, :-1]) / 2)
    spans = jnp.diff(remaining, axis=1).ravel()

    def from_state(source: Source, z: Array) -> Array:
        x = dynamics.before_jump(z)
        counts = spans * jax.vmap(source.rate, (0, None))(times, x)

        def share_missed(size: Array) -> Array:
            changes = jax.vmap(lambda t: jnp.sum(source.change(t, x, size)))
            true = changes(times)
            read = jnp.interp(times, knots, changes(knots))
            return jnp.nan_to_num(counts @ jnp.abs(read - true) / (counts @ jnp.maximum(jnp.abs(read), jnp.abs(true))))

        return source.strata @ jax.vmap(share_missed)(source.sizes.lows[:, -1]) * jnp.sqrt(jnp.sum(counts))

    states = jnp.stack([dynamics.x0, domain.state(dynamics.horizon, domain.usual_place)])
    return sum(jnp.max(jax.vmap(from_state, (None, 0))(source, states)) for source in timed)  # pyright: ignore


def _kernel(dynamics: Dynamics, domain: Domain, along: Array, points: int, t: Array, source: Source) -> Array:
    """K with (K omega)_i = E omega(x_i + effect), by the midpoint rule over the sizes and a cubic at each landing."""
    marks, masses = _marks(source, max(points // tuning.CELLS_PER_SIZE, 1))
    centres = (jnp.arange(points) + 0.5) / points
    numbers = jax.lax.GatherDimensionNumbers((1,), (), (0,))

    def row(cell: Array, centre: Array) -> Array:
        x = dynamics.boundary.clipped(domain.state(t, jnp.where(along, centre, domain.usual_place)))
        landing = lambda size: domain.place(t, dynamics.boundary.clipped(dynamics.after_jump(source, t, x, size)))
        moves = points * jnp.sum(jax.vmap(landing)(marks) - domain.place(t, x), axis=1, where=along)
        if domain.sites is not None:
            moves = jnp.where(domain.sites.spacing > 0, jnp.round(moves), moves)
        first, weights = _cubic_weights(cell + moves, points)
        scatter = jax.lax.ScatterDimensionNumbers(*numbers[:3])
        return jax.lax.scatter_add(jnp.zeros(points), first[:, None], masses[:, None] * weights, scatter)

    rows = jax.lax.map(lambda each: row(*each), (jnp.arange(points), centres), batch_size=tuning.KERNEL_ROWS)
    # Each row must sum to 1: a shortfall would act as a running cost, of that much times the rate.
    return rows + jnp.diag(1 - jnp.sum(rows, axis=1))


def no_jump_path(dynamics: Dynamics, grid: TimeGrid) -> Float[Array, "times d"]:
    """The path that has no noise of either kind."""
    run = simulate(dynamics, grid, jnp.zeros((grid.dts.size, 1, dynamics.noises)), observe=lambda step: step.x)
    return jnp.concatenate([run.observed[:, 0], run.final])


def _atom(system: System, domain: Domain, remaining: Array) -> Atom:
    grid, rows, dates = make_grid(system.timeline, WALK_STEPS, 1), system.rows, system.timeline.dates
    ts, xs = grid.ts, no_jump_path(system, grid)
    state, times = lambda t: jnp.interp(t, ts, xs[:, 0])[None], dates[:, None] - remaining

    def step(t: Array, dt: Array, segment: Array) -> tuple[AtomSteps, Array]:
        x = state(t := system.timeline.within(t, segment))
        rates = jnp.stack([source.rate(t, system.before_jump(x)) for source in system.jumps])
        idle = jnp.stack([_idle_chance(source, t, system.before_jump(x)) for source in system.jumps])
        running = rows.running_part(t, x, dt * rows.is_open(segment))
        costs = dt * system.local(t, x).varsigma, picked(running, np.flatnonzero(rows.layout.running))
        return AtomSteps(domain.place(t, x)[0], dt * rates, idle, *costs), system.covariance(t, x)

    middles, segments = (times[:, 1:] + times[:, :-1]) / 2, jnp.arange(dates.size)
    steps, noise = jax.vmap(jax.vmap(step, (0, 0, None)))(middles, jnp.diff(remaining, axis=1), segments)
    dated = jax.vmap(lambda segment, t: rows.dated_part(segment, state(t)))(segments, dates)
    return Atom(steps, dated, jnp.interp(times, ts, xs[:, 0]), jnp.all(noise <= system.boundary.is_bounded * 1e-15))


def _misread_jumps(system: System, domain: Domain, atom: Atom) -> Float[Array, ""]:
    """The expected jumps from the atom that end short of an event's edge, though every cell is read beyond it.

    A heavy tail does that, by making the box so wide that the edge lies within `tuning.BESIDE_ATOM` of the atom.
    """
    events = np.asarray(system.rows.layout.event, bool)

    def at_date(source: Source, segment: Array, t: Array, x: Array) -> Array:
        place = domain.place(t, x)

        def is_misread(size: Array) -> Array:
            change = source.change(t, system.before_jump(x), size)
            beside = domain.state(t, place + jnp.sign(change) * tuning.BESIDE_ATOM)
            differs = system.rows.dated_part(segment, x + change) != system.rows.dated_part(segment, beside)
            return jnp.any(differs & events) & jnp.all((change != 0) & (jnp.abs(change) < jnp.abs(beside - x)))

        marks, masses = _marks(source, 1)
        return t * source.rate(t, system.before_jump(x)) * jnp.sum(masses, where=jax.vmap(is_misread)(marks))

    dates = jnp.arange(system.timeline.segments), system.timeline.dates, atom.states[:, :1]
    counts = [jax.vmap(functools.partial(at_date, source))(*dates) for source in system.jumps]
    return atom.exists * jnp.sum(jnp.stack(counts))


@compiled
def _tabulate(system: System, own: Dynamics, domain: Domain, remaining: Array, points: int, stride: int) -> JumpTables:
    missed = _missed_in_time(*detached((own, domain, remaining)))
    remaining, count = remaining[:, ::stride], count_kernels(own, stride)
    along, sound = moved_axes(own) if own.x0.size > 1 else (jnp.ones(1, bool), jnp.asarray(True))
    kernel = functools.partial(_kernel, own, domain, along, points)
    times = _effect_times(own.horizon, count)
    kernels = jax.lax.map(lambda t: jnp.stack([kernel(t, source) for source in own.jumps]), times)
    middles = (own.timeline.dates[:, None] - (remaining[:, 1:] + remaining[:, :-1]) / 2) / own.horizon
    knots = jnp.maximum(1 - jnp.abs((count - 1) * middles[..., None] - jnp.arange(count)), 0)
    atom = _atom(system, domain, remaining) if system.may_only_jump and system.x0.size == 1 else None
    if atom is not None:
        sound &= _misread_jumps(*detached((system, domain, atom))) < tuning.MOST_MISREAD
    return JumpTables(kernels.reshape(-1, points), along, knots, atom, sound & (missed < tuning.MOST_MISSED), missed, 0)


def _terms(jumps: float) -> int:
    """The fewest, among a few numbers, that leave a negligible chance of more jumps in a step that expects so many."""
    return next((n for n in tuning.TERMS if pdtrc(n, jumps) < tuning.LEFT_OUT), tuning.TERMS[-1])


def _products(own: Dynamics, points: int, steps: int, terms: int) -> float:
    """Of two numbers, in the jumps of one sweep over so many steps in all."""
    return len(own.jumps) * count_kernels(own) * steps * terms * float(points) ** (own.x0.size + 1)


def is_worth_refining(own: Dynamics, points: int, steps: int) -> bool:
    """Whether this finer grid could do better, and would be solved within a minute, to judge by the rates at x0."""
    if own.may_only_jump and any(effect_switches(own, source) for source in own.jumps):
        return False  # it would blur the same atoms
    rate = concrete(_rate_at_start(detached(own)))
    terms = tuning.TRACED_TERMS if rate is None else _terms(float(rate) / steps)
    return _products(own, points, steps, terms) <= tuning.MOST_PRODUCTS


@compiled
def _rate_at_start(own: Dynamics) -> Float[Array, ""]:
    """In jumps over the horizon."""
    return own.horizon * sum(source.rate(own.horizon / 2, own.before_jump(own.x0)) for source in own.jumps)


def jump_tables(
    system: System,
    own: Dynamics,
    domain: Domain,
    remaining: Array,
    points: int,
    stride: int,
    rates: Float[Array, "segments steps sources *grid"],
    status: Status,
    is_patient: bool,
) -> tuple[JumpTables, Status]:
    """`own` is the dynamics on the grid's axes, and `remaining` has the fine grid's nodes.

    A grid that is known to fail takes one term, and so fails quickly. So does one that would take minutes, unless the
    user `is_patient`.
    """
    found = _tabulate(system, own, domain, remaining, points, stride)
    terms = tuning.TRACED_TERMS
    known = concrete(detached((rates, found.sound)))
    if known is not None:
        most = np.nan_to_num(np.asarray(known[0])).sum(axis=2).max()
        fine_terms = _terms(most / stride)
        products = _products(own, points * stride, remaining[:, 1:].size, fine_terms)
        is_slow = products > tuning.MOST_PRODUCTS and fine_terms > tuning.USUAL_TERMS and not is_patient
        is_short = pdtrc(tuning.TERMS[-1], most) > tuning.MOST_LEFT_OUT
        terms = 1 if is_slow or is_short or not known[1] else _terms(most)
    return found._replace(terms=terms), _flag_unresolved(status, found.sound, detached(rates), terms)


def _chances_beyond(terms: int, mean: Array) -> Float[Array, " terms+1"]:
    """Of more than 0, 1, ... events of a Poisson law. Summed from the far end, which keeps the small ones' digits."""
    counts = np.arange(1, 2 * terms + 2, dtype=mean.dtype)
    masses = jnp.exp(counts * jnp.log(mean) - mean - gammaln(counts + 1).astype(mean.dtype))
    return jnp.matmul(np.triu(np.ones((terms + 1, counts.size), mean.dtype)), masses)


@compiled
def _flag_unresolved(status: Status, sound: Array, rates: Array, terms: int) -> Status:
    """Where a step holds more jumps than the exponential has terms, as it may while the rates are traced."""
    most = jnp.max(jnp.sum(rates, axis=2))
    return status.flag(
        "inaccurate", (most > terms) | (_chances_beyond(terms, most)[-1] > tuning.MOST_LEFT_OUT) | ~sound
    )


def carried(omega: Float[Array, "*n cells"], shift: Float[Array, " cells"]) -> Float[Array, "*n cells"]:
    """Omega where the drift leads, `shift` cells on, by the midpoint rule (a semi-Lagrangian step)."""
    cells = jnp.arange(shift.size, dtype=shift.dtype)
    first, weights = _cubic_weights(cells + jnp.interp(cells + shift / 2, cells, shift), shift.size)
    near = omega[..., first[:, None] + np.arange(4)]
    # A cubic overshoots beside an edge, and omega must stay positive.
    return jnp.maximum(jnp.sum(near * weights, axis=-1), detached(jnp.min(near, axis=-1)) / tuning.STEEPEST_FALL)


def jumped(
    tables: JumpTables, entry: tuple[Array, AtomSteps | None], rates: Array, omega: Array, atom: Any, settle: Any
) -> tuple[Array, Any]:
    """exp(A) omega by uniformisation, for A = the sum over sources of rate (kernel - I); and the atom's omega.

    With m the largest total rate, P = I + A / m and N ~ Poisson(m), the change is the sum over k of
    Prob(N > k) (P^(k+1) - P^k) omega. `settle` is (`landings`, `settled`) with an extreme, and else two identities.
    """
    (knots, own), grid = entry, rates.ndim - 1
    most = jnp.max(jnp.sum(rates, axis=0))
    most = detached(most if own is None else jnp.maximum(most, jnp.sum(own.rates))) + jnp.finfo(rates.dtype).eps
    chances = _chances_beyond(tables.terms, most)[:-1]  # each event is a jump, or else nothing

    def means(values: Array) -> Array:
        rows, matrix, stack = values.reshape(-1, values.shape[-1]), tables.kernels, (knots.size, len(rates))
        # A product with a few vectors is far slower than so many products with one.
        found = jnp.stack([matrix @ row for row in rows], 1) if len(rows) <= tuning.FEW_VECTORS else matrix @ rows.T
        found = jnp.swapaxes(found.reshape(*stack, -1, len(rows)), 2, 3).reshape(*stack, *values.shape)
        if grid == 2:
            found = jnp.where(tables.along[0], (matrix @ values).reshape(found.shape), found)
        return jnp.tensordot(knots, found, 1) if knots.size > 1 else found[0]

    def event(carry: tuple[Any, Any], chance: Array) -> tuple[tuple[Any, Any], None]:
        (omega, atom), total = carry
        landed = means(settle[0](omega))
        change = sum(rate * (each - omega) for rate, each in zip(rates, landed, strict=True)) / most
        changes = settle[1](change), None
        if own is not None:
            position = own.place * omega.size - 0.5
            read = functools.partial(jnp.interp, position, jnp.arange(omega.size, dtype=omega.dtype))
            # A jump of zero leaves the path an atom, though the kernel lands it on the cells.
            there = jax.vmap(read)(landed) + own.idle * (atom - read(omega))
            changes = change, own.rates @ (there - atom) / most
        moved = jax.tree.map(jnp.add, (omega, atom), changes)
        return (moved, jax.tree.map(lambda total, change: total + chance * change, total, changes)), None

    start = omega, atom
    total = jax.lax.scan(event, (start, jax.tree.map(jnp.zeros_like, start)), chances)[0][1]
    return jax.tree.map(lambda old, change: jnp.maximum(old + change, old * tuning.LEAST_AFTER_JUMPS), start, total)
