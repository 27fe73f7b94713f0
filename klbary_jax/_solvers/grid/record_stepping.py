"""One time step of omega on the classes of a record, from the furthest class back to the first."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

from ..._base import at_least, tridiagonal
from . import tuning
from .records import Records
from .tables import Stencil

Omega = Float[Array, "classes peaks cells"]


class _Beyond(NamedTuple):
    """What a class needs of those beyond it. Several levels may lie between two cells, and each bends omega."""

    old: Float[Array, "peaks cells"]  # the next class's omega, before the step
    new: Float[Array, "peaks cells"]  # and after it
    pulled: Float[Array, "peaks cells"]  # over those classes: the pull, times the next class's omega less their own
    across: Any  # with `Records.severed`: the neighbours' values, in the first class that no level parts from them


def _beside(omega: Array) -> Float[Array, "2 peaks cells"]:
    return jnp.stack([jnp.roll(omega, 1, 1), jnp.roll(omega, -1, 1)])


def settled(records: Records, omega: Omega) -> Omega:
    """A state past a class's level has the value of the class that it belongs to."""
    if records.peaks is not None:
        # A cell beside a level counts in part, or the error would swing with the level's place between two cells.
        beyond, cuts = jnp.concatenate([omega[1:], omega[-1:]]), records.cuts[1]
        omega += (beyond - omega) * cuts / (2 + 2 * cuts)
    owners = jnp.maximum(jnp.arange(len(omega))[:, None, None], jnp.sum(~records.inside, axis=0))
    return jnp.take_along_axis(omega, owners, axis=0)


def landings(records: Records, omega: Omega) -> Omega:
    """Omega as jumps see it. A cell's side lies 1/2 from its centre, but a level lies s cells from it.

    Adding (s - 1/2) (omega - the next class's) to that cell keeps the integral across the level right.
    """
    beyond, cuts = jnp.concatenate([omega[1:], omega[-1:]]), records.cuts
    return omega + (omega - beyond) * jnp.sum(jnp.where(cuts > 0, 1 / (1 + cuts) - 0.5, 0), axis=0)


def _fitted(cuts: Array, back: Array, forth: Array) -> Array:
    """Exponential fitting of the cuts: 1 / s becomes expm1(P) / expm1(P s), for a level s cells away.

    P is the cell's Peclet number: log(forth / back) for a level below, and minus that for one above.
    """
    both = (back > 0) & (forth > 0)
    peclet = jnp.clip(jnp.log(jnp.where(both, forth, 1) / jnp.where(both, back, 1)), -30, 30)
    strong = jnp.abs(peclet) > 1e-3
    peclet = jnp.where(strong, peclet, 1) * jnp.array([1, -1])[:, None, None]
    return jnp.where(strong & (cuts > 0), jnp.expm1(peclet) / jnp.expm1(peclet / (1 + cuts)) - 1, cuts)


def step_records(records: Records, omega: Omega, stencil: Stencil, cost: Array, implicitness: Array) -> Omega:
    """A theta-method step for each class, solved for the change in omega.

    A cell beside the class's level is also *pulled* towards the next class's omega, at the rate that puts the
    boundary value on the level and not on the neighbouring cell. Cells past the level copy the next class.
    """
    peaks, rates = records.peaks, (stencil.down[0], stencil.up[0])
    if peaks is not None:
        rates = jnp.where(peaks.rising, rates[1], rates[0]), jnp.where(peaks.rising, rates[0], rates[1])
    back, forth = map(records.laid_out, rates)
    killing = jnp.broadcast_to(2 * jnp.tanh(cost / 2), (len(omega), cost.shape[-1]))
    sink = 0 if stencil.sink is None else records.laid_out(stencil.sink[0])
    first = jnp.arange(omega.shape[-1]) == 0

    def one_class(beyond: _Beyond, entry: Any) -> tuple[_Beyond, Array]:
        (old, new, pulled, across), (omega, inside, cuts, severed, killing) = beyond, entry
        cuts = _fitted(cuts, back, forth)
        killing, pull = records.laid_out(killing), cuts[0] * back + cuts[1] * forth
        (before, after), linked = _beside(omega), (inside, inside)
        if peaks is not None:
            before = jnp.where(first, peaks.onward @ omega[:, :1], before)
        if severed is not None:
            (before, after), linked = jnp.where(severed, across, _beside(omega)), inside & ~severed
        # A pull more implicit than the rest would shift the level, by a share of a cell that is first order in time.
        midway = lambda before, after: before + implicitness * (after - before)
        right = back * (before - omega) + forth * (after - omega) - (killing + sink) * omega
        right = jnp.where(inside, right + pull * midway(old - omega, new - omega) + pulled, new - old)
        diagonal = jnp.where(inside, 1 + implicitness * (back + forth + sink + pull) + killing / 2, 1)
        lower, upper = implicitness * back * linked[0], implicitness * forth * linked[1]
        if peaks is None:
            (change,) = tridiagonal(-lower, diagonal, -upper, right)
        else:
            # A move up from a peak's first cell reaches a higher peak's first cell. `echo` is each peak's response to
            # a unit change there, and a triangular solve over the peaks then finds those changes.
            change, echo = tridiagonal(-lower * ~first, diagonal, -upper, right, lower * first)
            ties = jnp.eye(len(omega)) - echo[:, :1] * peaks.onward
            change += echo * (peaks.onward @ jax.scipy.linalg.solve_triangular(ties, change[:, :1]))
        stepped = jnp.where(inside, at_least(omega + change, omega / tuning.STEEPEST_FALL), new)
        if severed is not None:
            across = jnp.where(severed, across, _beside(midway(omega, stepped)))
        return _Beyond(omega, stepped, pulled + pull * midway(old - omega, new - stepped), across), stepped

    cuts, severed = jax.tree.map(lambda a: jnp.moveaxis(a, 1, 0), (records.cuts, records.severed))
    last = _Beyond(omega[-1], omega[-1], jnp.zeros_like(omega[-1]), None if severed is None else _beside(omega[-1]))
    return jax.lax.scan(one_class, last, (omega, records.inside, cuts, severed, killing), reverse=True)[1]
