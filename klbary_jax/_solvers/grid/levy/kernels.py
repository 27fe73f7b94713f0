"""The law of an increment on a lattice, by the fast Fourier transform. Lengths here are in cells.

A jump between two points is shared between them, which keeps its mean. With nu the resulting Levy measure and v the
diffusion's variance, the law's transform is exp(psi), where

    psi(u) = sum_k nu_k (exp(-iuk) - 1) + v (cos u - 1).

So the cost does not depend on the number of jumps. Three things keep it accurate:

- Sharing adds a known variance. Where jumps are many, that is taken out again, and those smaller than a cell become a
  drift and a diffusion (Asmussen and Rosinski).
- A transform rounds every mass by a share of the largest. So it is taken under several exponential tilts, and each
  point is read from the one that rounds it least.
- Paths whose jumps all lie on points are *atoms* of the law. Their mass is kept apart from the *spread* mass, so that a
  belief's edge may lie on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...._base import detached
from . import tuning
from .atoms import is_on_lattice
from .bounds import SIGNS
from .increments import Marks

NO_MASS = -1e30  # stands for the logarithm of zero, and has finite derivatives
_LARGEST_EXPONENT = 80.0


class Measure(NamedTuple):
    """A Levy measure on the lattice, from the largest jump down. It adds up over steps."""

    on_points: Float[Array, "*steps points"]  # the atoms that lie on them, and the clipped jumps
    shared: Float[Array, "*steps points"]  # all other jumps
    excess: Float[Array, "*steps"]  # the variance that sharing adds
    small: Float[Array, "*steps 2"]  # the absolute first moments of jumps within one cell, down and up


def _over_ranges(firsts: Int[Array, " n"], stops: Int[Array, " n"], amounts: Array, points: int) -> Array:
    """For each cell, the sum of the amounts whose range holds it.

    Each range is split into the nodes of a binary tree. A running sum would lose the small amounts.
    """
    heights = np.arange(points.bit_length(), dtype=np.int32)[:, None]
    lefts = (firsts + points + (1 << heights) - 1) >> heights
    rights = (stops + points) >> heights
    nodes = jnp.stack([lefts, rights - 1])
    is_used = (lefts < rights) & (jnp.stack([lefts, rights]) & 1 == 1)
    tree = jnp.zeros(2 * points).at[jnp.where(is_used, nodes, 0)].add(jnp.where(is_used, amounts, 0))
    return jnp.sum(tree[(np.arange(points, dtype=np.int32) + points) >> heights], axis=0)


def on_lattice(marks: Marks, spacing: Array, clips: Int[Array, "2"], points: int, has_atoms: bool) -> Measure:
    """The chances of one source's jumps, of which none goes further than `clips`."""
    origin = clips[0]
    is_point = marks.lows == marks.highs
    lows = jnp.clip(marks.lows / spacing, -clips[0], clips[1])
    highs = jnp.clip(marks.highs / spacing, -clips[0], clips[1])
    widths = jnp.where(is_point, 1, marks.highs - marks.lows)
    below = jnp.where(is_point, marks.lows < -clips[0] * spacing, (-clips[0] * spacing - marks.lows) / widths)
    above = jnp.where(is_point, marks.lows > clips[1] * spacing, (marks.highs - clips[1] * spacing) / widths)
    clipped = jnp.clip(jnp.stack([below, above]), 0, 1)
    chances = marks.chances * jnp.maximum(1 - jnp.sum(clipped, axis=0), 0)
    on_points = jnp.zeros(points).at[jnp.stack([0, jnp.sum(clips)])].add(clipped @ marks.chances)
    if has_atoms:
        is_on = is_on_lattice(detached(marks), detached(spacing))
        on_points = on_points.at[origin + jnp.round(lows).astype(int)].add(jnp.where(is_on, chances, 0))
        chances = jnp.where(is_on, 0, chances)

    # A mark has a piece in its first cell, whole cells, and a piece in its last cell.
    first = jnp.floor(detached(lows))
    last = jnp.maximum(jnp.ceil(detached(highs)) - 1, first)
    spans_cells = last > first
    densities = chances / jnp.where(spans_cells, highs - lows, 1)
    cells = jnp.stack([first, last])
    starts = jnp.stack([lows, jnp.where(spans_cells, last, highs)])
    stops = jnp.stack([jnp.where(spans_cells, first + 1, highs), highs])
    masses = jnp.where(spans_cells, densities * (stops - starts), chances * np.array([[1], [0]], np.int8))
    upper = (starts + stops) / 2 - cells
    lower = cells + 1 - (starts + stops) / 2
    indices = origin + cells.astype(int)
    whole = _over_ranges(indices[0] + 1, indices[1], densities, points)
    downwards = (whole / 2).at[indices].add(masses * lower)
    upwards = (whole / 2).at[indices].add(masses * upper)
    return Measure(
        on_points=on_points,
        shared=downwards + jnp.roll(upwards, 1),
        excess=jnp.sum(whole) / 6 + jnp.sum(masses * (upper * lower - (stops - starts) ** 2 / 12)),
        small=jnp.stack([jnp.where(origin > 0, downwards[origin - 1], 0), upwards[origin]]),
    )


def _removed_share(measure: Measure) -> Float[Array, "*steps"]:
    """Of the variance that sharing adds."""
    excess = jnp.maximum(detached(measure.excess), tuning.REMOVED_FROM)
    return jnp.minimum(excess / tuning.REMOVED_FROM - 1, 1) * (1 - tuning.KEPT_VARIANCE / excess)


def small_drift(measure: Measure) -> Float[Array, "*steps"]:
    """The drift that stands for jumps within one cell. It moves the lattice, and is no part of a kernel."""
    return _removed_share(measure) * (measure.small[..., 1] - measure.small[..., 0])


class Channels(NamedTuple):
    """The logarithms of a kernel's masses, or of omega, for the two kinds of mass."""

    spread: Float[Array, "*n points"]
    atoms: Float[Array, "*n points"] | None


def _transform(values: Float[Array, "*n points"], origin: Array) -> Complex[Array, "*n frequencies"]:
    return jnp.fft.rfft(jnp.roll(values, -origin, axis=-1))


def _exponent(measure: Float[Array, "tilts points"], origin: Array) -> tuple[Array, Array]:
    """The jumps' part of psi, and its rounding error in units of eps.

    At low frequencies its terms cancel, so there it is summed by parts, from the measure's tails.
    """
    points = measure.shape[-1]
    angles = 2 * np.pi * np.arange(points // 2 + 1) / points
    difference = jnp.asarray(np.expm1(-1j * angles), jnp.result_type(measure, 1j))
    above = jnp.pad(jax.lax.cumsum(measure, 1, reverse=True)[:, 1:], ((0, 0), (0, 1)))
    tails = jnp.where(jnp.arange(points) >= origin, above, -jnp.cumsum(measure, axis=1))
    direct, by_parts = _transform(jnp.stack([measure, tails]), origin)
    total = jnp.sum(measure, axis=1, keepdims=True)
    sizes = jnp.linalg.norm(detached(tails), axis=1, keepdims=True) + jnp.abs(detached(by_parts))
    rounding = jnp.abs(difference) * sizes
    return jnp.where(rounding < total, difference * by_parts, direct - total), jnp.minimum(rounding, detached(total))


def _diffusion_exponent(tilts: Float[Array, " tilts"], points: int) -> Complex[Array, "tilts frequencies"]:
    """cosh(theta - iu) - cosh(theta), in a form in which nothing cancels."""
    angles = 2 * np.pi * np.arange(points // 2 + 1) / points
    real = jnp.outer(jnp.cosh(tilts), jnp.asarray(-2 * np.sin(angles / 2) ** 2, tilts.dtype))
    return jax.lax.complex(real, jnp.outer(jnp.sinh(tilts), jnp.asarray(-np.sin(angles), tilts.dtype)))


class _Corrected(NamedTuple):
    """A measure and a variance, without what sharing added."""

    whole: Float[Array, " points"]
    shared: Float[Array, " points"]
    variance: Float[Array, ""]


def _corrected(measure: Measure, variance: Array | float, origin: Array) -> _Corrected:
    jumps = jnp.arange(measure.shared.size) - origin
    removed = _removed_share(measure)
    shared = measure.shared - removed * jnp.sum((jumps[:, None] == SIGNS) * measure.small, axis=1)
    whole = jnp.where(jumps == 0, 0, shared + measure.on_points)
    return _Corrected(whole, shared, variance + removed * (jnp.sum(measure.small) - measure.excess))


def untilted_exponent(measure: Measure, origin: Array) -> tuple[Complex[Array, " frequencies"], Float[Array, ""]]:
    """psi without diffusion, and the expected number of moves from one point to another."""
    whole, _, variance = _corrected(measure, 0.0, origin)
    exponent = _exponent(whole[None], origin)[0] + variance * _diffusion_exponent(jnp.zeros(1), whole.size)
    return exponent[0], jnp.sum(whole) + variance


def kernel(
    measure: Measure, variance: Array, origin: Array, first: Array, tilts: Array, floor: Array, has_atoms: bool
) -> Channels:
    """The law of an increment, less its drift and `small_drift`, on the points from `first` on.

    `origin` is the index of a jump of zero in the measure. A mass within `floor` rounding errors of zero is none.
    """
    points = measure.shared.size
    jumps = jnp.arange(points) - origin
    is_smoothed = (variance > 0) | (_removed_share(measure) > 0)
    whole, shared, variance = _corrected(measure, variance, origin)
    exponents = jnp.minimum(jnp.outer(tilts, jumps), _LARGEST_EXPONENT)
    factors = jnp.exp(exponents)
    log_means = jnp.expm1(exponents) @ whole + 2 * variance * jnp.sinh(tilts / 2) ** 2
    exponent, rounding = _exponent(whole * factors, origin)
    exponent += variance * _diffusion_exponent(tilts, points)
    spectra = jnp.exp(exponent)[None]
    errors = jnp.exp(detached(exponent.real)) * (1 + rounding)
    noise = jnp.finfo(tilts.dtype).eps * jnp.sqrt(2 * jnp.sum(errors**2, axis=1)) / points
    if has_atoms:
        atoms = jnp.where(is_smoothed, 0, jnp.exp(exponent - _transform(shared * factors, origin)))
        spectra = jnp.stack([spectra[0] - atoms, atoms])
    tilted = jnp.roll(jnp.fft.irfft(spectra, points), -first, axis=-1)

    scales = log_means[:, None] - jnp.outer(tilts, first + jnp.arange(points))
    best = jnp.argmin(jnp.nan_to_num(detached(scales) + jnp.log(noise)[:, None], nan=jnp.inf), axis=0)
    masses = jnp.take_along_axis(tilted, best[None, None], axis=1)[:, 0]
    is_seen = masses > floor * noise[best]
    logs = jnp.log(jnp.where(is_seen, masses, 1)) + jnp.take_along_axis(scales, best[None], axis=0)
    logs = jnp.where(is_seen, logs, NO_MASS)
    logs -= jax.nn.logsumexp(logs)
    return Channels(logs[0], logs[1] if has_atoms else None)
