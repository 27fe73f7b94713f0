"""Drawing the paths of `sample` and `diagnose`, which share one compiled loop."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from .._base import Status, compiled, is_transforming, optimised
from .._simulation import (
    PathTerms,
    Step,
    TimeGrid,
    brownian,
    chunking,
    find_fault,
    group_size,
    in_chunks,
    node_length,
    simulate,
    weigh,
)
from .._system import Clock, Control, Dynamics, OtherDrift, Policy, Steering, System

_FEW_CHUNKS = 4  # that are drawn by one call each. More are drawn by a loop, in a program of its own
_MOST_SHARING = 8  # experts. With more, `sample` and `diagnose` compile a loop each
_SPARE_FLOATS = 2**24  # of states that are kept only so that a loop which keeps them need not be compiled again


class Towards(NamedTuple):
    """Another drift, as a control."""

    dynamics: Dynamics
    drift: OtherDrift

    def __call__(self, clock: Clock, x: Array) -> Float[Array, " m"]:
        return self.dynamics.control_between(clock.t, x, self.drift, None)


class Source(NamedTuple):
    """What paths follow: a policy, another drift, or else the average drift. Those of a `System` are also weighed."""

    dynamics: Dynamics
    policy: Policy | None
    drift: OtherDrift | None
    scheme: diffrax.AbstractSolver | None = None

    @property
    def control(self) -> Control | None:
        if not isinstance(self.dynamics, System):
            return None
        if self.drift is not None:
            return Towards(self.dynamics, self.drift)
        return None if self.policy is None else Steering(self.policy, self.dynamics)

    def fault(self, key: Array, num_paths: int, grid: TimeGrid) -> Status:
        control = self.control if self.drift is None else None
        return find_fault(self.dynamics, self.drift, control, key, num_paths, grid, self.scheme)


class AgainstExperts(NamedTuple):
    """The log density of the simulated model against each expert is `energy + martingale`."""

    energy: Float[Array, "*paths experts"]  # int |control - departure|^2 dt / 2
    martingale: Float[Array, "*paths experts"]  # int (control - departure) . dW
    disagreement: Float[Array, "*paths experts"]  # int |departure|^2 dt / 2, and the like of the jumps
    drifting: Float[Array, "*paths 2"] | None = None  # with jumps: the drift's part of the first two, weighted


class Drawn(NamedTuple):
    xs: Float[Array, "paths times d"] | None
    finite: Bool[Array, " paths"]
    outcome: PathTerms | None
    against: AgainstExperts | None


def _against_experts(dynamics: Dynamics, step: Step) -> AgainstExperts:
    point = dynamics.boundary.rate_point(step.x, node_length(step.sides))
    # The last side lies at the step's own time.
    departures = [dynamics.local(side.t, point, checked=False).departures for side in step.sides]
    # The control is held over the step, while varsigma takes the trapezoid rule as it does in the weights.
    summed = sum(side.weight * jnp.sum(each**2, axis=1) for side, each in zip(step.sides, departures, strict=True)) / 2
    against = lambda control, move: jnp.sum((control - departures[-1]) * move, axis=1)
    energy = step.dt * against(step.control / 2, step.control) + summed + step.stretch
    martingale = against(step.control, step.noise)
    if (leap := step.leap) is None:
        return AgainstExperts(energy, martingale, jnp.asarray(summed))
    own, surprise = leap.compensator + leap.against, leap.log_density - leap.compensator
    drifting = jnp.sum(dynamics.shares * jnp.stack([energy, martingale]), axis=1, where=dynamics.shares > 0)
    return AgainstExperts(energy + own, martingale + surprise, summed + leap.apart, drifting)


def _chunk(
    source: Source, grid: TimeGrid, places: Any, compared: Any, key: Array, size: int, mesh: Mesh | None
) -> Drawn:
    source = source._replace(dynamics=(dynamics := source.dynamics.factorised()))
    noise, options = brownian(dynamics, key, grid, size, mesh), {"save": places, "scheme": source.scheme}
    zeros = jnp.zeros(len(dynamics.experts))
    outcome, nothing = (None, AgainstExperts(zeros, zeros, zeros, jnp.zeros(2) if dynamics.jumps else None))
    if isinstance(dynamics, System):
        tally = lambda step: jax.lax.cond(compared, lambda: _against_experts(dynamics, step), lambda: nothing)
        outcome, run = weigh(dynamics, grid, noise, source.control, tally=tally, **options)
    else:
        run = simulate(dynamics, grid, noise, drift=source.drift, **options)
    xs = dynamics.boundary.onto_roots(jnp.moveaxis(run.saved, 0, 1))
    return Drawn(xs, jnp.all(jnp.isfinite(run.final), axis=1), outcome, run.totals)


@optimised
def _draw_chunk(
    source: Source, grid: TimeGrid, places: Any, compared: Any, key: Array, number: Any, size: int
) -> Drawn:
    return _chunk(source, grid, places, compared, jr.fold_in(key, number), size, None)


@optimised
def _draw_all(
    source: Source, grid: TimeGrid, places: Any, compared: bool, key: Array, num_paths: int, mesh: Mesh | None
) -> Drawn:
    chunk = lambda key, size: _chunk(source, grid, places, compared, key, size, mesh)
    found = in_chunks(chunk, key, num_paths, source.dynamics.x0.size, mesh, 0 if places is None else places.size)
    return found if compared else found._replace(against=None)


@compiled
def _joined(parts: list[Drawn], num_paths: int) -> Drawn:
    return jax.tree.map(lambda *each: jnp.concatenate(each)[:num_paths], *parts)


def draw(
    source: Source,
    grid: TimeGrid,
    key: Array,
    num_paths: int,
    mesh: Mesh | None,
    places: Int[Array | np.ndarray, " times"] | None,
    compared: bool = False,
) -> Drawn:
    """With the states at the grid's nodes `places`; and if `compared`, the terms against each expert."""
    d, nodes = source.dynamics.x0.size, grid.ts.size
    count, size = chunking(num_paths, d, mesh)
    needs_loop = count > _FEW_CHUNKS or group_size(count, size, d) > 1
    # The shared loop carries sums for each expert, wanted or not.
    if needs_loop or len(source.dynamics.experts) > _MOST_SHARING or mesh is not None or is_transforming():
        return _draw_all(source, grid, places, compared, key, num_paths, mesh)
    # `sample` keeps every node by default.
    kept = np.arange(nodes, dtype=np.int32) if places is None and nodes * size * d <= _SPARE_FLOATS else places
    one = lambda number: _draw_chunk(source, grid, kept, np.asarray(compared), key, np.asarray(number, np.int32), size)
    wanted = lambda part: part._replace(
        xs=None if places is None else part.xs, against=part.against if compared else None
    )
    parts = [wanted(one(number)) for number in range(count)]
    return parts[0] if size == num_paths and count == 1 else _joined(parts, num_paths)
