"""Drawing any number of paths, batch by batch, with rejection control (Liu, Chen and Wong).

A path of weight w is kept with the chance min(1, w / c), and then has the weight max(w, c). That is unbiased for any
ceiling c, and leaves equal weights if none exceeds it. The first batch sets the ceiling. A path that is kept stays in
its own slot, and later paths fill the other slots. So models that are drawn with one key still share most of their
noise.

Each batch has a key of its own, and a device only chooses how many batches run side by side. So one key draws the same
paths everywhere, up to rounding.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._base import Status, compiled, finite, for_many_draws, leading, optimised, optimised_on_one_thread, split_paths
from .._simulation import (
    AgainstExperts,
    Batch,
    GaussianSteps,
    PathTerms,
    Proposal,
    Route,
    SchemeSteps,
    draw_batch,
    fault_times,
    flag_faults,
    group_size,
)

_BATCHES = 2000, 1000, 400  # paths. A change to these two changes the paths that a key draws
_BATCH_FLOATS = 2**15
_WIDE = 8  # coordinates, from which a batch is worth several threads
_LADDER = 2.0 ** (np.arange(64) / 8)  # of ceilings, as shares of the first batch's mean weight
_NEAR_THE_TOP = 1.5  # a ceiling within this factor of the largest weight rises to it, so that all weights are equal
_EXCESS = 0.1  # of the sample's standard error: the share of the weight that may lie above the ceiling
_SAFETY = 0.7  # the share of the budget that the ceiling plans to use
_NO_BATCH = np.iinfo(np.int32).max


class Order(NamedTuple):
    """What to draw.

    Attributes:
        key: The random key.
        num_paths: How many paths. It is a NumPy or JAX scalar, so that a new number compiles nothing.
        size: The room for them.
        nodes: The grid's nodes at which their states are kept.
        budget: With rejection, the most candidates for each path.
        rounds: If the draw must be differentiable: the budget, as a fixed number.
        mesh: Devices to split the paths across.
    """

    key: Array
    num_paths: Any
    size: int
    nodes: Int[Array | np.ndarray, " times"] | None = None
    budget: Any = None
    rounds: int | None = None
    mesh: Mesh | None = None


class Drawn(NamedTuple):
    """Paths, with padding of no weight after them.

    Attributes:
        states: Their whole states at the nodes.
        log_weights: Their log weights, which are not normalised. Their mean estimates the optimum's normaliser.
        terms: What those are made of, if the paths were weighed. The log density includes the rejection.
        against: Their densities against each expert, if the route compares them.
        log_mean: The log of the normaliser, from all the candidates,
        log_mean_error: and its standard error.
        broken: The first batch with a path that is not finite, or else -1.
    """

    states: Float[Array, "paths times d"] | None
    log_weights: Float[Array, " paths"]
    terms: PathTerms | None
    against: AgainstExperts | None
    log_mean: Float[Array, ""]
    log_mean_error: Float[Array, ""]
    broken: Int[Array, ""]


def batch_size(size: int, d: int, mesh: Mesh | None) -> int:
    """So many paths take a step together, which then fits a processor's cache."""
    most = next((each for each in _BATCHES if each * d <= _BATCH_FLOATS), _BATCHES[-1])
    # A multiple of 8 divides among the usual meshes, which then see the noise that one device does.
    multiple = 8 if mesh is None or 8 % mesh.size == 0 else mesh.size
    return multiple * math.ceil(min(size, most) / multiple)


def joined(batches: Any) -> Any:
    """Stacked batches as one."""
    return jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2), batches)


def _log_ceiling(log_weights: Float[Array, " paths"], count: Array, budget: Array) -> Float[Array, ""]:
    """The least ceiling that leaves next to no weight above it, or the highest that the budget allows."""
    top = jnp.max(log_weights)
    weights = jnp.exp(log_weights - top)
    ceilings = jnp.mean(weights) * _LADDER.astype(weights.dtype)
    below = jnp.mean(jnp.minimum(weights, ceilings[:, None]), axis=1)
    is_high_enough = 1 - below / jnp.mean(weights) <= _EXCESS * jax.lax.rsqrt(count.astype(weights.dtype))
    ceiling = jnp.min(ceilings, where=is_high_enough, initial=1)
    ceiling = jnp.where(ceiling * _NEAR_THE_TOP >= 1, 1, ceiling)
    is_affordable = ceilings <= _SAFETY * budget * below
    affordable = jnp.max(ceilings, where=is_affordable, initial=0)
    ceiling = jnp.where(ceiling <= _SAFETY * budget * jnp.mean(jnp.minimum(weights, ceiling)), ceiling, affordable)
    return jnp.where(top > -jnp.inf, top + jnp.log(ceiling), -jnp.inf)


class _Filling(NamedTuple):
    """The state of the loop over batches."""

    number: Int[Array, ""]  # of the next batch
    kept: Any  # the slots' states, log weights, terms and densities against the experts
    sums: Float[Array, "3"]  # with rejection: of the candidates' weights, of their squares, and of their chances
    log_unit: Float[Array, ""]  # of those weights
    broken: Int[Array, ""]
    log_ceiling: Float[Array, ""]
    vacancies: Int[Array, " paths"] | None  # the slots whose own paths were rejected
    num_vacated: Int[Array, ""]
    num_filled: Int[Array, ""]


class _Drawing:
    """One call to `draw`."""

    def __init__(
        self, route: Route, proposal: Proposal | None, eta: Array | None, order: Order, targets: Array | None
    ) -> None:
        self.route = route
        self.proposal = proposal
        self.eta = eta
        self.order = order
        self.targets = targets
        d = route.dynamics.x0.size
        self.size = batch_size(order.size, d, order.mesh)
        self.most_batches = math.ceil(order.size / self.size)
        self.group = group_size(self.most_batches, self.size, d, 0 if order.nodes is None else order.nodes.size)
        self.own_batches = -(-order.num_paths // self.size)

    def _batch(self, number: Array) -> tuple[Batch, Array]:
        """A batch, and a uniform for each of its paths."""
        order = self.order
        key = jr.fold_in(order.key, number)
        own = number * self.size + np.arange(self.size, dtype=np.int32)
        targets = None if self.targets is None else self.targets.at[own].get(mode="clip")
        options = {"nodes": order.nodes, "targets": targets, "mesh": order.mesh}
        batch = draw_batch(
            self.route, self.proposal, key, self.size, differentiable=order.rounds is not None, **options
        )
        return batch, jr.uniform(jr.fold_in(for_many_draws(key), 7), (self.size,), self.route.dynamics.x0.dtype)

    def candidates(self, number: Array) -> tuple[Batch, Array, Array]:
        """The next group of batches as one, with its uniforms and its log weights."""
        if self.group == 1:
            batch, uniforms = self._batch(number)
        else:
            grouped = jax.vmap(self._batch)(number + np.arange(self.group, dtype=np.int32))
            batch, uniforms = joined(grouped)
        log_weights = jnp.zeros_like(uniforms)
        if batch.terms is not None and self.eta is not None:
            log_weights = batch.terms.log_weights(self.eta)
        return batch, uniforms, jnp.where(batch.finite, log_weights, jnp.nan)

    def _last_batch(self) -> Array:
        """The number of the first batch that is beyond the budget."""
        if self.order.budget is None:
            return self.own_batches
        return jnp.ceil(self.own_batches * self.order.budget).astype(jnp.int32)

    def has_more(self, state: _Filling) -> Array:
        has_vacancy = (state.num_filled < state.num_vacated) & (state.number < self._last_batch())
        return (state.number < self.own_batches) | (has_vacancy & (state.broken == _NO_BATCH))

    def _slots(self, state: _Filling, indices: Array, is_kept: Array) -> tuple[Array, _Filling]:
        """The slot that each candidate goes to, which is out of range if it has none."""
        nowhere = self.order.size
        is_own = indices < self.order.num_paths
        if state.vacancies is None:
            return jnp.where(is_own, indices, nowhere), state
        vacates = is_own & ~is_kept
        fills = is_kept & (indices >= self.own_batches * self.size) & (indices < self._last_batch() * self.size)
        ranks = jnp.cumsum(vacates | fills, dtype=jnp.int32) - 1
        newly_vacated = jnp.sum(vacates, dtype=jnp.int32)
        num_vacated = state.num_vacated + newly_vacated
        vacancies = state.vacancies.at[jnp.where(vacates, state.num_vacated + ranks, nowhere)].set(indices, mode="drop")
        turns = state.num_filled + ranks - newly_vacated
        fills &= turns < num_vacated
        slots = jnp.where(is_own, indices, jnp.where(fills, vacancies.at[turns].get(mode="clip"), nowhere))
        num_filled = state.num_filled + jnp.sum(fills, dtype=jnp.int32)
        return slots, state._replace(vacancies=vacancies, num_vacated=num_vacated, num_filled=num_filled)

    def advance(self, state: _Filling, candidates: tuple[Batch, Array, Array]) -> _Filling:
        """Take in a group of batches."""
        batch, uniforms, log_weights = candidates
        order = self.order
        indices = state.number * self.size + np.arange(log_weights.size, dtype=np.int32)
        fixed = jax.lax.stop_gradient(log_weights)
        log_chances = jnp.zeros_like(fixed)
        if order.budget is not None:

            def from_first_batch() -> tuple[Array, Array]:
                first = fixed[: self.size]
                return _log_ceiling(first, order.num_paths, order.budget), finite(jnp.max(first))

            log_ceiling, log_unit = jax.lax.cond(
                state.number == 0, from_first_batch, lambda: (state.log_ceiling, state.log_unit)
            )
            state = state._replace(log_ceiling=log_ceiling, log_unit=log_unit)
            log_chances = jnp.where(fixed == -jnp.inf, fixed, jnp.minimum(fixed - state.log_ceiling, 0))
        is_kept = ~(uniforms >= jnp.exp(log_chances))
        slots, state = self._slots(state, indices, is_kept)
        is_counted = indices < (order.num_paths if order.budget is None else self._last_batch() * self.size)
        is_broken = is_counted & jnp.isnan(fixed)
        broken = jnp.min(indices // self.size, where=is_broken, initial=state.broken)
        if order.budget is None:
            fresh = batch.states, jnp.where(is_counted, log_weights, -jnp.inf), batch.terms, batch.against
            if batch.terms is not None:
                log_density = jnp.where(is_counted, batch.terms.log_density, jnp.inf)
                fresh = *fresh[:2], batch.terms._replace(log_density=log_density), batch.against
        else:
            assert batch.terms is not None
            terms = batch.terms._replace(log_density=batch.terms.log_density + jnp.where(is_kept, log_chances, jnp.inf))
            log_weights = jnp.where(is_kept, log_weights - jnp.where(is_kept, log_chances, 0), -jnp.inf)
            fresh = batch.states, log_weights, terms, batch.against
            weights = jnp.where(is_counted, jnp.exp(fixed - state.log_unit), 0)
            sums = jnp.sum(weights), jnp.sum(weights**2), jnp.sum(is_counted * jnp.exp(log_chances))
            state = state._replace(sums=state.sums + jnp.stack(sums))

        def placed(slots_so_far: Array, new: Array) -> Array:
            if order.budget is None and order.size % len(new) == 0 and new.ndim < 3:
                return jax.lax.dynamic_update_slice_in_dim(slots_so_far, new, indices[0], 0)
            return slots_so_far.at[slots].set(new, mode="drop")

        return state._replace(
            number=state.number + self.group, kept=jax.tree.map(placed, state.kept, fresh), broken=broken
        )

    def start(self, candidates: tuple[Batch, Array, Array]) -> _Filling:
        """The state before any batch, from the shapes of a group of them."""
        batch, _, log_weights = candidates
        order = self.order

        def empty(like: Array, fill: float = 0) -> Array:
            slots = jnp.full((order.size, *like.shape[1:]), fill, like.dtype)
            return slots if order.mesh is None or order.size % order.mesh.size else split_paths(slots, order.mesh)

        states, terms, against = jax.tree.map(empty, (batch.states, batch.terms, batch.against))
        if terms is not None:
            terms = terms._replace(log_density=empty(log_weights, np.inf))
        zero = jnp.zeros((), jnp.int32)
        return _Filling(
            number=zero,
            kept=(states, empty(log_weights, -np.inf), terms, against),
            sums=jnp.zeros(3, log_weights.dtype),
            log_unit=jnp.zeros((), log_weights.dtype),
            broken=zero + _NO_BATCH,
            log_ceiling=jnp.zeros((), log_weights.dtype),
            vacancies=None if order.budget is None else jnp.zeros(order.size, jnp.int32),
            num_vacated=zero,
            num_filled=zero,
        )

    def _normaliser(self, state: _Filling) -> tuple[Array, Array, Array | float]:
        """The log of the candidates' mean weight, its standard error, and the log of the slots over the candidates."""
        order = self.order
        dtype = state.sums.dtype
        if order.budget is None:
            log_weights = jax.lax.stop_gradient(state.kept[1])
            tried = order.num_paths.astype(dtype)
            log_unit = jnp.max(log_weights)
            weights = jnp.exp(log_weights - log_unit)
            total = jnp.sum(weights)
            squares = jnp.sum(weights**2)
            log_share = 0.0
        else:
            tried = (jnp.minimum(state.number, self._last_batch()) * self.size).astype(dtype)
            log_unit = state.log_unit
            total, squares, chances = state.sums
            log_share = jnp.log(chances / tried) - jnp.log1p(-(state.num_vacated - state.num_filled) / order.num_paths)
        return log_unit + jnp.log(total / tried), jnp.sqrt(jnp.maximum(squares / total**2 - 1 / tried, 0)), log_share

    def finish(self, state: _Filling) -> Drawn:
        states, log_weights, terms, against = state.kept
        broken = jnp.where(state.broken == _NO_BATCH, -1, state.broken)
        if terms is None:
            return Drawn(states, log_weights, None, against, state.log_unit, state.log_unit, broken)
        log_mean, error, log_scale = self._normaliser(state)
        if isinstance(self.route.transition, GaussianSteps):
            log_scale += self.route.transition.log_mass
            log_mean += self.route.transition.log_mass
        terms = terms._replace(log_density=terms.log_density - log_scale)
        return Drawn(states, log_weights + log_scale, terms, against, log_mean, error, broken)


def _draw(route: Route, proposal: Proposal | None, eta: Array | None, order: Order, targets: Array | None) -> Drawn:
    drawing = _Drawing(route, proposal, eta, order, targets)
    # As a jitted function it is traced once, for its shapes and for the loop.
    candidates = jax.jit(drawing.candidates, inline=True)
    state = drawing.start(candidates.eval_shape(jax.ShapeDtypeStruct((), np.int32)))

    def advance(state: _Filling) -> _Filling:
        return drawing.advance(state, candidates(state.number))

    if order.rounds is None:
        return drawing.finish(jax.lax.while_loop(drawing.has_more, advance, state))

    def advance_if_due(state: _Filling, _: None) -> tuple[_Filling, None]:
        # Reverse mode keeps one group of batches at a time.
        return jax.lax.cond(drawing.has_more(state), jax.checkpoint(advance), lambda same: same, state), None

    length = math.ceil(order.rounds * drawing.most_batches / drawing.group)
    return drawing.finish(jax.lax.scan(advance_if_due, state, None, length)[0])


_draw_wide = optimised(_draw)
_draw_narrow = optimised_on_one_thread(_draw)


def draw(
    route: Route, proposal: Proposal | None, eta: Array | None, order: Order, targets: Array | None = None
) -> Drawn:
    """Draw paths along a route, and weigh them at `eta` if it has beliefs. A bridge ends its segments at `targets`."""
    is_wide = route.dynamics.x0.size >= _WIDE
    return (_draw_wide if is_wide else _draw_narrow)(route, proposal, eta, order, targets)


def unpadded(drawn: Drawn, count: int) -> Drawn:
    """The paths without their padding."""
    return jax.tree.map(lambda part: leading(part, count) if part.ndim else part, drawn)


@compiled
def find_broken(route: Route, proposal: Proposal | None, order: Order, number: Array) -> Status:
    """Draw a broken batch again, with every state kept. If the dynamics are sound, a belief is at fault."""
    dynamics = route.dynamics
    grid = route.steps.grid
    nodes = jnp.minimum(jnp.arange(grid.ts.size), route.steps.used)
    size = batch_size(order.size, dynamics.x0.size, order.mesh)
    states = draw_batch(route, proposal, jr.fold_in(order.key, number), size, nodes=nodes).states
    assert states is not None
    drift = route.transition.drift if isinstance(route.transition, SchemeSteps) else None
    times = fault_times(dynamics, grid.ts, jnp.swapaxes(states, 0, 1), drift)
    blameless = Status(jnp.zeros((), jnp.int32), jnp.zeros(1, bool), -jnp.ones(()))
    return flag_faults(blameless, times).flag("nonfinite_belief", True)
