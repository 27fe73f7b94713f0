"""The transitions of any model, by importance sampling of guided paths, refined until the evidence settles.

Each round takes every gap in n steps, in n / 2 and in n / 4. Euler's error falls like 1 / n, so Richardson's rule gives
two estimates, and their difference measures what is left. Independent *groups* of paths measure the noise. The next
round has more steps or more paths, whichever error was greater, until both are small or the work is spent. The seed is
fixed. Derivatives come from the last round's steps, and the first round's paths.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.custom_batching
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import compiled_over_paths, detached, settings
from .guided_paths import Draw, Guide, pool_of
from .models import IMPOSSIBLE, Evidence, Gaps, Models, apart, summed

_GROUPS = 4
_FIRST_STEPS, _MOST_STEPS = 4, 1024
_FIRST_FLOW_STEPS = 16  # where jumps move a coordinate with no noise, so that Euler's error is not taken for one
_COARSENINGS = np.array([1, 2, 4], np.int32)
_MOST_BATCHES, _UNEXPLAINED_BATCHES = 4096, 16
_MOST_WORK = 2**26  # steps of all paths in one round: more problems settled, against the wait before a refusal
_JUMP_STEPS, _CELLS_PER_STEP = 24, 32  # a path's jumps cost as much as so many steps, and one more for so many cells
_PATHS_AT_ONCE = 2048
_GOLDEN, _SILVER = 0x9E3779B9, 0x6A09E667  # irrational shares of 2^32, whose multiples are evenly spread


def _draws(key: Array, batch: Array, pairs: int, dtype: np.dtype) -> Draw:
    """One batch of a group's paths, in pairs with opposite noise. Their quantiles and phases are stratified."""
    numbers = (batch * 2 * pairs + np.arange(2 * pairs, dtype=np.int32)).astype(jnp.uint32)
    shifts = jr.bits(key, (2,), jnp.uint32)
    quantiles = (shifts[0] + numbers * np.uint32(_GOLDEN)).astype(dtype) / 2.0**32
    phases = (shifts[1] + numbers // 2 * np.uint32(_SILVER)).astype(dtype) / 2.0**32
    signs = jnp.asarray(np.tile(np.array([1, -1], dtype), pairs))
    keys = jax.vmap(jr.fold_in, (None, 0))(key, numbers // 2)
    return Draw(keys, signs, jnp.minimum(quantiles, 1 - 1e-6), 0.5 + signs * (phases - 0.5))


def _pairs(models: Models, gaps: Gaps) -> int:
    """The pairs of paths in one batch of a group. Rare jumps need several, and a few gaps can afford many."""
    return max(8 if models.dynamics.jumps else 1, min(64 // gaps.time.size, 32))


def _log_sums(models: Models, gaps: Gaps, steps: Array, batches: Array | None) -> Array:
    """The log of each group's summed weights, with the axes gaps, `steps`, groups and models.

    If `batches` is `None` there is one, and the result has derivatives.
    """
    pairs = _pairs(models, gaps)
    dtype = gaps.time.dtype

    def of_gap(entry: tuple[Gaps, Array]) -> Array:
        gap, number = entry
        pool = pool_of(models, gap) if models.dynamics.jumps else None
        keys = jr.split(jr.fold_in(jr.key(0), number), _GROUPS)

        def of_group(key: Array, batch: Array, steps: Array) -> Float[Array, " models"]:
            draws = _draws(key, batch, pairs, dtype)
            found = jax.vmap(lambda draw: Guide(models, gap, pool, draw, steps, batches is None).log_weights())(draws)
            return jax.nn.logsumexp(found, axis=0)

        def at_resolution(steps: Array) -> Float[Array, "groups models"]:
            def add_batch(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                batch, so_far = carry
                return batch + 1, jnp.logaddexp(so_far, jax.vmap(of_group, (0, None, None))(keys, batch, steps))

            empty = jnp.zeros((), int), jnp.full((_GROUPS, len(models.weights)), IMPOSSIBLE, dtype)
            if batches is None:
                return add_batch(empty)[1]
            last = batches
            return jax.lax.while_loop(lambda carry: carry[0] < last, add_batch, empty)[1]

        return jax.lax.map(at_resolution, steps)

    # The last chunk is filled up with earlier gaps, so that one program serves all.
    count = gaps.time.size
    chunks = -(-count * 2 * pairs * _GROUPS // _PATHS_AT_ONCE)
    numbers = (np.arange(chunks * -(-count // chunks), dtype=np.int32) % count).reshape(chunks, -1)
    found = jax.lax.map(jax.checkpoint(jax.vmap(of_gap)), (jax.tree.map(lambda part: part[numbers], gaps), numbers))
    return found.reshape(-1, *found.shape[2:])[:count]


def _extrapolated(finer: Array, coarser: Array) -> Array:
    is_ruled_out = jnp.minimum(finer, coarser) < IMPOSSIBLE / 2
    return jnp.where(is_ruled_out, finer, 2 * finer - coarser)


def _unresolved_at_roots(models: Models, gaps: Gaps, steps: Array, best: Array) -> Float[Array, " models"] | float:
    """The error from gaps that end nearer to a root wall than a step can resolve.

    There a density goes like the distance to the power 2 drift / slope, and Euler's is level.
    """
    roots = models.dynamics.boundary.roots
    if roots is None:
        return 0.0

    def of_gap(gap: Gaps) -> Float[Array, " models"]:
        powers = 2 * roots.box.inward(models.drifts(gap.time, gap.end)) / jnp.where(roots.slope > 0, roots.slope, 1)
        distances = roots.box.distances(models.dynamics.inside(gap.end))
        depths = jnp.maximum(jnp.log(roots.reach(gap.length / steps) / distances), 0)
        return jnp.sum(jnp.abs(powers - powers[best]) * depths, axis=1, where=roots.slope > 0)

    return jnp.sum(jax.vmap(of_gap)(gaps), axis=0)


class _Round(NamedTuple):
    evidence: Evidence
    steps_taken: Int[Array, ""]
    steps: Int[Array, ""]  # of the next round, as are the batches
    batches: Int[Array, ""]
    goes_on: Bool[Array, ""]


def _last_round(models: Models, gaps: Gaps, prior: Array | None) -> _Round:
    paths = gaps.time.size * _GROUPS * 2 * _pairs(models, gaps)
    overhead = _JUMP_STEPS + models.owners.size // _CELLS_PER_STEP if models.dynamics.jumps else 0

    def run(last: _Round) -> _Round:
        by_group = _log_sums(models, gaps, last.steps // _COARSENINGS, last.batches)
        fine, middle, coarse = jnp.unstack(jax.nn.logsumexp(by_group, axis=2), axis=1)
        by_gap = _extrapolated(fine, middle)
        found = summed(by_gap)
        best = jnp.argmax(found)
        bias = apart(found, summed(_extrapolated(middle, coarse)), best) / 2
        bias += _unresolved_at_roots(models, gaps, last.steps, best)
        # Noise is measured by the jackknife, which allows for a group that has no path to some gap's end.
        others = jax.nn.logsumexp(by_group[:, :2, None], axis=3, b=1 - np.eye(_GROUPS, dtype=found.dtype)[..., None])
        left_out = _extrapolated(others[:, 0], others[:, 1])
        spreads = jnp.where(left_out[..., best, None] > IMPOSSIBLE / 2, apart(left_out, by_gap[:, None], best), jnp.inf)
        noise = 2 * jnp.sqrt(jnp.sum(spreads**2, axis=(0, 1)) * (_GROUPS - 1) / _GROUPS)
        bias, noise = jax.lax.stop_gradient((bias, jnp.where(jnp.isneginf(found), 0, noise)))
        evidence = Evidence(found, jnp.hypot(bias, noise))

        needs_steps = jnp.max(bias) > jnp.max(noise)
        steps = jnp.where(needs_steps, 2, 1) * last.steps
        batches = jnp.where(needs_steps, 1, 4) * last.batches
        work = float(paths * gaps.start.shape[1]) * batches * (steps + overhead)
        is_affordable = (steps <= _MOST_STEPS) & (batches <= _MOST_BATCHES) & (work <= _MOST_WORK)
        # More paths may yet find a way across a gap, but seldom.
        is_affordable &= jnp.isfinite(jnp.max(found)) | (batches <= _UNEXPLAINED_BATCHES)
        return _Round(evidence, last.steps, steps, batches, is_affordable & ~evidence.is_settled(prior))

    nothing = jnp.zeros(len(models.weights), gaps.time.dtype)
    flows = models.dynamics.jumps and models.dynamics.degenerate
    steps = jnp.full((), _FIRST_FLOW_STEPS if flows else _FIRST_STEPS, int)
    first = _Round(Evidence(nothing, nothing), steps, steps, jnp.ones((), int), jnp.asarray(True))
    return jax.lax.while_loop(lambda last: last.goes_on, run, first)


@eqx.filter_custom_jvp
def _with_derivatives(models: Models, gaps: Gaps, steps: Array, found: Array) -> Float[Array, " models"]:
    """The log likelihoods that were `found`. A search has no derivatives, so a single round stands in for it."""
    return found


@_with_derivatives.def_jvp
def _derivatives(primals: Any, tangents: Any) -> tuple[Array, Array]:
    models, gaps, steps, found = primals

    def one_round(models: Models, gaps: Gaps) -> Array:
        by_group = _log_sums(models, gaps, steps // _COARSENINGS[:2], None)
        return summed(_extrapolated(*jnp.unstack(jax.nn.logsumexp(by_group, axis=2), axis=1)))

    with settings():
        return found, eqx.filter_jvp(one_round, (models, gaps), tangents[:2])[1]


@compiled_over_paths
def refined_evidence(models: Models, gaps: Gaps, prior: Array | None) -> Evidence:
    """`prior` says what the evidence is for, as in `Evidence.is_settled`."""
    arrays, rest = eqx.partition(detached((models, gaps, prior)), eqx.is_array)
    # Under `vmap`, no path waits for the rounds that a harder one needs.
    last = jax.custom_batching.sequential_vmap(lambda arrays: _last_round(*eqx.combine(arrays, rest)))(arrays)
    found = _with_derivatives(models, gaps, last.steps_taken, last.evidence.log_likelihoods)
    return last.evidence._replace(log_likelihoods=found)
