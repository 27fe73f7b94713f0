"""The sum of a source's jumps over one step, where neither their rate nor their effect reads the state.

Such a sum has a compound Poisson law, which is drawn at once for a whole batch of paths.

- *Large* jumps are drawn one by one. Those of all the paths are one Poisson process along the batch, so the work
  follows their number. Atoms and heavy tails are then exact.
- Where a step has many, the *small* ones are drawn together, by the Cornish-Fisher expansion of their sum in five
  cumulants. Jumps count as small while that sum is nearly normal, and is either smooth or lies on a lattice.

So the work is bounded whatever the rate. An effect in proportion to a coordinate adds to that coordinate's logarithm.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int

from .._gaussian import breakpoints
from .._jumps import Source
from .._system import Dynamics
from .grids import TimeGrid

BANDS = 16  # of sizes, whose rates a proposal may tilt apart: eight decades of chance for each sign
FEWEST_SMALL = 25  # jumps in a step. No fewer have a sum that is nearly normal

_BLOCK = 128  # jumps that are drawn together
_RATE_CELLS = 2048  # within each of which a rate that changes with time places its jumps evenly
_LYAPUNOV = 0.2  # the most skewness of the small jumps' sum. The expansion then errs by under 1e-3 of its deviation
_LARGEST_SMALL = 0.5  # of that deviation
_SMOOTHING = 2  # the spread that their sizes give the sum, in units of the largest, which leaves it no ripples
_FINEST_LATTICE = 16  # points up to the smallest jump
_GAUSS_POINTS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6


class SmallJumps(NamedTuple):
    """The law of the small jumps' sum in each step."""

    mean: Float[Array, " steps"]
    deviation: Float[Array, " steps"]
    cumulants: Float[Array, "steps 3"]  # the third to the fifth, of the standardised sum
    spacing: Float[Array, ""]  # of the lattice that it lies on, or zero

    def total(self, step: Array, z: Float[Array, " paths"]) -> Float[Array, " paths"]:
        """The sum that has the normal score z."""
        third, fourth, fifth = self.cumulants[step]
        square = z**2
        first_order = third * (square - 1) / 6
        second_order = z * (fourth * (square - 3) / 24 - third**2 * (2 * square - 5) / 36)
        third_order = fifth * (square**2 - 6 * square + 3) / 120
        third_order -= third * fourth * (square**2 - 5 * square + 2) / 24
        third_order += third**3 * (12 * square**2 - 53 * square + 17) / 324
        total = self.mean[step] + self.deviation[step] * (z + first_order + second_order + third_order)
        spacing = jnp.where(self.spacing > 0, self.spacing, 1)
        return jnp.where(self.spacing > 0, spacing * jnp.round(total / spacing), total)


class Intensity(NamedTuple):
    """The expected number of jumps up to each of some times."""

    times: Float[Array, " times"]
    counts: Float[Array, " times"]


class Tilt(NamedTuple):
    """Rates that differ from path to path. Jumps are drawn at the highest, and thinned."""

    cumulative: Float[Array, " cells"]  # of the cells' masses at the highest rates
    kept_shares: Float[Array, "components bands"] | None
    components: Int[Array, " paths"] | None


class Compound(eqx.Module):
    """One source on a time grid. Its cells of sizes are in order of their effect, the largest first."""

    source: Source
    origin: Float[Array, "*state"]  # the state at which effects are read
    lows: Float[Array, " cells"]
    widths: Float[Array, " cells"]
    masses: Float[Array, " cells"]
    bands: Int[Array, " cells"]
    expected: Float[Array, " steps"]  # jumps of all sizes in each step; NaN where a rate is not valid
    large_cells: Int[Array, " steps"]
    small: SmallJumps | None
    intensity: Intensity | None  # `None` if the rate is constant
    proportional: tuple[bool, ...] = eqx.field(static=True)

    def change(self, t: Array, size: Array) -> Float[Array, " d"]:
        return _change(self.source, self.origin, self.proportional, t, size)

    def tilt(self, log_tilts: Float[Array, "components bands"] | None, components: Array | None) -> Tilt:
        if log_tilts is None:
            return Tilt(jnp.cumsum(self.masses), None, None)
        highest = jnp.max(log_tilts, axis=0)
        return Tilt(jnp.cumsum(self.masses * jnp.exp(highest)[self.bands]), jnp.exp(log_tilts - highest), components)

    def exposures(self) -> Float[Array, " bands"]:
        """The expected number of large jumps in each band, over all the steps."""
        by_count = jnp.zeros(self.masses.size + 1, self.masses.dtype).at[self.large_cells].add(self.expected)
        by_cell = jnp.cumsum(by_count[::-1])[::-1][1:]
        return jax.ops.segment_sum(self.masses * by_cell, self.bands, BANDS)

    def _times(self, start: Array, length: Array, uniforms: Array) -> Array:
        if self.intensity is None:
            return start + length * uniforms
        times, counts = self.intensity
        first, last = jnp.interp(jnp.stack([start, start + length]), times, counts)
        return jnp.clip(jnp.interp(first + (last - first) * uniforms, counts, times), start, start + length)

    def add_large_jumps(
        self,
        grid: TimeGrid,
        step: Array,
        key: Array,
        tilt: Tilt,
        decay: Array | None,
        sums: Array,
        counts: Array | None,
    ) -> tuple[Float[Array, "paths d"], Float[Array, "paths bands"] | None]:
        """Add one step's jumps to each path's sum and counts. Each fades at the rate `decay` until the step ends."""
        num_paths = len(sums)
        last_cell = self.large_cells[step] - 1
        mass = jnp.where(last_cell >= 0, tilt.cumulative[last_cell], 0)
        per_path = self.expected[step] * mass
        start = grid.ts[step]
        length = grid.dts[step]

        def add_block(carry: tuple) -> tuple:
            number, last_path, progress, sums, counts = carry
            uniforms = jr.uniform(jr.fold_in(key, number), (6 * _BLOCK,), sums.dtype)
            wait, coarse, fine, within, when, thinning = jnp.split(uniforms, 6)
            reach = jnp.minimum(progress - jnp.cumsum(jnp.log(1 - wait)) / per_path, num_paths)
            paths = last_path + reach.astype(jnp.int32)
            # Two uniforms reach the far tail, whose cells have less mass than one of them resolves.
            level = (coarse + fine * jnp.finfo(sums.dtype).eps) * mass
            cells = jnp.minimum(jnp.searchsorted(tilt.cumulative, level, side="right", method="scan"), last_cell)
            times = self._times(start, length, when)
            sizes = self.lows[cells] + within * self.widths[cells]
            changes = jax.vmap(self.change)(times, sizes)
            if decay is not None:
                changes *= jnp.exp(-decay * (start + length - times))[:, None]
            owners = paths
            if tilt.kept_shares is not None and tilt.components is not None and counts is not None:
                bands = self.bands[cells]
                is_kept = thinning < tilt.kept_shares[tilt.components.at[paths].get(mode="clip"), bands]
                owners = jnp.where(is_kept, paths, num_paths)
                counts = counts.at[owners, bands].add(1, mode="drop")
            sums = sums.at[owners].add(changes, mode="drop")
            return number + 1, paths[-1], reach[-1] % 1, sums, counts

        def has_paths_left(carry: tuple) -> Array:
            return (carry[1] < num_paths) & (per_path > 0) & (per_path < jnp.inf)

        first = np.int32(0), np.int32(0), np.zeros((), sums.dtype), sums, counts
        *_, sums, counts = jax.lax.while_loop(has_paths_left, add_block, first)
        return jnp.where(jnp.isfinite(per_path), sums, jnp.nan), counts


def _change(source: Source, origin: Array, proportional: tuple[bool, ...], t: Array, size: Array) -> Array:
    change = source.change(t, origin, size)
    if not any(proportional):
        return change
    is_log = np.array(proportional)
    return jnp.where(is_log, jnp.log1p(change / jnp.where(is_log, jnp.ravel(origin), 1)), change)


def _lattice_spacing(changes: Float[Array, "cells points"], masses: Float[Array, " cells"]) -> Float[Array, ""]:
    """The widest spacing that all the changes are multiples of, or zero if there is none."""
    sizes = jnp.where(masses[:, None] > 0, jnp.abs(changes), 0)
    smallest = jnp.min(sizes, where=sizes > 0, initial=jnp.inf)
    candidates = jnp.append(smallest / np.arange(1, _FINEST_LATTICE + 1, dtype=sizes.dtype), 1)
    multiples = jnp.ravel(sizes) / candidates[:, None]
    fits = jnp.all(jnp.abs(multiples - jnp.round(multiples)) <= 4 * jnp.finfo(sizes.dtype).eps * multiples, axis=1)
    return jnp.max(candidates, where=fits & jnp.isfinite(candidates), initial=0)


def _small_jumps(
    changes: Float[Array, "cells points"], masses: Float[Array, " cells"], expected: Float[Array, " steps"]
) -> tuple[SmallJumps, Int[Array, " steps"]]:
    """The small jumps of each step, and the number of cells that hold larger ones."""
    largest = jnp.max(jnp.abs(changes), axis=1)
    masses = jnp.where(largest > 0, masses, 0)
    # In this unit the fifth powers stay in range.
    unit = jnp.exp(jnp.sum(masses * jnp.log(jnp.where(masses > 0, largest, 1))) / jnp.maximum(jnp.sum(masses), 1e-30))
    changes = jnp.where(masses[:, None] > 0, changes / unit, 0)
    largest = largest / unit
    powers = jnp.stack([jnp.ones_like(changes), *(changes**power for power in range(1, 6)), jnp.abs(changes) ** 3])
    # Entry j of these is a moment of the jumps from cell j on.
    moments = jax.lax.cumsum(masses * jnp.mean(powers, axis=2), axis=1, reverse=True)
    share, first, second, *_, absolute_third = moments
    spacing = _lattice_spacing(changes * unit, masses)
    for_normality = jnp.maximum(
        absolute_third**2 / (_LYAPUNOV**2 * second**3), largest**2 / (_LARGEST_SMALL**2 * second)
    )
    for_smoothness = (_SMOOTHING * largest) ** 2 / jnp.maximum(second - first**2 / share, 0)
    needed = jnp.maximum(for_normality, jnp.where(spacing > 0, 0, for_smoothness))
    suffices = needed <= expected[:, None]
    has_small = jnp.any(suffices, axis=1)
    large_cells = jnp.argmax(suffices, axis=1)
    cumulants = jnp.where(has_small[:, None], expected[:, None] * moments[1:6, large_cells].T, 0)
    # Rounding on to a lattice adds a variance of its own (Sheppard).
    deviation = jnp.sqrt(jnp.maximum(cumulants[:, 1] - (spacing / unit) ** 2 / 12, 0))
    standardised = cumulants[:, 2:] / jnp.where(deviation > 0, deviation, 1)[:, None] ** np.arange(3, 6)
    small = SmallJumps(unit * cumulants[:, 0], unit * deviation, standardised, spacing)
    return small, jnp.where(has_small, large_cells, masses.size)


def _valid_rate(source: Source, origin: Array, t: Array) -> Array:
    return jnp.where(source.is_valid(t, origin), source.rate(t, origin), jnp.nan)


def _intensity(dynamics: Dynamics, source: Source, origin: Array) -> Intensity:
    even = jnp.linspace(0, dynamics.horizon, _RATE_CELLS + 1)
    times = jnp.sort(jnp.append(even, breakpoints(dynamics.timeline)))
    lengths = jnp.diff(times)
    points = times[:-1, None] + lengths[:, None] * _GAUSS_POINTS.astype(times.dtype)
    rates = jax.vmap(jax.vmap(lambda t: _valid_rate(source, origin, t)))(points)
    return Intensity(times, jax.lax.cummax(jnp.pad(jnp.cumsum(lengths * jnp.mean(rates, axis=1)), (1, 0))))


def _bands(signs: Array, masses: Float[Array, " cells"]) -> Int[Array, " cells"]:
    """By the sign of a cell's effect, and by the decade of the chance of a larger one with that sign."""
    is_rise = signs > 0
    chance = jnp.where(is_rise, jnp.cumsum(masses * is_rise), jnp.cumsum(masses * ~is_rise)) - masses / 2
    decade = jnp.clip(0.5 - jnp.log10(jnp.maximum(chance, 1e-30)), 0, BANDS // 2 - 1)
    return decade.astype(jnp.int32) + is_rise * (BANDS // 2)


def compound_of(
    dynamics: Dynamics, source: Source, grid: TimeGrid, proportional: tuple[bool, ...], timed: bool, many: bool
) -> Compound:
    """Tabulate a source. It is `timed` if it may read the time, and has `many` if small jumps are to be pooled."""
    x0 = dynamics.x0[: dynamics.memory.d]
    origin = jnp.where(np.array(proportional) & (x0 == 0), 1, x0).reshape(dynamics.memory.shape)
    lows = jnp.ravel(source.sizes.lows)
    widths = jnp.ravel(source.sizes.widths)
    masses = jnp.ravel(source.masses)
    points = lows[:, None] + widths[:, None] * np.append(_GAUSS_POINTS, [0, 1]).astype(lows.dtype)
    changes = jax.vmap(jax.vmap(lambda size: _change(source, origin, proportional, dynamics.horizon / 2, size)))(points)
    effects = jnp.where(masses > 0, jnp.nan_to_num(jnp.max(jnp.abs(changes), axis=(1, 2)), nan=jnp.inf), -1)
    order = jnp.argsort(-effects)
    masses = masses[order]
    changes = changes[order]
    intensity = _intensity(dynamics, source, origin) if timed else None
    if intensity is None:
        expected = grid.dts * _valid_rate(source, origin, dynamics.horizon / 2)
    else:
        expected = jnp.diff(jnp.interp(grid.ts, *intensity))
    # Jumps that change nothing, as under a deductible, need no drawing.
    large_cells = jnp.full(expected.shape, jnp.sum(effects >= 0 if timed else effects > 0))
    small = None
    if many:
        small, before_small = _small_jumps(changes[:, :2, 0], masses, expected)
        large_cells = jnp.minimum(large_cells, before_small)
    return Compound(
        source=source,
        origin=origin,
        lows=lows[order],
        widths=widths[order],
        masses=masses,
        bands=_bands(jnp.sum(changes, axis=(1, 2)), masses),
        expected=expected,
        large_cells=large_cells,
        small=small,
        intensity=intensity,
        proportional=proportional,
    )
