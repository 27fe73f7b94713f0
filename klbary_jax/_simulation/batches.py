"""The loop that draws a batch of scenarios by any transition, and adds up what their weights need."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from .._base import for_many_draws, replace, split_paths
from .._system import Dynamics, System
from .against_experts import AgainstExperts, against_experts
from .compound import BANDS, Compound
from .grids import Steps
from .jumping import leaps, without_derivative
from .proposals import NoiseSums, Proposal
from .stepping import Moment, Step, at_node, moments_of, trapezoid_sides
from .transitions import SchemeSteps, Shock, Transition
from .weights import PathTerms, is_allowed, node_terms

PARTS_OF_A_BLOCK = 4  # at whose starts a trail holds the state

_BROWNIAN, _JUMPS, _SMALL_JUMPS, _PROPOSAL = range(4)  # the streams of random numbers

Tally = Callable[[Step], Any]


class Route(eqx.Module):
    """All that drawing a path takes.

    Attributes:
        dynamics: The model. If it is a `System`, the paths are weighed too.
        steps: The time steps.
        transition: The law of each.
        compounds: The jumps, if they do not read the state. `None` leaves any jumps to Gillespie's method.
        decay: The rate at which the transition lets a jump fade within its step.
        substeps: If given, each step's normals are the scaled sum of so many, as they would be drawn on a finer grid.
        compared: Whether the paths' densities against each expert are wanted.
    """

    dynamics: Dynamics
    steps: Steps
    transition: Transition
    compounds: tuple[Compound, ...] | None = None
    decay: Float[Array, ""] | None = None
    substeps: Int[Array, ""] | None = None
    compared: bool = eqx.field(static=True, default=False)

    @property
    def pooled(self) -> tuple[Compound, ...]:
        """The sources whose small jumps take a normal in each step."""
        return tuple(each for each in self.compounds or () if each.small is not None)

    @property
    def noises(self) -> int:
        return self.transition.noises(self.dynamics) + len(self.pooled)

    @property
    def bands(self) -> int:
        """The kinds of jump whose rates a proposal may tilt apart."""
        if self.compounds is not None:
            return BANDS * len(self.compounds)
        return sum(source.strata.size for source in self.dynamics.jumps)

    def parts(self, count: int) -> tuple[Int[Array, " steps"], Float[Array, " count"]]:
        """Cut the steps into so many runs: the run that each step is in, and each run's length of time."""
        lengths = self.steps.grid.dts
        owners = jnp.minimum(jnp.arange(lengths.size) * count // self.steps.used, count - 1)
        return owners, jax.ops.segment_sum(lengths, owners, count)


class Trail(NamedTuple):
    """What a feedback is fitted to, for each part of each block."""

    states: Float[Array, "paths parts d"]  # at its start
    increments: Float[Array, "paths parts m"]  # of the average model's Brownian motion


class Batch(NamedTuple):
    """Some paths. The parts that were not asked for are `None`."""

    states: Float[Array, "paths times d"] | None
    finite: Bool[Array, " paths"]
    terms: PathTerms | None
    against: AgainstExperts | None
    sums: NoiseSums | None
    trail: Trail | None
    tallied: Any  # the sum of `tally` over the steps


class _Carry(NamedTuple):
    states: Float[Array, "paths d"]
    saved: Float[Array, "slots paths d"]
    totals: Any
    normal_sums: Float[Array, "blocks paths noises"] | None
    counts: Any  # of jumps: an array for each compound, or the counts and exposures of Gillespie's method
    trail: Trail | None  # with the parts on its first axis


def _normals(route: Route, key: Array, step: Array, shape: tuple[int, int]) -> Float[Array, "paths noises"]:
    dtype = route.dynamics.x0.dtype

    def draw(number: Array) -> Array:
        return jr.normal(jr.fold_in(key, number), (shape[0] * shape[1],), dtype)

    def add(number: Array, total: Array) -> Array:
        return total + draw(number)

    # They are drawn flat, since XLA does not vectorise over a short last axis. The branch or the loop keeps it from
    # fusing them into each of their uses, and working them out again.
    zeros = jnp.zeros(shape[0] * shape[1], dtype)
    if route.substeps is None:
        return jax.lax.cond(step < route.steps.used, lambda: draw(step), lambda: zeros).reshape(shape)
    first = step * route.substeps
    total = jax.lax.fori_loop(first, first + route.substeps, add, zeros)
    return total.reshape(shape) * jax.lax.rsqrt(route.substeps.astype(dtype))


def _paths_first(route: Route, saved: Float[Array, "slots paths d"], slots: Array) -> Float[Array, "paths times d"]:
    """XLA transposes quickly only between two axes, and if a branch keeps it from fusing that with the gather."""
    _, paths, d = saved.shape
    planes = jax.lax.cond(
        route.steps.used > 0,
        lambda: jnp.swapaxes(saved[slots], 1, 2).reshape(-1, paths),
        lambda: jnp.zeros((slots.size * d, paths), saved.dtype),
    )
    return planes.T.reshape(paths, slots.size, d)


class _Loop:
    """The tables that one batch's steps share, and the step itself."""

    def __init__(
        self,
        route: Route,
        proposal: Proposal | None,
        key: Array,
        size: int,
        targets: Array | None,
        mesh: Mesh | None,
        tally: Tally | None,
    ) -> None:
        self.route = route
        self.dynamics = route.dynamics.factorised()
        self.proposal = proposal
        self.size = size
        self.targets = None if targets is None else jnp.swapaxes(targets, 0, 1)
        self.mesh = mesh
        self.tally = tally
        self.keys = jr.split(for_many_draws(key), 4)
        self.moments = moments_of(route.dynamics.timeline, route.steps.grid)
        self.components = None
        if proposal is not None:
            self.components, self.shifts = proposal.drawn(self.keys[_PROPOSAL], size)
            self.blocks, self.block_lengths = route.parts(proposal.shifts.shape[1])
            self.parts = route.parts(PARTS_OF_A_BLOCK * proposal.shifts.shape[1])[0]
        self.compounds = without_derivative(route.compounds or ())
        self.tilts = []
        for i, each in enumerate(self.compounds):
            log_tilts = None if proposal is None else proposal.log_tilts[:, i * BANDS : (i + 1) * BANDS]
            self.tilts.append(each.tilt(log_tilts, self.components))

    def _noise(self, i: Array, carry: _Carry) -> tuple[Float[Array, "paths noises"], _Carry]:
        route = self.route
        normals = _normals(route, self.keys[_BROWNIAN], i, (self.size, route.noises - len(route.pooled)))
        if route.pooled:
            normals = jnp.hstack([normals, _normals(route, self.keys[_SMALL_JUMPS], i, (self.size, len(route.pooled)))])
        normals = split_paths(normals, self.mesh)
        if carry.normal_sums is None:
            return normals, carry
        block = self.blocks[i]
        length = self.block_lengths[block]
        loading = jax.lax.stop_gradient(jnp.sqrt(route.steps.grid.dts[i] / jnp.where(length > 0, length, 1)))
        normals = normals + loading * self.shifts[block]
        sums = jax.lax.dynamic_update_index_in_dim(
            carry.normal_sums, carry.normal_sums[block] + loading * normals, block, 0
        )
        return normals, carry._replace(normal_sums=sums)

    def _compound_jumps(self, i: Array, key: Array, scores: Array, carry: _Carry) -> tuple[Array, _Carry]:
        sums = jnp.zeros((self.size, self.dynamics.memory.d), carry.states.dtype)
        grid, decay = without_derivative((self.route.steps.grid, self.route.decay))
        counts = []
        for number, (each, tilt, so_far) in enumerate(zip(self.compounds, self.tilts, carry.counts, strict=True)):
            sums, so_far = each.add_large_jumps(grid, i, jr.fold_in(key, number), tilt, decay, sums, so_far)
            counts.append(so_far)
        smalls = [each.small for each in self.compounds if each.small is not None]
        for small, score in zip(smalls, scores.T, strict=True):
            sums += small.total(i, score)[:, None]
        return sums, carry._replace(counts=counts)

    def _shock(self, moment: Moment, carry: _Carry) -> tuple[Shock, _Carry]:
        i = moment.number
        normals, carry = self._noise(i, carry)
        own = self.route.transition.noises(self.dynamics)
        shock = Shock(normals[:, :own], target=None if self.targets is None else self.targets[moment.clock.segment])
        key = jr.fold_in(self.keys[_JUMPS], i)
        if self.compounds:
            jumps, carry = self._compound_jumps(i, key, normals[:, own:], carry)
            return shock._replace(jumps=jumps), carry
        if self.route.compounds is not None or not self.dynamics.jumps:
            return shock, carry
        steering = self.route.transition.steering if isinstance(self.route.transition, SchemeSteps) else None
        log_tilts = None if self.proposal is None else self.proposal.log_tilts[self.components]
        leap = leaps(self.dynamics, steering, moment.clock, moment.dt, carry.states, key, log_tilts)
        if log_tilts is not None:
            carry = carry._replace(counts=[carry.counts[0] + leap.counts, carry.counts[1] + leap.exposures])
        return shock._replace(leap=leap), carry

    def _terms(self, step: Step | None) -> Any:
        """What one path's step adds to its weight, and to its density against each expert."""
        if step is None or not isinstance(self.dynamics, System):
            return None
        against = against_experts(self.dynamics, step) if self.route.compared else None
        return (
            (*node_terms(self.dynamics, step.sides, step.x), step.log_density),
            against,
            self.tally and self.tally(step),
        )

    def move(self, i: Array, carry: _Carry) -> tuple[_Carry, Any]:
        """One step of every path, and the terms that it adds."""
        moment = jax.tree.map(lambda table: table[i], self.moments)
        shock, carry = self._shock(moment, carry)
        feedback = None
        if self.proposal is not None and self.proposal.feedback is not None:
            feedback = jax.tree.map(lambda table: table[self.blocks[i]], self.proposal.feedback)

        def move_one(x: Array, shock: Shock) -> tuple[Array, Any, Array | None]:
            moved, step = self.route.transition.step(self.dynamics, moment, x, shock, feedback)
            increment = None if step is None or carry.trail is None else step.noise + step.control * step.dt
            return moved, self._terms(step), increment

        moved, terms, increments = jax.vmap(move_one)(carry.states, shock)
        if carry.trail is not None:
            part = self.parts[i]
            begins = (i == 0) | (self.parts[i - 1] != part)
            states = carry.trail.states.at[part].set(jnp.where(begins, carry.states, carry.trail.states[part]))
            carry = carry._replace(trail=Trail(states, carry.trail.increments.at[part].add(increments)))
        return carry._replace(states=moved), terms

    def start(self, slots: int, with_trail: bool) -> _Carry:
        x0 = self.dynamics.x0
        states = split_paths(jnp.broadcast_to(x0, (self.size, x0.size)), self.mesh)
        carry = _Carry(
            states, jnp.zeros((slots, *states.shape), x0.dtype), None, None, [None] * len(self.compounds), None
        )
        if self.proposal is None:
            return carry
        if self.route.compounds is None:
            counts = [jnp.zeros((self.size, self.route.bands), x0.dtype)] * 2
        else:
            counts = [jnp.zeros((self.size, BANDS), x0.dtype)] * len(self.compounds)
        carry = carry._replace(normal_sums=jnp.zeros_like(self.shifts), counts=counts)
        if not with_trail or self.proposal.feedback is None:
            return carry
        shape = PARTS_OF_A_BLOCK * len(self.shifts), self.size
        trail = Trail(jnp.broadcast_to(x0, (*shape, x0.size)), jnp.zeros((*shape, self.dynamics.noises), x0.dtype))
        return carry._replace(trail=trail)

    def noise_sums(self, carry: _Carry) -> NoiseSums | None:
        if carry.normal_sums is None:
            return None
        normals = jnp.swapaxes(carry.normal_sums, 0, 1)
        if self.route.compounds is None:
            return NoiseSums(normals, *carry.counts)
        counts = jnp.hstack([jnp.zeros((self.size, 0), normals.dtype), *carry.counts])
        exposures = jnp.concatenate([jnp.zeros(0, normals.dtype), *(each.exposures() for each in self.compounds)])
        return NoiseSums(normals, counts, jnp.broadcast_to(exposures, counts.shape))


def _path_terms(system: System, route: Route, totals: Any, at_dates: Float[Array, "segments paths d"]) -> PathTerms:
    """Close the sums over time with the last node, and add the beliefs at dates."""
    values = jax.vmap(system.rows.at_dates, 1)(at_dates)
    varsigma = jnp.zeros(len(values), values.dtype)
    log_density = varsigma
    if totals is not None:
        sides = at_node(trapezoid_sides(system.timeline, route.steps.grid), route.steps.used)
        last_varsigma, last_values = jax.vmap(lambda x: node_terms(system, sides, x))(at_dates[-1])
        varsigma = totals[0] + last_varsigma
        values += totals[1] + last_values
        log_density = totals[2]
    return PathTerms(varsigma, values, log_density, is_allowed(system.rows, values + system.rows.offsets))


def draw_batch(
    route: Route,
    proposal: Proposal | None,
    key: Array,
    size: int,
    *,
    nodes: Int[Array, " times"] | None = None,
    targets: Float[Array, "paths segments d"] | None = None,
    mesh: Mesh | None = None,
    tally: Tally | None = None,
    with_trail: bool = False,
    differentiable: bool = False,
) -> Batch:
    """Draw `size` paths, and keep their states at the grid's `nodes`.

    A `differentiable` loop runs over all the room of a padded grid, since reverse mode needs to know its length.
    """
    loop = _Loop(route, proposal, key, size, targets, mesh, tally)
    grid = route.steps.grid
    is_weighed = isinstance(route.dynamics, System)
    dates = grid.ends if is_weighed else grid.ends[:0]
    wanted = dates if nodes is None else jnp.append(dates, nodes)
    # Nodes that are not wanted are written to a spare slot.
    slots = jnp.full(grid.ts.size, wanted.size).at[wanted].set(np.arange(wanted.size, dtype=np.int32))

    def keep(carry: _Carry, node: Array | int) -> _Carry:
        saved = jax.lax.dynamic_update_index_in_dim(
            carry.saved, carry.states, slots[node], 0, allow_negative_indices=False
        )
        return carry._replace(saved=saved)

    # As a jitted function it is traced once, for its shapes and for the loop.
    move = jax.jit(loop.move, inline=True)

    def advance(i: Array, carry: _Carry) -> _Carry:
        moved, terms = move(i, carry._replace(saved=None, totals=None))
        totals = jax.tree.map(jnp.add, carry.totals, terms)
        return keep(moved._replace(saved=carry.saved, totals=totals), i + 1)

    carry = keep(loop.start(wanted.size + 1, with_trail), 0)
    shapes = move.eval_shape(jax.ShapeDtypeStruct((), np.int32), carry._replace(saved=None))[1]
    carry = carry._replace(totals=jax.tree.map(jnp.zeros_like, shapes))
    last = grid.ts.size - 1 if differentiable else route.steps.used
    if differentiable:
        carry = jax.lax.scan(
            lambda carry, i: (advance(i, carry), None), carry, jnp.arange(grid.dts.size, dtype=np.int32)
        )[0]
    else:
        carry = jax.lax.fori_loop(np.int32(0), last, advance, carry)

    states = None
    if nodes is not None:
        states = loop.dynamics.boundary.onto_roots(_paths_first(route, carry.saved, slots[nodes]))
    sums = loop.noise_sums(carry)
    terms = None
    totals, against, tallied = carry.totals or (None, None, None)
    if isinstance(loop.dynamics, System):
        # Padding has taken the last node's part of the sums already.
        closing = replace(route, steps=route.steps._replace(used=jnp.asarray(last)))
        terms = _path_terms(loop.dynamics, closing, totals, carry.saved[slots[dates]])
        if proposal is not None and sums is not None:
            log_density = proposal.log_density(sums, jnp.sum(loop.block_lengths > 0))
            terms = terms._replace(log_density=terms.log_density + jax.lax.stop_gradient(log_density))
    trail = jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), carry.trail)
    return Batch(states, jnp.all(jnp.isfinite(carry.states), axis=1), terms, against, sums, trail, tallied)
