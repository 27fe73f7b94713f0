"""Adapting a proposal to an optimum, by the cross-entropy method on a few pilot samples.

Each round draws a pilot, tilts it to meet the beliefs, and takes one step of expectation-maximisation on the mixture.
The components have fixed roles.

- The *plain* one is the model itself, which bounds the weights of its own paths.
- The *explorers* have wide noise and many jumps, and meet events far too rare for the model. Only pilots have them.
- The *free* ones are fitted. If one path has far too much weight, the least useful of them starts afresh beside it.

A pilot may have a handful of paths that count. So each fit tempers the weights until enough paths are left, and shrinks
what it finds by its own noise (James and Stein). No derivative is needed, so indicators and jumps are no obstacle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import (
    compiled_to_repeat,
    detached,
    is_transforming,
    mean_and_error,
    optimised_on_one_thread,
    repeat,
    solve,
)
from .._beliefs import Bounds
from .._dual import tilt
from .._simulation import PARTS_OF_A_BLOCK, Batch, Feedback, NoiseSums, Proposal, Route, SchemeSteps, Trail, draw_batch
from .._system import System
from .drawing import joined

_PILOT_BATCHES, _PILOT_BATCH = 8, 1000
_MOST_ROUNDS, _PATIENCE = 16, 3  # the second is the rounds without progress that end the search
_GOOD_ENOUGH, _PROGRESS = 0.55, 1.1  # an effective share of the pilot, and the factor by which it must grow

_EXPLORERS = np.s_[1:4]
_FREE = np.s_[4:]
_COMPONENTS = 9
_EXPLORERS_SPREADS = np.array([1.5, 3.0, 5.0])  # of their shifts, in standard deviations
_PLAIN_SHARE, _EXPLORING_SHARES = 0.06, (0.2, 0.03)  # of each explorer: while a target is out of reach, and otherwise
_EVEN_SHARE = 0.25  # of the free components' paths, which they share equally whatever their mass
_LEAST_MASS = 1e-3  # of a free component that is kept
_OUTLIER = 20  # times the mean weight

_FEWEST_EFFECTIVE = 150  # paths in a component's fit
_FEWEST_FOR_FEEDBACK = 800
_TEMPERATURES = np.append(2.0 ** (-np.arange(14) / 2), 0)
_STRONGEST_TILT = 20.0  # of a band's rate, in nats

_FEWEST_BLOCKS, _MOST_BLOCKS, _SHIFTS = 4, 16, 128  # the last is the blocks times the noises that are aimed at
_LARGEST_FOR_CUBICS, _LARGEST_FOR_FEEDBACK = 4, 16  # coordinates
_RIDGE = 1e-3


def plain_proposal(route: Route) -> Proposal:
    """The proposal that changes nothing, with the shapes that the route calls for."""
    system = route.dynamics
    assert isinstance(system, System)
    dtype = system.x0.dtype
    blocks = int(np.clip(_SHIFTS // route.noises, _FEWEST_BLOCKS, _MOST_BLOCKS))
    blocks = min(max(blocks, system.timeline.segments), route.steps.grid.dts.size)
    d = system.x0.size
    has_running_cost = len(system.experts) > 1 or any(system.rows.layout.running)
    feedback = None
    if isinstance(route.transition, SchemeSteps) and has_running_cost and d <= _LARGEST_FOR_FEEDBACK:
        features = 1 + d * (3 if d <= _LARGEST_FOR_CUBICS else 1)
        gains = np.zeros((blocks, features, system.noises), dtype)
        feedback = Feedback(np.zeros((blocks, d), dtype), np.ones((blocks, d), dtype), gains)  # pyright: ignore
    shares = (np.arange(_COMPONENTS) == 0).astype(dtype)
    shifts = np.zeros((_COMPONENTS, blocks, route.noises), dtype)
    log_tilts = np.zeros((_COMPONENTS, route.bands), dtype)
    return Proposal(shares, shifts, np.ones(_COMPONENTS, dtype), log_tilts, feedback)  # pyright: ignore


@optimised_on_one_thread
def _pilot(route: Route, proposal: Proposal, key: Array, number: Array) -> Batch:
    def batch(key: Array) -> Batch:
        return draw_batch(route, proposal, key, _PILOT_BATCH, with_trail=True)

    batches = jax.lax.map(batch, jr.split(jr.fold_in(key, number), _PILOT_BATCHES))
    return joined(batches)._replace(against=None)


class _Weighed(NamedTuple):
    """A pilot's weights."""

    log_weights: Float[Array, " paths"]  # raised on the paths that rare beliefs rest on
    log_gains: Float[Array, " paths"]  # the optimum's density against the average model, up to a constant
    reaches: Bool[Array, ""]  # whether the pilot's values surround every target


@compiled_to_repeat
def _weighed(pilot: Batch, eta: Array, bounds: Bounds) -> _Weighed:
    """Tilt a pilot from `eta` towards the bounds, as far as its values go."""
    assert pilot.terms is not None
    log_prior = pilot.terms.log_weights(eta)
    # An explorer may go where the model's functions overflow.
    is_valid = pilot.finite & jnp.isfinite(log_prior) & jnp.isfinite(jnp.sum(pilot.terms.values**2, axis=1))
    log_prior = jax.nn.log_softmax(jnp.where(is_valid, log_prior, -jnp.inf))
    values = jnp.where(is_valid[:, None], pilot.terms.values, 0)
    if not eta.size:
        return _Weighed(log_prior, log_prior + pilot.terms.log_density, jnp.asarray(True))
    least = jnp.min(values, axis=0, where=is_valid[:, None], initial=jnp.inf)
    most = jnp.max(values, axis=0, where=is_valid[:, None], initial=-jnp.inf)
    is_beyond = ((bounds.lower >= most) | (bounds.upper <= least)) & (bounds.certain == 0)
    margin = (most - least) / 100
    nearest = jnp.clip(bounds.binding(least - bounds.lower), least + margin, most - margin)
    reachable = bounds._replace(
        lower=jnp.where(is_beyond, nearest, bounds.lower), upper=jnp.where(is_beyond, nearest, bounds.upper)
    )
    tilted = tilt(values, log_prior, reachable.without(is_beyond & (least == most)), max_steps=30)
    log_weights = jnp.where(jnp.all(jnp.isfinite(tilted.achieved)), tilted.log_weights, log_prior)
    weights = jax.nn.softmax(log_weights)
    deviations = values - mean_and_error(values, weights)[0]
    variances = weights @ deviations**2
    is_bounded = jnp.isfinite(bounds.lower) | jnp.isfinite(bounds.upper)
    surprise = jnp.max(deviations**2 / variances, axis=1, where=is_bounded & (variances > 0), initial=0)
    raised = jax.nn.log_softmax(log_weights + jnp.log1p(jnp.minimum(surprise, _PILOT_BATCH**2)) / 2)
    log_gains = jnp.where(is_valid, log_weights + pilot.terms.log_density, -jnp.inf)
    is_met_by_all = (bounds.lower <= least) & (most <= bounds.upper)
    return _Weighed(raised, log_gains, ~jnp.any(is_beyond & ~is_met_by_all))


def _effective(weights: Float[Array, "*n paths"]) -> Float[Array, "*n"]:
    return 1 / jnp.sum(weights**2, axis=-1)


def _tempered(log_base: Float[Array, " paths"], log_weights: Float[Array, " paths"], fewest: float) -> Array:
    """Weights in proportion to base w^beta, for the largest beta up to 1 that leaves enough effective paths."""
    is_possible = (log_weights > -jnp.inf) & (log_base > -jnp.inf)
    powers = _TEMPERATURES.astype(log_weights.dtype)[:, None] * jnp.where(is_possible, log_weights, 0)
    candidates = jax.nn.softmax(jnp.where(is_possible, log_base + powers, -jnp.inf), axis=1)
    effective = _effective(candidates)
    chosen = jnp.argmax(effective >= jnp.minimum(fewest, effective[-1] / 3))
    return jnp.nan_to_num(candidates[chosen])


def _fitted_component(sums: NoiseSums, weights: Float[Array, " paths"]) -> tuple[Array, Array]:
    """The shift and the log tilts that suit these weighted paths."""
    normals = sums.normals.reshape(len(weights), -1)
    mean = weights @ normals
    noise = weights**2 @ jnp.sum((normals - mean) ** 2, axis=1)
    shift = mean * jnp.maximum(1 - noise / jnp.maximum(jnp.sum(mean**2), 1e-30), 0)
    # As if one more path had had the model's own rates, for an exposure of one jump at the most.
    exposures = weights @ sums.exposures
    prior = jnp.sum(weights**2) * jnp.minimum(exposures, 1)
    ratios = (weights @ sums.counts + prior) / jnp.where(exposures > 0, exposures + prior, 1)
    log_tilts = jnp.where((exposures > 0) & (ratios > 0), jnp.log(ratios), 0)
    is_seen = (weights @ sums.counts > 0) | (exposures > jnp.sum(weights**2))
    return shift.reshape(sums.normals.shape[1:]), jnp.clip(log_tilts * is_seen, -_STRONGEST_TILT, _STRONGEST_TILT)


def _beside(sums: NoiseSums, weighed: _Weighed, heaviest: Array) -> Float[Array, " paths"]:
    """The log of a kernel on the paths that the optimum favours as much as one of them, and that lean its way."""
    normals = sums.normals.reshape(len(weighed.log_weights), -1)
    log_kernel = -jnp.abs(weighed.log_gains - weighed.log_gains[heaviest])

    def leaning(direction: Array) -> Array:
        return jnp.where(normals @ direction >= 0, log_kernel, -jnp.inf)

    def turn(_: int, direction: Array) -> Array:
        return jax.nn.softmax(leaning(direction)) @ normals

    return leaning(jax.lax.fori_loop(0, 3, turn, normals[heaviest]))


def _fitted_feedback(old: Feedback, trail: Trail, lengths: Array, weights: Array, shifted: Array) -> Feedback:
    """Regress the increments, less the components' shifts, on the features of the state in each block."""
    effective = _effective(weights)

    def in_block(old: Feedback, states: Array, increments: Array, lengths: Array, shifted: Array) -> Feedback:
        length = jnp.maximum(jnp.sum(lengths), 1e-30)
        is_weighty = weights[:, None, None] > 0
        states = jnp.where(is_weighty, states, 0).reshape(-1, states.shape[2])
        moves = jnp.where(is_weighty, increments - shifted[:, None] * lengths[:, None] * jax.lax.rsqrt(length), 0)
        shares = jnp.ravel(weights[:, None] * lengths / length)
        centres = shares @ states
        scales = jnp.sqrt(shares @ (states - centres) ** 2)
        blank = Feedback(centres, jnp.where(scales > 1e-5 * jnp.abs(centres), scales, jnp.inf), old.gains)
        features = jax.vmap(blank.features)(states)
        means = shares @ features
        centred = features - means
        gram = centred.T @ (shares[:, None] * centred)
        weighted_moves = (weights[:, None, None] * moves).reshape(len(states), -1) / length
        moments = centred.T @ weighted_moves
        gains = solve(gram + _RIDGE * np.eye(len(gram), dtype=gram.dtype), moments.T).T
        signal = length * jnp.sum(gains * moments)
        gains *= jnp.maximum(1 - gains[1:].size / jnp.maximum(effective * signal, 1e-30), 0)
        return blank._replace(gains=gains.at[0].add(jnp.sum(weighted_moves, axis=0) - means @ gains))

    def by_block(part: Array) -> Array:
        return jnp.swapaxes(part.reshape(len(part), -1, PARTS_OF_A_BLOCK, part.shape[2]), 0, 1)

    parts = old, by_block(trail.states), by_block(trail.increments), lengths.reshape(-1, PARTS_OF_A_BLOCK), shifted
    fitted = jax.lax.map(lambda entry: in_block(*entry), parts)
    is_valid = jnp.all(jnp.isfinite(fitted.gains))
    return jax.tree.map(lambda new, kept: jnp.where(is_valid, new, kept), fitted, old)


def _with_explorers(proposal: Proposal, masses: Array, exposures: Array, is_searching: Array) -> Proposal:
    """Share out the paths, given the free components' masses, and centre the explorers on the heaviest of those."""
    dtype = masses.dtype
    heaviest = _FREE.start + jnp.argmax(masses)
    spreads = _EXPLORERS_SPREADS.astype(dtype)
    # The two wider explorers add jumps to every band, and the narrowest takes them away.
    counts = exposures * jnp.exp(proposal.log_tilts[heaviest])
    added = spreads[:, None] * (jnp.sqrt(counts) + 1) / jnp.sqrt(jnp.maximum(jnp.sum(counts > 0), 1))
    log_tilts = jnp.where(counts > 0, jnp.log1p(added / counts), 0).at[0].set(-spreads[0])
    log_tilts = jnp.clip(proposal.log_tilts[heaviest] + log_tilts, -_STRONGEST_TILT, _STRONGEST_TILT)
    exploring = jnp.full(spreads.size, jnp.where(is_searching, *_EXPLORING_SHARES), dtype)
    is_active = masses >= _LEAST_MASS * jnp.sum(masses)
    free = is_active * ((1 - _EVEN_SHARE) * masses / jnp.sum(masses) + _EVEN_SHARE / jnp.sum(is_active))
    plain = jnp.full(1, _PLAIN_SHARE, dtype)
    return proposal._replace(
        shares=jnp.concatenate([plain, exploring, free * (1 - _PLAIN_SHARE - jnp.sum(exploring))]),
        shifts=proposal.shifts.at[_EXPLORERS].set(proposal.shifts[heaviest]),
        variances=proposal.variances.at[_EXPLORERS].set(1 + spreads**2),
        log_tilts=proposal.log_tilts.at[_EXPLORERS].set(log_tilts),
    )


def _without_explorers(proposal: Proposal) -> Proposal:
    shares = proposal.shares.at[_EXPLORERS].set(0)
    # Jumps are drawn at the highest rate of any component, so idle ones must have none of their own.
    return proposal._replace(shares=shares, log_tilts=jnp.where(shares[:, None] > 0, proposal.log_tilts, 0))


class _Search(NamedTuple):
    proposal: Proposal  # for the next pilot
    best: Proposal
    best_share: Float[Array, ""]  # the effective share of its pilot
    number: Int[Array, ""]
    idle_rounds: Int[Array, ""]
    goes_on: Bool[Array, ""]


@compiled_to_repeat
def _improved(search: _Search, pilot: Batch, weighed: _Weighed, lengths: Float[Array, " parts"]) -> _Search:
    """Take in a pilot. `lengths` are those of the parts of the blocks."""
    proposal = search.proposal
    assert pilot.sums is not None
    is_possible = weighed.log_weights > -jnp.inf
    sums = jax.tree.map(lambda part: jnp.where(is_possible, part.T, 0).T, pilot.sums)
    weights = jnp.exp(weighed.log_weights)
    blocks_used = jnp.sum(jnp.sum(lengths.reshape(-1, PARTS_OF_A_BLOCK), axis=1) > 0)
    log_responsibilities = jax.nn.log_softmax(proposal.log_parts(sums, blocks_used), axis=1)
    # The first pilot has only the plain component, whose paths the first free one then takes.
    is_first = search.number == 0
    log_bases = log_responsibilities.T[_FREE]
    log_bases = log_bases.at[0].set(jnp.where(is_first, 0, log_bases[0]))
    masses = jnp.exp(log_bases) @ weights
    # The mean of these is the second moment that the weights would have if there were no explorers.
    log_kept = jax.nn.logsumexp(jnp.delete(log_responsibilities, _EXPLORERS, axis=1), axis=1)
    log_kept -= jnp.log1p(-jnp.sum(proposal.shares[_EXPLORERS]))
    log_squares = 2 * (weighed.log_weights + np.log(weights.size)) - jnp.where(is_possible, log_kept, 0)
    restarts = (jnp.max(log_squares) > 2 * np.log(_OUTLIER)) & ~is_first
    weakest = 1 + jnp.argmin(masses[1:])
    log_kernel = _beside(sums, weighed, jnp.argmax(log_squares))
    log_bases = log_bases.at[weakest].set(jnp.where(restarts, log_kernel, log_bases[weakest]))
    masses = masses.at[weakest].set(jnp.where(restarts, jnp.exp(log_kernel) @ weights, masses[weakest]))

    def fit(log_base: Array) -> tuple[Array, Array]:
        return _fitted_component(sums, _tempered(log_base, weighed.log_weights, _FEWEST_EFFECTIVE))

    shifts, log_tilts = jax.lax.map(fit, log_bases)
    fitted = proposal._replace(
        shifts=proposal.shifts.at[_FREE].set(shifts), log_tilts=proposal.log_tilts.at[_FREE].set(log_tilts)
    )
    if proposal.feedback is not None and pilot.trail is not None:
        log_owned = jax.nn.logsumexp(log_bases, axis=0)
        owners = jnp.nan_to_num(jnp.exp(log_bases - log_owned))
        shifted = jnp.einsum("kp,kbn->bpn", owners, shifts[:, :, : pilot.trail.increments.shape[2]])
        tempered = _tempered(jnp.minimum(log_owned, 0), weighed.log_weights, _FEWEST_FOR_FEEDBACK)
        fitted = fitted._replace(feedback=_fitted_feedback(proposal.feedback, pilot.trail, lengths, tempered, shifted))
    exposures = jax.nn.softmax(jnp.where(is_possible, 0.0, -jnp.inf)) @ sums.exposures
    fitted = _with_explorers(fitted, jnp.nan_to_num(masses) + 1e-30, exposures, is_first | ~weighed.reaches)

    share = jnp.nan_to_num(1 / jnp.mean(jnp.exp(log_squares))) * weighed.reaches
    is_best = share >= search.best_share
    idle_rounds = jnp.where(share > _PROGRESS * search.best_share, 0, search.idle_rounds + 1)
    # Nothing counts as idle before a pilot has had enough effective paths to be judged by.
    idle_rounds *= search.best_share * weights.size > _FEWEST_EFFECTIVE
    return _Search(
        proposal=fitted,
        best=jax.tree.map(lambda new, old: jnp.where(is_best, new, old), _without_explorers(proposal), search.best),
        best_share=jnp.maximum(share, search.best_share),
        number=search.number + 1,
        idle_rounds=idle_rounds,
        goes_on=((share < _GOOD_ENOUGH) | is_first) & (idle_rounds < _PATIENCE) & (search.number + 1 < _MOST_ROUNDS),
    )


@compiled_to_repeat
def _part_lengths(route: Route, blocks: int) -> Float[Array, " parts"]:
    return route.parts(PARTS_OF_A_BLOCK * blocks)[1]


def adapted(route: Route, eta: Array, bounds: Bounds, key: Array) -> Proposal:
    """A proposal for the route's paths, weighted at `eta` and then tilted to meet `bounds` on their centred rows."""
    route, eta, bounds = detached((route, eta, bounds))
    plain = plain_proposal(route)
    lengths = _part_lengths(route, plain.shifts.shape[1])

    def one_round(search: _Search) -> _Search:
        pilot = _pilot(route, search.proposal, key, search.number)
        return _improved(search, pilot, _weighed(pilot._replace(sums=None, trail=None), eta, bounds), lengths)

    zero = np.zeros((), np.int32)
    first = jax.device_put(_Search(plain, plain, np.zeros((), eta.dtype), zero, zero, np.True_))  # pyright: ignore
    return repeat(lambda search: search.goes_on, one_round, first, is_transforming()).best
