"""Exact steps of a model that is Gaussian in its state or its logarithms.

Weighted by a quadratic disagreement and by quadratic beliefs, such a model is still a Gauss-Markov chain. One sweep
back in time tilts each step's kernel by all the weight that is to come, and leaves

    y' = y + change y + offset + root e,     e ~ N(0, I).

A *bridge* is that chain given also where each segment ends, which adds the term `pull y_end`. So a path can be drawn at
the beliefs' dates first, where it is cheap to reject, and be filled in afterwards.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import inverse_of_root, product, semidefinite_root
from .._gaussian import (
    Chart,
    Kernel,
    LinearModel,
    QuadraticForm,
    across_charts,
    composed,
    fitted_chart,
    identity_kernel,
    step_kernels,
    tilted,
)
from .._statistics import span_of_step
from .._system import Control, Dynamics
from .grids import TimeGrid
from .stepping import Moment
from .transitions import Shock, Transition

_TIGHT = 1000  # a belief's curvature times a variance
_ROUNDING = 4  # in a state, in units of eps


class Laws(NamedTuple):
    """The law of each step. `change` is `None` for independent increments, and `pull` for a chain that is no bridge."""

    change: Float[Array, "steps d d"] | None
    offset: Float[Array, "steps d"]
    root: Float[Array, "steps d d"]
    pull: Float[Array, "steps d d"] | None = None


class GaussianSteps(Transition):
    """The laws cover the first coordinates of the whole state. Any path statistics beyond those follow them."""

    origin: Float[Array, " d"]
    laws: Laws
    log_mass: Float[Array, ""]  # the log of the mean of the weight that the laws have taken in
    logarithmic: tuple[bool, ...] = eqx.field(static=True)

    def noises(self, dynamics: Dynamics) -> int:
        return self.origin.size + dynamics.memory.has_extremes

    def linear(self, z: Float[Array, " whole"]) -> Float[Array, " d"]:
        """The coordinates y in which the model is linear."""
        x = z[: self.origin.size]
        if not any(self.logarithmic):
            return x - self.origin
        is_log = np.array(self.logarithmic)
        ratio = jnp.where(is_log, x, 1) / jnp.where(is_log, self.origin, 1)
        return jnp.where(is_log, jnp.log(jnp.maximum(ratio, jnp.finfo(x.dtype).tiny)), x - self.origin)

    def _moved(self, x: Float[Array, " d"], move: Float[Array, " d"]) -> Float[Array, " d"]:
        if not any(self.logarithmic):
            return x + move
        is_log = np.array(self.logarithmic)
        return jnp.where(is_log, x * jnp.exp(jnp.where(is_log, move, 0)), x + move)

    def _span(self, pick: int, x: Array, move: Array, root: Array, normal: Array) -> tuple[Array, Array]:
        """The least and the greatest value of one coordinate within the step."""
        variance = jnp.sum(root[pick] ** 2)
        if not (self.logarithmic and self.logarithmic[pick]):
            low, high = span_of_step(move[pick], variance, normal)
            return x[pick] + low, x[pick] + high
        sign = jnp.sign(self.origin[pick])
        low, high = span_of_step(sign * move[pick], variance, normal)
        return x[pick] * jnp.exp(sign * low), x[pick] * jnp.exp(sign * high)

    def step(
        self, dynamics: Dynamics, moment: Moment, x: Array, shock: Shock, feedback: Control | None
    ) -> tuple[Array, None]:
        d = self.origin.size
        law = jax.tree.map(lambda table: table[moment.number], self.laws)
        move = law.offset + product(law.root, shock.normals[:d])
        if law.change is not None:
            move += product(law.change, self.linear(x))
        if law.pull is not None and shock.target is not None:
            move += product(law.pull, self.linear(shock.target))
        if shock.jumps is not None:
            move += shock.jumps
        moved = self._moved(x[:d], move)
        if d == x.size:
            return moved, None
        memory = dynamics.memory
        kept = x[d:]
        for record in (each for each in memory.statistics if each.extreme):
            assert record.pick is not None
            span = functools.partial(self._span, record.pick, x, move, law.root, shock.normals[-1])
            last = moved[record.pick]
            # In a branch of its own XLA vectorises this, which it does not once it is fused with the whole step.
            low, high = jax.lax.cond(moment.dt > 0, span, lambda last=last: (last, last))
            kept = memory.updated(kept, *(jnp.broadcast_to(each, kept.shape) for each in (low, high, last)))
        whole = jnp.append(moved, kept)
        return memory.caught_up(whole, whole, dynamics.timeline.dates[moment.clock.segment]), None


def _ends_segment(grid: TimeGrid) -> Array:
    return jnp.zeros(grid.dts.size, bool).at[grid.ends - 1].set(True)


def _kernels(model: LinearModel, grid: TimeGrid, cells: int) -> Kernel:
    return step_kernels(model, grid.ts, grid.dts, grid.starts.segment, cells)


def _tilted_by_the_future(grid: TimeGrid, kernels: Kernel, dated: QuadraticForm | None) -> tuple[Kernel, Array]:
    """Each step's kernel under all the weight to come, and the log of that weight's mean from the start."""
    if dated is None and kernels.log_mass is None:
        return kernels, jnp.zeros((), grid.dts.dtype)

    def step_back(future: QuadraticForm, entry: tuple[Kernel, Array, Array]) -> tuple[QuadraticForm, Kernel]:
        kernel, segment, is_due = entry
        due = jax.tree.map(lambda part: jnp.where(is_due, -part[segment], 0), dated)
        kernel = tilted(kernel, future.plus(due))
        assert kernel.log_mass is not None
        return kernel.log_mass, kernel._replace(log_mass=None)

    forms = [jax.tree.map(lambda part: jnp.zeros_like(part[0]), each) for each in (dated, kernels.log_mass) if each]
    entries = kernels, grid.starts.segment, _ends_segment(grid)
    whole, kernels = jax.lax.scan(step_back, forms[0].plus(forms[-1]), entries, reverse=True)
    return kernels, whole.constant


def _charts(model: LinearModel, kernels: Kernel, dated: QuadraticForm) -> Chart:
    """A chart for each date. Unless the beliefs there are tight it is the state's own, which shares the noise."""
    x0 = model.origin
    variances = jnp.sum(jnp.diagonal(kernels.covariance, axis1=1, axis2=2), axis=0)
    spreads = jnp.sqrt(jnp.where(variances > 0, variances, 1))

    def at_date(cost: QuadraticForm) -> Chart:
        is_tight = jnp.max(jnp.diag(cost.hessian) * spreads**2) > _TIGHT
        plain = Chart(x0, *[jnp.eye(x0.size, dtype=x0.dtype)] * 2)
        return jax.lax.cond(is_tight, lambda: fitted_chart(x0, spreads, cost), lambda: plain)

    return jax.lax.map(at_date, dated)


def _out_of_charts(x0: Array, law: Laws, start: Chart, end: Chart) -> Laws:
    """A step's law from one chart to another, as one in y."""
    assert law.change is not None and start.inverse is not None and end.axes is not None
    identity = jnp.eye(x0.size, dtype=x0.dtype)
    turn = product(end.axes, start.inverse) - identity
    change = product(end.axes, product(law.change, start.inverse)) + turn
    offset = product(end.axes, law.offset) + (end.origin - start.origin) + product(change, x0 - start.origin)
    return Laws(change, offset, product(end.axes, law.root))


def chain(model: LinearModel, grid: TimeGrid, cells: int, independent: bool) -> GaussianSteps:
    """The weighted model on a grid. It has `independent` increments if no drift reads the state."""
    x0 = model.origin
    kernels = _kernels(model, grid, cells)
    segments = jnp.arange(grid.ends.size)
    dated = jax.vmap(model.dated_cost)(segments)
    ends = None
    if dated is not None and dated.hessian is not None and x0.size > 1:
        # A tight belief on a combination of coordinates keeps its digits only where that combination is an axis.
        charts = _charts(*jax.lax.stop_gradient((model, kernels, dated)))
        ends = jax.tree.map(lambda part: part[grid.starts.segment], charts)
        kernels = across_charts(kernels, ends, x0)
        dated = jax.vmap(model.dated_cost)(segments, charts)
    kernels, log_mass = _tilted_by_the_future(grid, kernels, dated)
    roots = jax.vmap(semidefinite_root)(kernels.covariance)
    laws = Laws(None if independent else kernels.change, kernels.offset, roots)
    if ends is not None:
        starts = jax.tree.map(lambda part: jnp.concatenate([part[:1], part[:-1]]), ends)
        starts = starts._replace(origin=starts.origin.at[0].set(x0))
        laws = jax.vmap(_out_of_charts, (None, 0, 0, 0))(x0, laws, starts, ends)
    return GaussianSteps(x0, laws, log_mass, model.logarithmic)


def moments_after_steps(steps: GaussianSteps) -> tuple[Float[Array, "steps d"], Float[Array, "steps d"]]:
    """The mean and the variance of y after each step of a chain."""

    def advance(state: tuple[Array, Array], law: Laws) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        mean, covariance = state
        if law.change is not None:
            mean = mean + product(law.change, mean)
            spread = covariance + product(law.change, covariance)
            covariance = spread + product(spread, law.change.T)
        mean = mean + law.offset
        covariance = covariance + product(law.root, law.root.T)
        return (mean, covariance), (mean, jnp.diag(covariance))

    start = jnp.zeros_like(steps.origin), jnp.zeros_like(steps.laws.root[0])
    return jax.lax.scan(advance, start, steps.laws)[1]


def _given_the_end(kernel: Kernel, rest: Kernel, rounding: Float[Array, " d"], is_last: Array) -> Laws:
    """A step's law given where the `rest` of its segment leads, by Kalman's update in Joseph's form.

    That end counts as known only up to its `rounding`, which a very short step would otherwise chase.
    """
    kernel = tilted(kernel, rest.log_mass)
    identity = jnp.eye(kernel.offset.size, dtype=kernel.offset.dtype)
    noise = rest.covariance + identity * rounding**2
    shared = product(rest.matrix, kernel.covariance)
    whitener = inverse_of_root(semidefinite_root(product(shared, rest.matrix.T) + noise))
    gain = jnp.where(is_last, identity, product(product(whitener, shared).T, whitener))
    explained = product(gain, rest.matrix)
    own_part = product(identity - explained, semidefinite_root(kernel.covariance))
    later_part = product(gain, semidefinite_root(noise))
    root = semidefinite_root(product(own_part, own_part.T) + product(later_part, later_part.T))
    return Laws(
        change=kernel.change - product(explained, kernel.matrix),
        offset=kernel.offset - product(gain, rest.mean(kernel.offset)),
        root=jnp.where(is_last, 0, root),
        pull=gain,
    )


def bridge(model: LinearModel, grid: TimeGrid, cells: int, outline: GaussianSteps) -> GaussianSteps:
    """The model on a grid, given the end of each segment. `outline` is the chain that has a step for each segment."""
    kernels = _kernels(model, grid, cells)
    is_last = _ends_segment(grid)

    def step_back(rest: Kernel, entry: tuple[Kernel, Array]) -> tuple[Kernel, Kernel]:
        kernel, ends_segment = entry
        rest = jax.tree.map(lambda part: jnp.where(ends_segment, 0, part), rest)
        return composed(kernel, rest), rest

    nothing = identity_kernel(jax.tree.map(lambda part: part[0], kernels))
    rests = jax.lax.scan(step_back, nothing, (kernels, is_last), reverse=True)[1]
    means, variances = jax.lax.stop_gradient(moments_after_steps(outline))
    sizes = jnp.where(np.array(model.logarithmic or False), 1, jnp.abs(outline.origin)) + jnp.abs(means)
    rounding = _ROUNDING * jnp.finfo(means.dtype).eps * jax.lax.stop_gradient(sizes + jnp.sqrt(variances))
    laws = jax.vmap(_given_the_end)(kernels, rests, rounding[grid.starts.segment], is_last)
    return GaussianSteps(outline.origin, laws, outline.log_mass, model.logarithmic)
