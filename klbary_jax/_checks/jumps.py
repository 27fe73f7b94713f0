"""What can be known against a problem's jumps: invalid rates and landings, and sizes too heavy to tilt."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import Status, compiled, concrete, detached, on_host
from .._jumps import Source
from .._simulation import JumpFaults, find_jump_faults
from .._system import Answer, Dynamics, Figures, System

_TAIL = 1e-6  # the mass on each side whose cut must not move the answer
_MOVES = 3e-3  # of a belief's standard deviation: fewer refusals, against a looser answer
_IDLE = 3e-3  # a multiplier this small, against its row's deviation, is noise
_BLAMED_SHARE = 0.1


def _faults_of(dynamics: Dynamics) -> JumpFaults:
    dynamics = detached(dynamics)
    with on_host(dynamics):
        return find_jump_faults(dynamics.without_memory())


def require_sound_jumps(dynamics: Dynamics) -> None:
    faults = concrete(_faults_of(dynamics)) if dynamics.jumps else None
    if faults is None:
        return
    for source, rate, landing in zip(dynamics.jumps, *map(np.asarray, faults), strict=True):
        if rate:
            raise ValueError(
                f"`{source.name}` has a `rate` that is negative or not finite, at a state that paths reach."
            )
        if landing:
            raise ValueError(
                f"`{source.name}` can jump out of the bounds `lower` and `upper`, or to NaN. Limit the change in its "
                "`effect`, as with jnp.maximum(z, -x), or let its `rate` vanish there."
            )


@compiled
def _flagged(status: Status, bad_rate: Array | np.ndarray, bad_landing: Array | np.ndarray) -> Status:
    return status.flag("invalid_jump", bad_rate | bad_landing)


def flag_unsound_jumps(dynamics: Dynamics, status: Status) -> Status:
    """For numbers that were traced or edited, and so not seen as the problem was built."""
    return _flagged(status, *_faults_of(dynamics)) if dynamics.jumps else status


@compiled
def _judged(system: System, found: Figures) -> tuple[Status, Array]:
    rows, z, t = system.rows, system.x0, system.horizon / 2
    deviation, failed = jnp.sqrt(jnp.abs(jnp.diag(found.covariance))), ~found.status.ok
    eta = jnp.where(failed | (jnp.abs(found.eta) * deviation > _IDLE), jnp.nan_to_num(found.eta, posinf=0, neginf=0), 0)
    values = lambda z: rows.values(t, z) * jnp.where(np.asarray(rows.layout.running, bool), rows.terms.spans / 2, 1)

    def judge(source: Source) -> tuple[Array, Array]:
        """One jump from x0 has about the density nu_bar exp(-eta . change in Y) under the optimum."""
        changes = jax.vmap(lambda size: values(system.after_jump(source, t, z, size)) - values(z))
        gains = lambda changes: jnp.nan_to_num(jnp.where(eta == 0, 0, -eta * changes))
        # Only a size that every expert allows counts, so the least far of their quantiles stands for all.
        heard = (source.shares > 0)[:, None] if len(source.sizes.far) > 1 else True
        low, high = jnp.moveaxis(source.sizes.far, 1, 0)
        far = jnp.append(jnp.max(low, 0, where=heard, initial=-jnp.inf), jnp.min(high, 0, where=heard, initial=jnp.inf))
        far = gains(changes(far))
        excess = jnp.sum(far, axis=1) + np.tile(source.sizes.far_chances, 2).astype(far.dtype)
        worst = far[jnp.argmax(excess)]
        heavy = (jnp.max(excess) > 0) & (worst > _BLAMED_SHARE * jnp.max(worst))
        masses, moves = source.masses.ravel(), changes(source.sizes.middles.ravel())
        outer = (jnp.cumsum(masses) < _TAIL) | (jnp.cumsum(masses[::-1])[::-1] < _TAIL)
        levers = jnp.max(jnp.abs(moves) / deviation, axis=1, where=(eta != 0) & (deviation > 0), initial=0)
        tilted = jnp.exp(jnp.log(masses) + jnp.sum(gains(moves), axis=1)) * levers
        count = system.horizon * source.rate(t, system.before_jump(z))
        return heavy, ~(count * jnp.sum(tilted, where=outer & (masses > 0)) < _MOVES)

    heavy, moves = map(jnp.stack, zip(*map(judge, system.jumps), strict=True))
    vague = found.status.has("not_converged", "inaccurate", "few_effective_scenarios", "training_failed")
    blamed = jnp.any(heavy & (moves[:, None] | vague), axis=0) & (vague | found.status.ok)
    return Status.fine(eta.size).flag("no_exponential_moment", blamed, blamed).then(found.status), jnp.any(
        heavy, axis=0
    )


def with_sizes_checked(system: System, answer: Answer) -> Answer:
    """Find the rows whose tilt outgrows the rarity of large jumps, and flag them if that moves the answer."""
    if all(source.sizes.atomic for source in system.jumps) or not system.rows.traits.growth:
        return answer
    status, cut = _judged(*detached((system, answer.figures)))
    return answer.with_figures(status=status)._replace(cut=cut if answer.cut is None else cut | answer.cut)
