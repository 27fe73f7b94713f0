"""The optimal drift and the exact moments, where log omega is quadratic in the state."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base import compiled, detached, product
from ..._gaussian import (
    Chart,
    Composition,
    Kernel,
    LinearModel,
    QuadraticForm,
    across_charts,
    composed,
    constant_kernels,
    gauss_points,
    step_kernels,
    within_chart,
)
from ..._simulation import graded, spaced_nodes
from ..._system import Clock, Curvature, Policy, System, Timeline
from . import tuning
from .chain import Sweep, Transition, conditioned, forward
from .curves import HermiteInterpolant
from .tables import Cells, Kernels, Tables


def entry(stack: Any, index: Any) -> Any:
    return jax.tree.map(lambda part: part[index], stack)


class QuadraticPolicy(Policy):
    """A policy whose control is affine in the state."""

    origin: Float[Array, " d"]  # x0

    reads_states: ClassVar[bool] = False

    @abc.abstractmethod
    def form(self, clock: Clock) -> QuadraticForm:
        """log omega, in the chart of the clock's segment."""

    @abc.abstractmethod
    def chart(self, segment: Array) -> Chart: ...

    @property
    @abc.abstractmethod
    def cell_count(self) -> int:
        """How many even cells follow coefficients that change with time as well as this policy does."""

    def _control(self, system: System, clock: Clock, form: QuadraticForm, x: Array) -> Array:
        chart = self.chart(clock.segment)
        return system.sigma(clock.t, x).transposed_times(chart.in_state(form.slope(chart.coordinates(x))))

    def control(self, system: System, clock: Clock, x: Array) -> Array:
        return self._control(system, clock, self.form(clock), x)

    def step_control(self, system: System, clock: Clock, x: Array, dt: Array) -> Array:
        """By the midpoint rule. An affine control's mean is its value at the mean state, so means err by O(dt^2)."""
        middle = Clock(system.timeline.within(clock.t + dt / 2, clock.segment), clock.remaining - dt / 2, clock.segment)
        forms = jax.vmap(self.form)(jax.tree.map(lambda *both: jnp.stack(both), clock, middle))
        push = system.sigma(clock.t, x).times(self._control(system, clock, entry(forms, 0), x))
        return self._control(system, middle, entry(forms, 1), x + (system.drift(clock.t, x) + push) * dt / 2)

    def curvature(self, system: System, clock: Clock, x: Array, dt: Array) -> Curvature | None:
        if len(system.experts) == 1 and system.rows.traits.degree <= 1:
            return None
        # At the origin, so that it is decomposed once for all paths.
        root = system.sigma(clock.t, self.origin).matrix(x.size)
        chart = self.chart(clock.segment)
        hessian = chart.in_state(chart.in_state(self.form(clock).hessian).T)
        values, vectors = jnp.linalg.eigh(detached(root.T @ hessian @ root))
        return Curvature(values, vectors.T)

    def log_omega(self, system: System, clock: Clock, x: Array) -> Array:
        return self.form(clock).at(self.chart(clock.segment).coordinates(x))

    def moments(self, system: System, clock: Clock) -> tuple[Array, Array]:
        """Forwards through the segments, each of which stops at the clock if it has not ended by then."""
        timeline = system.timeline
        segments = jnp.arange(timeline.segments)
        ts = jnp.minimum(timeline.borders, clock.t)
        model = LinearModel(system.dynamics, weighted=True, rows=system.rows, eta=self.eta)
        kernels = step_kernels(model, ts, jnp.diff(ts), segments, self.cell_count)
        kernels = across_charts(kernels, jax.vmap(self.chart)(segments), self.origin)
        forms = jax.vmap(self.form)(Clock(ts[1:], jnp.where(segments == clock.segment, clock.remaining, 0), segments))
        mean, covariance = entry(forward(jax.vmap(conditioned)(kernels, forms)[0]), clock.segment)
        chart = self.chart(clock.segment)
        if chart.axes is not None:
            covariance = product(chart.axes, product(covariance, chart.axes.T))
        return chart.state(mean), covariance


class KernelPolicy(QuadraticPolicy):
    """It holds log omega at the dates. At any other time, that is the log mass of the kernel up to the next date."""

    cells: Cells  # their cost holds the running beliefs
    onward: Kernel | None  # as in `Kernels`
    time_constants: Float[Array, ""]
    charts: Chart
    forms: QuadraticForm
    row_centres: Float[Array, " beliefs"]

    @staticmethod
    def of(tables: Tables, eta: Array, kernels: Kernels, swept: Sweep) -> "KernelPolicy":
        return KernelPolicy(
            eta=eta,
            origin=tables.x0,
            cells=tables.cells_at(eta),
            onward=kernels.onward,
            time_constants=kernels.time_constants,
            charts=tables.dated.charts,
            forms=swept.forms,
            row_centres=tables.dated.centres,
        )

    def centres(self, system: System) -> Array:
        return self.row_centres

    def chart(self, segment: Array) -> Chart:
        return entry(self.charts, segment)

    @property
    def cell_count(self) -> int:
        return self.cells.lengths.size

    def _rest_of_cell(self, cell: Array, length: Array) -> Cells:
        """Its last stretch of this length, with coefficients on the straight line through the cell's own."""
        whole = entry(self.cells, cell[None])
        rest = whole._replace(lengths=length[None])
        if whole.points == 1:
            return rest
        share = rest.lengths / jnp.where(whole.lengths > 0, whole.lengths, jnp.inf)
        first, second = gauss_points(0 * length, 0 * length + 1)
        places = (gauss_points(1 - share, share)[0] - first) / (second - first)

        def on_line(pair: Array) -> Array:
            return pair[:, :1] + places.reshape(2, *[1] * (pair.ndim - 2)) * (pair[:, 1:] - pair[:, :1])

        return rest._replace(coefficients=jax.tree.map(on_line, whole.coefficients))

    def _kernel(self, clock: Clock, compose: Composition) -> Kernel:
        """From the clock to its segment's date."""
        cells = self.cells
        remaining = jnp.where(clock.remaining < 0, 0, clock.remaining)
        cell = jnp.asarray(clock.segment)
        if self.onward is not None:
            is_past = jnp.where(cells.segments == clock.segment, cells.remaining > remaining, cells.segments < cell)
            cell = jnp.sum(is_past)
        rest = self._rest_of_cell(cell, remaining - cells.remaining[cell])
        pieces = constant_kernels(rest.on_pieces(rest.coefficients), rest.piece_lengths, self.time_constants, compose)
        if self.onward is None:
            return entry(pieces, 0)
        onward = entry(self.onward, cell)
        return jax.lax.scan(lambda later, piece: (compose(piece, later), None), onward, pieces, reverse=True)[0]

    def ahead(
        self, clock: Clock, compose: Composition = composed, scale: Array | None = None
    ) -> tuple[Transition, QuadraticForm]:
        """The optimum's transition from the clock to its segment's date, and log omega, both in that date's chart."""
        kernel = within_chart(self._kernel(clock, compose), self.chart(clock.segment), self.origin)
        return conditioned(kernel, entry(self.forms, clock.segment), scale)

    def form(self, clock: Clock) -> QuadraticForm:
        return self.ahead(clock)[1]


class RiccatiPolicy(QuadraticPolicy):
    """It reads log omega from a table over time, and so is linear in its arrays."""

    curve: HermiteInterpolant

    def form(self, clock: Clock) -> QuadraticForm:
        return self.curve(clock)

    def chart(self, segment: Array) -> Chart:
        return Chart(self.origin)

    @property
    def cell_count(self) -> int:
        return self.curve.remaining.size


@compiled
def as_curve(policy: Policy, timeline: Timeline) -> Policy:
    """A barycentre's policy in a form whose log omega is linear in its arrays, as the grid's already is."""
    if not isinstance(policy, KernelPolicy):
        return policy
    steps = max(policy.cell_count, tuning.STEPS_PER_BYTE * policy.origin.dtype.itemsize)
    remaining = spaced_nodes(timeline, steps, lambda share: graded(share, tuning.GRADING), paired=True)

    def with_slope(left: Array, segment: Array) -> tuple[QuadraticForm, QuadraticForm]:
        def form(left: Array) -> QuadraticForm:
            return policy.form(Clock(timeline.dates[segment] - left, left, segment))

        return jax.jvp(form, (left,), (jnp.ones_like(left),))

    values, slopes = jax.vmap(jax.vmap(with_slope, (0, None)))(remaining, jnp.arange(timeline.segments))
    return RiccatiPolicy(policy.eta, policy.origin, HermiteInterpolant(remaining, values, slopes))
