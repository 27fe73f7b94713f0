"""The increments of y, which is the state less x0, or the logarithm of their ratio.

Over each time step y gains a drift, a centred normal, and a Poisson number of jumps from each source. A source's law of
jumps is a set of *marks*: intervals of y on which it is uniform. A mark of no width is an atom. The marks are the
images of the cells of sizes, which are first cut wherever the effect switches, as it does at a deductible or a limit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._base import compiled_to_repeat, detached
from ...._jumps import Source
from ...._simulation import graded, spaced_nodes
from ...._system import Dynamics
from ...._tracing import slopes_optional
from ...cells import cut_cell
from ..jumps import effect_is_timed

_GAUSS = 0.5 / 3**0.5  # from the middle of a unit interval to the two points of Gauss's rule
_DEEPEST_FALL = -80.0  # of a logarithm: it stands for a jump to zero


class Marks(NamedTuple):
    lows: Float[Array, "*steps marks"]
    highs: Float[Array, "*steps marks"]
    chances: Float[Array, "*steps marks"]


class Increments(NamedTuple):
    """Steps run backwards from the end of each segment."""

    remaining: Float[Array, "segments steps+1"]  # the time left to the segment's date
    drifts: Float[Array, "segments steps"]
    variances: Float[Array, "segments steps"]
    varsigma: Float[Array, "segments steps"]
    counts: tuple[Float[Array, "segments steps"], ...]  # each source's expected jumps
    marks: tuple[Marks, ...]  # with axes for the segments and steps only if the effect changes with time
    stride: Int[Array, ""]  # 2 if they are rough, and else 1

    def summed(self, measure: Callable[[Marks], Any]) -> Any:
        """A function that is linear in the chances, applied to each step's Levy measure."""
        parts = []
        for counts, marks in zip(self.counts, self.marks, strict=True):
            parts.append(_over_steps(measure, counts, marks))
        return jax.tree.map(lambda *each: sum(each[1:], each[0]), *parts)


def _over_steps(measure: Callable[[Marks], Any], counts: Float[Array, "segments steps"], marks: Marks) -> Any:
    if marks.lows.ndim == 1:
        return jax.tree.map(lambda one: jnp.tensordot(counts, one, 0), measure(marks))

    def of_step(step: tuple[Array, Marks]) -> Any:
        return jax.tree.map(lambda one: step[0] * one, jax.checkpoint(measure)(step[1]))

    found = jax.lax.map(of_step, (counts.ravel(), Marks(*(each.reshape(counts.size, -1) for each in marks))))
    return jax.tree.map(lambda each: each.reshape(*counts.shape, *each.shape[1:]), found)


def as_state(x0: Array, y: Array, logarithmic: bool) -> Array:
    return x0 * jnp.exp(y) if logarithmic else x0 + y


class _Cells(NamedTuple):
    middles: Float[Array, " cells"]
    widths: Float[Array, " cells"]
    masses: Float[Array, " cells"]
    slopes: Float[Array, " cells"]  # of the density across each cell, against its mean there


def _cells(source: Source, sloped: Array) -> _Cells:
    """The table of sizes, which is uniform in each cell. If `sloped`, a truer one with a slope in each.

    The table moves some mass over each border, to make up for the first moment that a uniform cell lacks. Here that
    mass is moved back, and a slope restores the moment.
    """
    sizes = source.sizes
    middles = sizes.middles.ravel()
    widths = sizes.widths.ravel()
    masses = source.masses.ravel()
    if sizes.atomic:
        return _Cells(middles, widths, masses, 0 * masses)
    # The cells that only fill up a stratum go last, so that the others lie beside their neighbours.
    order = jnp.argsort(masses == 0, stable=True)[: sizes.most_cells]
    middles = middles[order]
    widths = widths[order]
    masses = masses[order]
    pairs = jnp.maximum(widths[1:] + widths[:-1], jnp.finfo(widths.dtype).tiny)
    moved = (masses[1:] * (widths[:-1] / pairs) - masses[:-1] * (widths[1:] / pairs)) / 6
    most = jnp.minimum(masses[1:], masses[:-1]) / 4
    moved = detached(jnp.pad(sloped * jnp.clip(moved, -most, most), 1))
    masses += jnp.diff(moved)
    slopes = 8 * (moved[1:] + moved[:-1]) / detached(jnp.where(masses > 0, masses, 1))
    return _Cells(middles, widths, masses, jnp.clip(slopes, -2, 2))


def _jump(dynamics: Dynamics, source: Source, logarithmic: bool, t: Array, size: Array) -> Float[Array, ""]:
    change = source.change(t, dynamics.before_jump(dynamics.x0), size)[0]
    if not logarithmic:
        return change
    ratio = change / dynamics.x0[0]
    return jnp.where(ratio == -1, _DEEPEST_FALL, jnp.log1p(jnp.where(ratio == -1, 0, ratio)))


def _images(jump: Callable[[Array, Array], Array], t: Array, cell: _Cells) -> Marks:
    """A mark for each half of each piece of one cell, with the mean and the variance of that half's jumps."""

    def size_at(t: Array, place: Array) -> Array:
        return cell.middles + cell.widths * place

    pieces = cut_cell(lambda t, size: jump(t, size[0])[None], size_at, t, jnp.zeros(1), 1, kinks=True)
    shares = jnp.repeat(pieces.shares / 2, 2)
    places = jnp.ravel(pieces.offsets[0, :, None] + pieces.shares[:, None] * jnp.array([-0.25, 0.25]))
    sizes = size_at(t, places + shares * jnp.array([[-_GAUSS], [_GAUSS]]))
    first, second = jax.vmap(jax.vmap(jump, (None, 0)), (None, 0))(t, sizes)
    middles = (first + second) / 2
    reach = jnp.abs(second - first) / (4 * _GAUSS)
    # Jumps that all have one sign must keep it.
    reach = jnp.where(jnp.sign(first) * jnp.sign(second) >= 0, jnp.minimum(reach, jnp.abs(middles)), reach)
    return Marks(middles - reach, middles + reach, cell.masses * shares * (1 + cell.slopes * places))


def _marks_at(jump: Callable[[Array, Array], Array], t: Array, cells: _Cells, atomic: bool) -> Marks:
    if atomic:
        jumps = jax.vmap(jump, (None, 0))(t, cells.middles)
        return Marks(jumps, jumps, cells.masses)
    return jax.tree.map(jnp.ravel, jax.vmap(lambda cell: _images(jump, t, cell))(cells))


def _marks_around(jump: Callable[[Array, Array], Array], t: Array, span: Array, cells: _Cells, atomic: bool) -> Marks:
    """An atom that moves with time is spread over all that it passes in this span."""
    with slopes_optional():
        marks, speeds = jax.jvp(lambda t: _marks_at(jump, t, cells, atomic), (t,), (jnp.ones_like(t),))
    reach = jnp.minimum(jnp.abs(speeds.lows) * span / 2, jnp.abs(marks.lows))
    reach = detached(jnp.where((marks.lows == marks.highs) & jnp.isfinite(reach), reach, 0))
    return Marks(marks.lows - reach, marks.highs + reach, marks.chances)


def _without_idle(marks: Marks) -> Marks:
    """A jump of zero is none, and a size that never occurs may have any effect."""
    idle = (marks.chances == 0) | ((marks.lows == 0) & (marks.highs == 0))
    return Marks(*(jnp.where(idle, 0, each) for each in marks))


def _marks(
    dynamics: Dynamics, source: Source, logarithmic: bool, times: Array, spans: Array, counts: Array, sloped: Array
) -> Marks:
    """`times`, `spans` and `counts` are those of the two points in each step."""
    cells = _cells(source, sloped)
    atomic = source.sizes.atomic

    def jump(t: Array, size: Array) -> Array:
        return _jump(dynamics, source, logarithmic, t, size)

    if not effect_is_timed(dynamics, source):
        return _without_idle(_marks_at(jump, dynamics.horizon / 2, cells, atomic))
    marks = jax.lax.map(lambda at: _marks_around(jump, at[0], at[1], cells, atomic), (times.ravel(), spans.ravel()))
    totals = jnp.sum(counts, axis=2, keepdims=True)
    shares = counts / jnp.where(totals > 0, totals, 1)
    marks = _without_idle(marks._replace(chances=marks.chances * shares.reshape(-1, 1)))
    return Marks(*(each.reshape(*times.shape[:2], -1) for each in marks))


def _gauss_times(dynamics: Dynamics, remaining: Array, rough: Array) -> Float[Array, "segments steps 2"]:
    """If `rough`, each pair of steps takes the points of the one step that spans both."""
    near = jnp.where(rough, jnp.repeat(remaining[:, :-1:2], 2, axis=1), remaining[:, :-1])
    far = jnp.where(rough, jnp.repeat(remaining[:, 2::2], 2, axis=1), remaining[:, 1:])
    left = near[..., None] + (far - near)[..., None] * (0.5 + jnp.array([-_GAUSS, _GAUSS]))
    timeline = dynamics.timeline
    return timeline.within(timeline.dates[:, None, None] - left, jnp.arange(timeline.segments)[:, None, None])


@compiled_to_repeat
def increments_of(dynamics: Dynamics, logarithmic: bool, steps: int, rough: Array | np.ndarray) -> Increments:
    """With `rough`, the time steps are twice as long and the sizes' cells have no slopes, to measure both errors."""
    x0 = dynamics.x0
    power = 2 if dynamics.may_only_jump else 3
    remaining = spaced_nodes(dynamics.timeline, steps // 2, lambda u: graded(u, power), parts=2)
    times = _gauss_times(dynamics, remaining, jnp.asarray(rough))
    spans = jnp.broadcast_to(jnp.diff(remaining, axis=1)[..., None] / 2, times.shape)

    def coefficients(t: Array) -> Array:
        local = dynamics.local(t, x0)
        drift = local.average[0]
        variance = dynamics.covariance(t, x0)[0, 0]
        if logarithmic:
            variance = variance / x0[0] ** 2
            drift = drift / x0[0] - variance / 2
        rates = [source.rate(t, dynamics.before_jump(x0)) for source in dynamics.jumps]
        return jnp.stack([drift, variance, local.varsigma, *rates])

    parts = spans * jax.vmap(coefficients, out_axes=1)(times.ravel()).reshape(-1, *times.shape)
    drifts, variances, varsigma, *counts = jnp.sum(parts, axis=-1)
    marks = [
        _marks(dynamics, source, logarithmic, times, spans, own, ~jnp.asarray(rough))
        for source, own in zip(dynamics.jumps, parts[3:], strict=True)
    ]
    return Increments(remaining, drifts, variances, varsigma, tuple(counts), tuple(marks), jnp.where(rough, 2, 1))
