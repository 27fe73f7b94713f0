"""The transitions of a scalar with independent increments: a normal move, and a compound Poisson sum of jumps.

Over a gap let v be the variance, and nu the measure of the jumps' changes, with total mass L. The density of the move
r, less its drift, is exp(-L) times the sum of three parts: N(r; v) for no jump, nu * N for one, and the rest for
*several*.

The last is found by Fourier inversion. With M(s) the integral of exp(s c) over nu, its moment generating function is

    exp(v s^2 / 2) (exp M(s) - 1 - M(s)).

The contour runs through the saddle point, so that the density keeps its digits far out in a tail. The series is
filtered, and its error is measured by halving both its bandwidth and its period.

Without diffusion the normal is as narrow as rounding. So an atom that explains a move outweighs any density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import cached_by_structure, compiled_to_repeat, replace
from ..._system import Dynamics
from ..._tracing import structure_of
from .gaussian import in_linear_coordinates, linear_model, middles, parts_of_gaps
from .models import IMPOSSIBLE, UNEXPLAINED, Evidence, Gaps, Models, lattice_spacing, safe_log

_FREQUENCIES = 64  # at the least effort
_PERIOD = 24  # standard deviations of the tilted law
_STEEPEST, _BISECTIONS = 60.0, 16  # of the tilt, in nats over a typical jump
_FEW = 0.1  # jumps expected, below which a power series keeps more digits
_MOST_LOG_MASS = 40.0  # of the tilted jumps: far beyond any saddle point, and short of overflow
_RATE_PARTS = 16  # times the parts of a Gaussian model's gaps, since rates often switch and cost little to read


class _Cells(NamedTuple):
    """The jumps' changes, each uniform on a cell."""

    middles: Float[Array, " cells"]
    half_widths: Float[Array, " cells"]
    spacing: Float[Array, ""]  # of a lattice that holds them all, or zero


class _Move(NamedTuple):
    """What one model has to explain in one gap."""

    residual: Float[Array, ""]  # r
    variance: Float[Array, ""]  # v
    rounding: Float[Array, ""]
    log_masses: Float[Array, " cells"]  # of nu


@cached_by_structure
def has_timed_effects(dynamics: Dynamics) -> bool:
    models = Models(dynamics, dynamics.weights[None])
    return structure_of(models.changes, dynamics.horizon, dynamics.x0).timed


def _cells(ends: Float[Array, "2 cells"]) -> _Cells:
    return _Cells(jnp.mean(ends, axis=0), jnp.abs(ends[1] - ends[0]) / 2, lattice_spacing(ends))


def _log_normal(move: _Move, miss: Array, width: Array | float) -> Array:
    variance = move.variance + move.rounding**2 + width**2
    squares = (miss / jnp.sqrt(variance)) ** 2
    is_unexplained = (move.variance <= move.rounding**2) & (squares > UNEXPLAINED)
    return jnp.where(is_unexplained, IMPOSSIBLE, -jnp.minimum(squares, 1e20) / 2 - jnp.log(2 * np.pi * variance) / 2)


def _series(mass: Array) -> Array:
    """(exp(M) - 1 - M) / (M^2 / 2), for a small M."""
    return 1 + mass / 3 * (1 + mass / 4 * (1 + mass / 5 * (1 + mass / 6)))


def _log_several(log_mass: Array) -> Array:
    """log(exp(M) - 1 - M), from log M."""
    mass = jnp.exp(jnp.minimum(log_mass, _MOST_LOG_MASS))
    many = jnp.maximum(mass, _FEW)
    if_few = 2 * log_mass + jnp.log(_series(jnp.minimum(mass, _FEW)) / 2)
    return jnp.where(mass < _FEW, if_few, many + jnp.log1p(-jnp.exp(-many) * (1 + many)))


def _within_reach(cells: _Cells, move: _Move) -> Float[Array, " cells"]:
    """The log masses without the jumps that are too large to be part of this move, which would forbid a tilt."""
    total = jnp.exp(jax.nn.logsumexp(move.log_masses))
    shares = jax.nn.softmax(move.log_masses)
    rises = (1 + total) * jnp.sum(shares * jnp.maximum(cells.middles, 0))
    falls = (1 + total) * jnp.sum(shares * jnp.maximum(-cells.middles, 0))
    undone = jnp.sqrt(move.variance) + jnp.where(cells.middles > 0, falls, rises)
    is_near = jnp.abs(cells.middles) - cells.half_widths <= 2 * jnp.abs(move.residual) + 16 * undone
    return jnp.where(is_near, move.log_masses, IMPOSSIBLE)


def _saddle_point(cells: _Cells, move: _Move) -> tuple[Array, Array]:
    """The tilt under which several jumps have the observed mean, and their standard deviation under it."""

    def log_mass(tilt: Array) -> Array:
        return jax.nn.logsumexp(move.log_masses + tilt * cells.middles)

    def cumulant(tilt: Array) -> Array:
        return move.variance * tilt**2 / 2 + _log_several(log_mass(tilt))

    def mean(tilt: Array) -> Array:
        return jax.jvp(cumulant, (tilt,), (jnp.ones_like(tilt),))[1]

    typical = jnp.sum(jax.nn.softmax(move.log_masses) * jnp.abs(cells.middles)) + move.rounding
    # The unit of a tilt is set by the largest jump that may count, since heavy tails allow only a slight one.
    largest = jnp.max(jnp.abs(cells.middles), where=move.log_masses > IMPOSSIBLE / 2, initial=0) + typical

    def bisect(position: Array, stride: Array) -> tuple[Array, None]:
        tilt = jnp.sinh(position) / largest
        is_short = jnp.where(log_mass(tilt) < _MOST_LOG_MASS, mean(tilt) < move.residual, tilt < 0)
        return position + jnp.where(is_short, stride, -stride), None

    strides = jnp.arcsinh(_STEEPEST * largest / typical) * (0.5 ** np.arange(1, _BISECTIONS + 1)).astype(typical.dtype)
    tilt = jnp.sinh(jax.lax.scan(bisect, jnp.zeros_like(typical), strides)[0]) / largest
    centre, variance = jax.jvp(mean, (tilt,), (jnp.ones_like(tilt),))
    return tilt, jnp.sqrt(jnp.maximum(variance, 0) + (centre - move.residual) ** 2 + (typical / 1000) ** 2)


def _characteristic(cells: _Cells, shares: Array, step: Array, count: int) -> Array:
    """One jump's characteristic function less 1, at `count` multiples of a frequency, each rotated from the last."""
    angles = step * cells.middles
    turn = jax.lax.complex(-2 * jnp.sin(angles / 2) ** 2, jnp.sin(angles))
    arcs = step * cells.half_widths
    arc_turn = jax.lax.complex(jnp.cos(arcs), jnp.sin(arcs))

    @jax.checkpoint
    def rotate(carry: tuple[Array, Array], multiple: Array) -> tuple[tuple[Array, Array], Array]:
        phases = carry[0] + turn + carry[0] * turn
        arc_phases = carry[1] * arc_turn
        arc = multiple * arcs
        damping = jnp.where(arc < 0.3, arc**2 * (arc**2 / 120 - 1 / 6), arc_phases.imag / jnp.maximum(arc, 0.3) - 1)
        return (phases, arc_phases), jnp.sum(shares * (phases + damping * (1 + phases)))

    start = jnp.zeros_like(turn), jnp.ones_like(turn)
    return jax.lax.scan(rotate, start, np.arange(1, count + 1, dtype=step.dtype))[1]


def _of_several(mass: Array, less_one: Array) -> Array:
    """The characteristic function of two or more jumps, from that of one."""
    one = 1 + less_one
    few = jnp.minimum(mass, _FEW)
    many = jnp.maximum(mass, _FEW)
    if_many = (jnp.exp(many * less_one) - jnp.exp(-many) * (1 + many * one)) / (1 - jnp.exp(-many) * (1 + many))
    return jnp.where(mass < _FEW, one**2 * _series(few * one) / _series(few), if_many)


def _inversion_weights(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the frequencies in a fine and a coarse sum: first for a density, then for a lattice."""
    multiples = np.arange(1, count + 1)
    fine = np.exp(-16 * (multiples / count) ** 8)
    coarse = np.exp(-16 * (2 * multiples / count) ** 8) * (multiples % 2 == 0)
    whole = np.where(multiples == count, 0.5, 1)
    return np.array([fine, coarse], dtype), np.array([whole, whole], dtype)


def _several(cells: _Cells, move: _Move, count: int) -> Float[Array, " 2"]:
    """The log density of two or more jumps, without the factor exp(-L): by the fine sum, and by the coarse one."""
    move = move._replace(log_masses=_within_reach(cells, move))
    is_possible = move.log_masses > IMPOSSIBLE / 2
    cells = cells._replace(middles=jnp.where(is_possible, cells.middles, 0))
    tilt, deviation = _saddle_point(*jax.lax.stop_gradient((cells, move)))
    is_still = move.variance <= move.rounding**2
    on_lattice = is_still & (cells.spacing > 0)
    is_resolved = on_lattice & (_PERIOD * deviation <= 2 * count * cells.spacing)
    period = jnp.where(is_resolved, 2 * count * cells.spacing, _PERIOD * deviation)

    tilted = move.log_masses + tilt * cells.middles + jnp.minimum((tilt * cells.half_widths) ** 2 / 6, 1)
    log_mass = jax.nn.logsumexp(tilted)
    step = 2 * np.pi / period
    frequencies = step * np.arange(1, count + 1, dtype=step.dtype)
    less_one = _characteristic(cells, jax.nn.softmax(tilted), step, count)
    phases = frequencies * (move.variance * tilt - move.residual)
    normal = jnp.exp(jax.lax.complex(-move.variance * frequencies**2 / 2, phases))
    terms = jnp.real(normal * _of_several(jnp.exp(jnp.minimum(log_mass, _MOST_LOG_MASS)), less_one))

    for_density, for_lattice = _inversion_weights(count, step.dtype)
    sums = 1 + 2 * jnp.sum(jnp.where(is_resolved, for_lattice, for_density) * terms, axis=1)
    periods = jnp.stack([period, jnp.where(is_resolved, period, period / 2)])
    # What the sums hold below this is rounding.
    sums = jnp.where(sums > count * 16 * jnp.finfo(step.dtype).eps, sums, 0)
    found = _log_several(log_mass) + tilt * (move.variance * tilt / 2 - move.residual) + safe_log(sums / periods)

    spacing = jnp.where(on_lattice, cells.spacing, 1)
    off_site = move.residual - spacing * jnp.round(move.residual / spacing)
    found += jnp.where(on_lattice, jnp.log(spacing) + _log_normal(move, off_site, 0), 0)
    is_reached = jnp.any(is_possible & (~is_still | (cells.middles * move.residual >= 0)))
    return jnp.where(is_reached, found, IMPOSSIBLE)


def _log_density(cells: _Cells, move: _Move, count: int) -> Float[Array, " 2"]:
    # A jump that changes nothing, such as a claim below a deductible, is no jump.
    is_idle = (cells.middles == 0) & (cells.half_widths == 0)
    move = move._replace(log_masses=jnp.where(is_idle, IMPOSSIBLE, move.log_masses))
    none = _log_normal(move, move.residual, 0)
    one = jax.nn.logsumexp(move.log_masses + _log_normal(move, move.residual - cells.middles, cells.half_widths))
    return jnp.logaddexp(jnp.logaddexp(none, one), _several(cells, move, count)) - jnp.sum(jnp.exp(move.log_masses))


@compiled_to_repeat
def compound_evidence(models: Models, gaps: Gaps, logarithmic: tuple[bool, ...], effort: int) -> Evidence:
    dynamics = models.dynamics
    base = linear_model(dynamics, logarithmic)
    ends = models.changes(dynamics.horizon, base.origin)[..., 0]
    if logarithmic[0]:
        ends = jnp.log1p(jnp.maximum(ends / base.origin, jnp.finfo(ends.dtype).eps - 1))
    cells = _cells(ends)
    log_masses = safe_log(models.masses)

    def coefficients(t: Array) -> tuple[Array, Array, Array]:
        def of_model(weights: Array) -> tuple[Array, Array]:
            found = linear_model(replace(dynamics, weights=weights), logarithmic).coefficients(t, jnp.zeros((), int))
            return found.offset[0], found.covariance[0, 0]

        return *jax.vmap(of_model)(models.weights), models.rates(t, base.origin)

    parts = parts_of_gaps(dynamics, gaps, _RATE_PARTS * effort)
    means = jax.tree.map(lambda part: jnp.mean(part, axis=0), jax.vmap(jax.vmap(coefficients))(middles(gaps, parts)))

    def of_gap(entry: tuple[Gaps, Array, Array, Array]) -> Float[Array, "models 2"]:
        gap, drifts, variances, rates = entry
        unit = gap.start if logarithmic[0] else 1
        rounding = (gap.rounding(unit * jnp.max(jnp.abs(drifts))) / jnp.abs(unit))[0]
        residuals = in_linear_coordinates(base, gap)[1][0] - drifts * gap.length
        log_counts = safe_log(rates * gap.length)[:, models.owners]
        moves = _Move(residuals, variances * gap.length, jnp.full_like(drifts, rounding), log_counts + log_masses)
        return jax.vmap(lambda move: _log_density(cells, move, _FREQUENCIES * effort))(moves)

    found = jax.lax.map(jax.checkpoint(of_gap), (gaps, *means))
    return Evidence.of(found[..., 0], found[..., 1])
